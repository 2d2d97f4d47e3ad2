"""Simulated sources, noise and exposures.

This shares no numerical code with the core, so that one sign error cannot hide another.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
