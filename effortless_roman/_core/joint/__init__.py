"""The method ``joint``: solve for the one sky that explains all the exposures."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
