"""The middle of a large PSF stamp, which is all that the weights are solved from."""

from __future__ import annotations

import copy

from ..._model import Exposure, PSFGrid, PSFStamp, central_stamp, middle_of, nodes_of, stamp_at


class _Cropped:
    """A provider's stamps, cut down as they are asked for."""

    def __init__(self, exposure: Exposure, radius: float) -> None:
        self._exposure, self._radius = exposure, radius
        self.nodes = nodes_of(exposure.psf)

    def at(self, x: float, y: float) -> PSFStamp:
        return middle_of(stamp_at(self._exposure, x, y), self._radius)


def with_psf_middle(exposure: Exposure, radius: float | None) -> Exposure:
    """Return an exposure whose PSF reaches no more than about `radius` pixels; 0 is no limit."""
    if not radius or central_stamp(exposure).radius <= radius + 1:
        return exposure
    other = copy.copy(exposure)
    if isinstance(exposure.psf, PSFStamp | PSFGrid):
        other.psf = middle_of(exposure.psf, radius)
    else:
        other.psf = _Cropped(exposure, radius)
    return other
