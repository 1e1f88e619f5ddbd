"""One general impurity: from its leads to a Lindblad system, and back to physical results."""
