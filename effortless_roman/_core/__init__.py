"""The linear reconstruction, on arrays and WCSs. It knows nothing of files or of stpipe."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
