"""The options of cleaning."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class CleaningOptions(Choices):
    """Whether and how to flag outliers, and replace bright stars by the target."""

    clean: bool = option(
        False, bool, "turn on all of subtract_stars, flag_outliers and flag_spikes"
    )
    subtract_stars: bool | None = option(
        None, bool, "subtract bright and saturated stars, and put them back with the target PSF"
    )
    flag_outliers: bool | None = option(
        None, bool, "mask cosmic rays and hot pixels, by comparing the exposures with each other"
    )
    flag_spikes: bool | None = option(
        None, bool, "flag in dq the diffraction spikes that are left in the image"
    )
    bright_limit: float = option(
        1000.0,
        float,
        "a star is bright if its flux is this many times the noise of one pixel of sky",
        200,
    )
    outlier_threshold: float = option(
        5.0, float, "standard deviations by which an outlier must miss its prediction", 3
    )
    psf_tolerance: float = option(
        0.15,
        float,
        "the share of a source's light by which a pixel may also miss it, since PSFs and WCSs "
        "are never exact",
        0,
    )
    save_masks: str | None = option(
        None, str, "folder in which to save the masks of the outliers, as a FITS file"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.save_masks is not None and not self.wants("flag_outliers"):
            raise InputError("save_masks has nothing to save without clean or flag_outliers")

    def wants(self, part: str) -> bool:
        """Return whether a part of the cleaning is on, by its own switch or else by ``clean``."""
        switch = getattr(self, part)
        return self.clean if switch is None else switch
