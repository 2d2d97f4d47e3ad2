"""The stages that fit each exposure's PSF and alignment to its stars."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
