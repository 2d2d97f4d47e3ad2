"""Reading the part of an exposure that an output needs, and filling what is missing in it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
