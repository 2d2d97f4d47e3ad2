"""Measuring stars in single exposures, without the bias that aliasing leaves."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
