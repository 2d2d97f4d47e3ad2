"""Files: what every reader and writer shares, associations, and grids that come from files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
