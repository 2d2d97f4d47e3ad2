"""The one path from files and options to a product, and the step and ``rerun`` that take it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
