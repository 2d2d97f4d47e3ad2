"""Figures, errors of apertures and the report, which show how good a result is."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
