"""Every option, declared once. The command line, the step and the docs are made from these."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
