"""Every choice that shapes a reconstruction, in one immutable value."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InputError
from .choices import Choices, option

#: The combination methods. Each is the folder of that name in the core.
_METHODS = ("mean", "joint")


@dataclass(frozen=True, kw_only=True)
class Settings(Choices):
    """How to reconstruct. The defaults suit every Roman imaging filter.

    A field left at None is filled in from the preset and the exposures; the settings of a
    `Reconstruction` hold the values that were used. Lengths in pixels are in input pixels.
    The fields are described in :doc:`/settings`.

    Raises
    ------
    InputError
        If a value is out of range, or two contradict each other.

    Examples
    --------
    >>> from effortless_roman import Settings
    >>> settings = Settings(fwhm=0.25)
    >>> settings.replace(combine="joint").fwhm
    0.25
    """

    preset: str | None = option(
        None, ("paper",), "'paper' takes the direct engine with the paper's values for the filter"
    )
    engine: str | None = option(
        None, ("fourier", "direct"), "how to apply the weights; fourier unless preset is paper"
    )
    fwhm: float | None = option(
        None,
        float,
        "FWHM of the Gaussian target PSF in arcseconds; by default set by the filter",
        unit="arcsec",
    )
    combine: str = option(
        "mean", _METHODS, "average the exposures' images, or solve for all together"
    )
    weight_type: str = option(
        "ivm",
        ("ivm", "ivm-sky", "exptime", "uniform"),
        "each exposure's one weight: the inverse of its median read variance, the same with the "
        "sky's photon noise, its exposure time, or 1",
    )
    regularization: float = option(
        1e-6, float, "damping of weak modes; larger gives less noise and more PSF leakage"
    )
    wings: bool | None = option(
        None, bool, "remove the light that falls outside the PSF stamp; on unless preset is paper"
    )
    keep_individual: bool = option(False, bool, "also keep each exposure's own image")

    psf_radius: float | None = option(
        None,
        float,
        "half the side in pixels of the middle of the PSF that is divided out, with the rest taken "
        "as wings; 24 unless preset is paper, and 0 takes the whole stamp",
        0,
    )

    ignore_mask: bool = option(False, bool, "use every finite pixel, flagged or not")
    fill: str | None = option(
        None,
        ("kriging", "diffusion"),
        "kriging predicts bad pixels through the PSF and keeps the output around them; diffusion "
        "is the paper's way, which rejects it, and is taken if one of the next three is changed",
    )
    reject_radius: float = option(
        8 * 0.0390625 / 0.11, float, "diffusion: reject output this many pixels from a bad pixel", 0
    )
    mask_threshold: int = option(
        32,
        int,
        "diffusion: reject output with more bad pixels than this among the nearest 16 x 16",
        0,
    )
    diffusion_steps: int = option(
        5, int, "diffusion: sweeps that hand bad pixels' weight to neighbours", 0
    )
    accept_radius: int = option(
        8, int, "half the side of the direct engine's window; also the margin lost at an edge", 1
    )

    bandlimit: float | None = option(
        None, float, "direct engine: circular bandlimit in cycles per pixel"
    )
    inner_bandlimit: float | None = option(
        None, float, "direct engine: taper the weights from here outwards; 0 for no taper", 0
    )
    renormalize: bool = option(False, bool, "direct engine: restore the weight lost to masks")
    subslice_size: int = option(
        64, int, "direct engine: side in output pixels of the squares that share a PSF", 1
    )

    max_iterations: int = option(100, int, "joint: most conjugate-gradient iterations", 1)
    tolerance: float = option(
        5e-4,
        float,
        "joint: stop when three iterations change a white test sky by this fraction, or by far "
        "less than the leakage that remains",
    )

    star_clearance: float = option(
        8 * 0.0390625 / 0.11, float, "stars: least distance in pixels to a rejected pixel", 0
    )
    feature_order: int = option(2, int, "stars: highest harmonic of the paper's calibration", 1)

    tile_size: int | None = option(
        None, int, "side in pixels of the parts worked on at once; changes speed and memory", 16
    )
    threads: int | None = option(None, int, "threads to use; by default one for each core", 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("reject_radius", "accept_radius", "star_clearance", "diffusion_steps"):
            if getattr(self, name) > 500:
                raise InputError(f"{name} must be at most 500, not {getattr(self, name):g}")
        if self.combine == "joint" and self.uses_direct:
            raise InputError("combine='joint' needs the fourier engine; drop the preset or engine")
        if self.bandlimit is not None and self.bandlimit >= 1:
            raise InputError(f"bandlimit must be below 1 cycle per pixel, not {self.bandlimit}")
        if self.bandlimit and self.inner_bandlimit and self.inner_bandlimit >= self.bandlimit:
            raise InputError(
                f"inner_bandlimit {self.inner_bandlimit} must be below bandlimit {self.bandlimit}"
            )
        if not self.uses_direct and (self.bandlimit or self.inner_bandlimit or self.renormalize):
            raise InputError(
                "bandlimit, inner_bandlimit and renormalize belong to the direct engine; "
                "add engine='direct' or preset='paper'"
            )

    @property
    def uses_direct(self) -> bool:
        """Whether the direct engine is chosen, by name or by the preset."""
        return self.engine == "direct" or (self.engine is None and self.preset == "paper")


def default_fill(settings: Settings) -> str:
    """Return kriging, unless the engine or a change to the paper's rejection asks for diffusion."""
    names = ("reject_radius", "mask_threshold", "diffusion_steps")
    changed = any(getattr(settings, name) != getattr(Settings, name) for name in names)
    return "diffusion" if settings.uses_direct or changed else "kriging"


def removes_wings(settings: Settings) -> bool:
    """Return whether the light outside the PSF's stamp is to be removed."""
    return settings.preset != "paper" if settings.wings is None else settings.wings
