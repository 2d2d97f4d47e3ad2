"""The options for measuring stars."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import Choices, option
from .injection import check_healpix_order


@dataclass(frozen=True, kw_only=True)
class StarOptions(Choices):
    """How to find and calibrate stars."""

    calibration: str = option(
        "model", ("none", "paper", "model"), "how to remove the bias that aliasing leaves"
    )
    search_radius: float = option(
        0.5, float, "how far in arcseconds a star may be from its catalogue place", unit="arcsec"
    )
    training_order: int | None = option(
        None,
        int,
        "paper calibration: HEALPix order of the injected stars; by default 14, or up to 16 for "
        "a small exposure",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_healpix_order("training_order", self.training_order)
