"""The options of self-calibration."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class CalibrationOptions(Choices):
    """Whether and how to fit each exposure's PSF and alignment to its stars."""

    self_calibrate: bool = option(False, bool, "fit each exposure's PSF and alignment to its stars")
    fit_psfs: bool | None = option(
        None, bool, "fit each exposure's PSF to its stars; self-calibration turns this on"
    )
    align: bool | None = option(
        None,
        bool,
        "fit each exposure's shift, rotation and scale to its stars; self-calibration turns "
        "this on",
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
