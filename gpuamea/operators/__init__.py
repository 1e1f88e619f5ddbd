"""Sums of products of ladder operators, and what follows from them."""
