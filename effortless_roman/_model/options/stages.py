"""The options of self-calibration, of cleaning and of the sky."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions(Choices):
    """Whether and how to fit each exposure's PSF and alignment to its stars."""

    self_calibrate: bool = option(
        False, bool, "fit each exposure's PSF and alignment to its sources"
    )
    fit_psfs: bool | None = option(
        None, bool, "fit each exposure's PSF to its stars; self-calibration turns this on"
    )
    align: bool | None = option(
        None,
        bool,
        "fit each exposure's shift, rotation and scale to its sources; self-calibration turns "
        "this on",
    )
    judge_exposures: bool | None = option(
        None,
        bool,
        "compare each exposure with the others, mend its flux scale, and leave out a blank, "
        "trailed or repeated one; self-calibration and cleaning turn this on",
    )
    align_to: str = option(
        "exposures",
        ("exposures", "catalog"),
        "align the exposures with each other, or with the catalogue of stars as well",
    )
    save_psfs: str | None = option(
        None, str, "a folder to save the fitted PSFs in, which a later run can take as its PSF"
    )
    check_psf: bool = option(
        True, bool, "compare the output's bright stars with the target PSF, and warn if they differ"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.save_psfs is not None and not self.fits_psfs:
            raise InputError("save_psfs saves fitted PSFs, so it needs self_calibrate or fit_psfs")
        if self.align_to != "exposures" and not self.aligns:
            raise InputError("align_to has no effect alone; set self_calibrate, or set align")

    @property
    def fits_psfs(self) -> bool:
        """Whether PSFs are to be fitted, by their own switch or by `self_calibrate`."""
        return self.self_calibrate if self.fit_psfs is None else self.fit_psfs

    @property
    def aligns(self) -> bool:
        """Whether exposures are to be aligned, by their own switch or by `self_calibrate`."""
        return self.self_calibrate if self.align is None else self.align


@dataclass(frozen=True, kw_only=True)
class CleaningOptions(Choices):
    """Whether and how to flag outliers, and replace bright stars by the target."""

    clean: bool = option(
        False, bool, "turn on all of destripe, subtract_stars, flag_outliers and flag_spikes"
    )
    subtract_stars: bool | None = option(
        None, bool, "subtract bright and saturated stars, and put them back with the target PSF"
    )
    flag_outliers: bool | None = option(
        None, bool, "mask cosmic rays, hot pixels, trails and afterimages, by comparing exposures"
    )
    flag_spikes: bool | None = option(
        None, bool, "take the spikes that are left from another roll, or flag them in dq"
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


@dataclass(frozen=True, kw_only=True)
class SkyOptions(Choices):
    """Whether to match the exposures' sky levels, and to remove their stripes."""

    match_sky: bool | None = option(
        None,
        bool,
        "match the sky's level and tilt where exposures overlap; by default for those that no "
        "pipeline has matched, unless there is an imcom_config",
    )
    destripe: bool | None = option(
        None, bool, "remove the stripes of rows, channels and columns; cleaning turns this on"
    )
