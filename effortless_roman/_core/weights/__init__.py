"""The weights that turn an exposure's PSF into the target, and how they vary over it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
