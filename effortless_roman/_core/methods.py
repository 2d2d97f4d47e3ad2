"""What a combination method offers. Each is a folder that exports one `Method` as ``METHOD``."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from .._model import Reconstruction
from .._model.options import Settings
from .plan import Plan
from .threads import Advance, Pool


class Method(NamedTuple):
    """A way of combining exposures."""

    combine: Callable[[Plan, Pool, Advance], Reconstruction]
    #: Returns the input pixels that are lost at a detector's edge
    margin: Callable[[Settings], int]
    #: Returns the rough seconds for each million input pixels, and for each million output
    #: pixels of each exposure, on the machine of the performance page
    cost: Callable[[Settings], tuple[float, float]]


def method_of(settings: Settings) -> Method:
    """Return the method that the settings name."""
    return import_module(f"{__package__}.{settings.combine}").METHOD
