"""Sectors of the conserved charges, and sparse operators on them."""
