"""The compiler's settings, and the FFTs and interpolation that both methods are built from."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
