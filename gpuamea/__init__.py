"""Quantum impurities out of equilibrium, by the auxiliary master equation approach.

The public API is `__all__`, and is listed in __init__.pyi. Names load on first use, so that the
command line starts at once.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
