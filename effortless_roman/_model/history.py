"""Where an exposure's pixels came from, and what the stages have done to them since."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .boxes import Box, around, intersect, whole
from .errors import InputError
from .flags import OutputFlag
from .psf import PSFProvider
from .sky import Floats

if TYPE_CHECKING:
    from .grid import OutputGrid

#: Pixels on each side of a subtracted star in which a change to the data must be smooth
_NEAR_STAR = 12
#: The most curvature that such a change may have, over that of the data. A change of scale by
#: more than this would show in the star's flux.
_MOST_CURVATURE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a reader made an exposure from. Only a reader attaches one, so it can be trusted."""

    #: The file, or None for an object in memory
    path: Any
    #: Returns the SHA-256 of the file or of the object's arrays
    checksum: Callable[[], str]
    #: Equal for two readings of the same pixels
    identity: Any
    options: Mapping[str, Any]
    conventions: Mapping[str, Any]
    #: The other files from which its masks or errors come
    ancillary: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class BrightSources:
    """The bright sources of one exposure, with a row for each in every array.

    They are in the exposure's own pixels and unit, so they stay right if its WCS or its unit is
    changed.
    """

    #: The x, the y, the sum over the pixels, and the further blur in square pixels
    models: Floats
    #: The same for what the reconstruction puts back, which differs only in products of format 2
    restored: Floats
    #: The error of each sum
    errors: Floats
    #: The radius in pixels of each masked core, or 0
    cores: Floats
    #: Whether each source was fitted in this exposure, or taken over from the others
    fitted: NDArray[np.bool_]
    #: By how much each source's spectral slope exceeds that of the PSF, or 0 if that is unknown
    colors: Floats
    #: What a product lists of each source. Its "ra" and "dec" identify it in every exposure, and
    #: "replaced" says whether it was subtracted.
    listing: Sequence[Mapping[str, Any]]
    #: A checksum of the list that all exposures share, or None if no star is to be subtracted
    subtracted: str | None
    #: The PSF that the sources were fitted with
    psf: PSFProvider
    #: The record of the sky's noise, or None if the pixels were replaced since it was measured
    noise: Mapping[str, float] | None


def require_smooth_change(old: Any, new: Any, stars: BrightSources, name: str) -> None:
    """Refuse new data in which the subtracted stars would have had other fluxes or places."""
    for (x, y, *_), entry in zip(stars.models, stars.listing, strict=True):
        box = intersect(around(x, y, _NEAR_STAR), whole(old.shape))
        # This difference ignores a level, a tilt, and offsets of whole rows and columns.
        before, after = (np.diff(np.diff(each[box].astype(float)), axis=0) for each in (old, new))
        known = np.isfinite(before) & np.isfinite(after)
        change, size = np.linalg.norm((after - before)[known]), np.linalg.norm(before[known])
        if entry["replaced"] and change > _MOST_CURVATURE * size:
            raise InputError(
                f"{name}: its bright stars were subtracted, and would be put back as they were "
                "before this change to its data; replace the data first, and then clean"
            )


@dataclass(frozen=True, eq=False)
class FlaggedRegions:
    """Discs in an exposure whose output pixels get a flag."""

    flag: OutputFlag
    #: The (x, y) of their centres
    places: Floats
    #: Their radius, or that of each, in the exposure's pixels
    radii: Any
    #: How much further they reach, in FWHM of the target
    widths: float = 0.0


@dataclass(frozen=True, eq=False)
class Amendment:
    """What one stage did to an exposure, and what the reconstruction needs to know of that."""

    stage: str
    #: Plain values for the provenance, from which the stage does the same again
    record: Mapping[str, Any]
    sources: BrightSources | None = None
    flagged: Sequence[FlaggedRegions] = ()
    #: Plain values that a reconstruction lists in its findings, under the stage's name
    findings: Mapping[str, Any] | None = None
    #: Takes a whole layer of noise, and returns what edits a box of it as the data were edited
    on_noise: Callable[[Any], Callable[[Box, Any], None]] | None = None
    #: The grid near which the stage looked, or None if it looked everywhere
    searched: OutputGrid | None = None
