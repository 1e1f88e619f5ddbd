"""Impurities, leads, baths and lattices as users state them, and the system that they make."""
