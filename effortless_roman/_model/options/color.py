"""The options for the colours of sources."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .choices import ANY_NUMBER, Choices, option

#: The steepest spectrum that is corrected. The correction is of first order in the slope.
STEEPEST = 10.0


@dataclass(frozen=True, kw_only=True)
class ColorOptions(Choices):
    """Whether and how to correct an image for the colours of its sources."""

    chromatic: bool = option(
        False, bool, "give every source the target PSF whatever its colour, from the other filters"
    )
    source_slope: float | None = option(
        None,
        float,
        "chromatic: the power of wavelength in the f_nu of sources that no other filter covers",
        ANY_NUMBER,
    )
    psf_slope: float | None = option(
        None,
        float,
        "chromatic: the same for the sources that the PSF holds for; by default as the PSF says",
        ANY_NUMBER,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("source_slope", "psf_slope"):
            if (slope := getattr(self, name)) is None:
                continue
            if not self.chromatic:
                raise InputError(f"{name} has no effect alone; set chromatic")
            if abs(slope) > STEEPEST:
                raise InputError(
                    f"{name} must be from -{STEEPEST:g} to {STEEPEST:g}, not {slope:g}"
                )
