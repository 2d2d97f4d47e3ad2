"""Reconstruct undersampled exposures into an image with a round, uniform PSF."""

from importlib import import_module as _import_module
from typing import Any as _Any

import lazy_loader as _lazy_loader

# Each public name is imported on first use: astropy, numba and stpipe take seconds to load.
# The names are listed in __init__.pyi, where type checkers find them too.
_public, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    if name == "__version__":
        return _import_module("importlib.metadata").version(__name__)
    return _public(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
