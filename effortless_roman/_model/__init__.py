"""The plain values that every other layer passes around: exposures, grids, PSFs and results."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
