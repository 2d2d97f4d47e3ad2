"""The method ``mean``: reconstruct each exposure on its own, and average the images."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
