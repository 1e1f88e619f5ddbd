"""An impurity and its baths as a Lindblad system, with its observables."""
