"""The steps that studies share, from the choice of a method to the result."""
