"""The options that say how to read the inputs and where to put the output."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .choices import Choices, option
from .errors import InputError

_ANY = -math.inf


def _check_order(name: str, order: int | None) -> None:
    if order is not None and not 8 <= order <= 18:
        raise InputError(f"{name} must be from 8 to 18, not {order}")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Choices):
    """How to read an exposure."""

    good_bits: str | None = option(
        None,
        str,
        "data-quality flags that leave a pixel usable, as in romancal; by default "
        "~DO_NOT_USE for Roman and JWST, and 0 otherwise",
    )
    include_var_flat: bool = option(False, bool, "count the flat field's variance in the errors")
    flux_per_pixel: bool | None = option(
        None, bool, "FITS and NDData: the data are flux per pixel, not surface brightness"
    )
    zeropoint: float | None = option(
        None, float, "FITS and NDData: AB magnitude of a source whose pixels add up to 1", _ANY
    )
    extension: int | None = option(
        None, int, "FITS: the EXTVER of the SCI extension to read, where there are several", 0
    )


@dataclass(frozen=True, kw_only=True)
class PSFOptions(Choices):
    """What to add to a PSF, and overrides of what its file is taken to hold."""

    add_diffusion: bool = option(False, bool, "add charge diffusion if the PSF lacks it")
    add_ipc: bool = option(False, bool, "add inter-pixel capacitance if the PSF lacks it")
    diffusion_sigma: float = option(0.3, float, "sigma in pixels of the charge diffusion to add")
    ipc_kernel: tuple[float, ...] = option(
        # The kernel that romanisim 0.14 applies when it has no reference file
        tuple(v / 99.46 for v in (0.21, 1.66, 0.22, 1.88, 91.59, 1.87, 0.21, 1.62, 0.2)),
        float,
        "the 3 x 3 capacitance kernel to add, row by row; by default romanisim's",
        0,
        parts=("K",) * 9,
    )
    has_diffusion: bool | None = option(None, bool, "whether charge diffusion is in the PSF")
    has_ipc: bool | None = option(None, bool, "whether inter-pixel capacitance is in the PSF")
    oversample: float | None = option(None, float, "the PSF's samples per exposure pixel")
    pixel_response: str | None = option(
        None, ("absent", "exact", "box"), "how the PSF is already convolved with the pixel"
    )
    stamp_center: tuple[float, float] | None = option(
        None, float, "0-based position of the source in the PSF's array", 0, parts=("X", "Y")
    )
    stamp_scale: float | None = option(
        None, float, "factor that makes the PSF sum to the fraction of the light that it holds"
    )
    plane_order: str | None = option(
        None,
        ("labelled", "sorted"),
        "STPSF grids: planes follow their DET_YX labels, or are sorted by y and then x",
    )


@dataclass(frozen=True, kw_only=True)
class GridOptions(Choices):
    """Where the output lies. What is not given is chosen to cover the inputs."""

    center: tuple[float, float] | None = option(
        None, float, "tangent point in ICRS degrees", _ANY, unit="deg", parts=("RA", "DEC")
    )
    shape: tuple[int, int] | None = option(None, int, "size in pixels", parts=("NY", "NX"))
    pixel_scale: float | None = option(None, float, "arcseconds per pixel", unit="arcsec")
    pixel_scale_ratio: float | None = option(
        None, float, "output over input pixel scale; 0.5 unless pixel_scale is given"
    )
    rotation: float | None = option(
        None,
        float,
        "position angle of the y axis in degrees; by default north is up",
        _ANY,
        unit="deg",
    )
    reference_pixel: tuple[float, float] | None = option(
        None,
        float,
        "0-based pixel of the tangent point; by default the centre",
        _ANY,
        parts=("X", "Y"),
    )
    output_wcs: str | None = option(None, str, "an ASDF or FITS file whose WCS to take")
    skycell: str | None = option(None, str, "the name of a Roman skycell to take")
    skymap: str | None = option(
        None, str, "the file that defines skycells; by default $SKYMAP_PATH"
    )
    resample_on_skycell: bool = option(
        True, bool, "take an association's skycell, unless another grid option is given"
    )


@dataclass(frozen=True, kw_only=True)
class LayerOptions(Choices):
    """Simulated layers to add to every exposure."""

    inject_stars: bool = option(False, bool, "add the layer 'stars': one on each HEALPix node")
    inject_galaxies: bool = option(
        False, bool, "add the layer 'galaxies': a sheared disc on each HEALPix node"
    )
    inject_white_noise: bool = option(False, bool, "add the layer 'white_noise', of variance 1")
    inject_1f_noise: bool = option(
        False, bool, "add the layer '1f_noise', of variance 1 for each e-fold of frequency"
    )
    inject_order: int = option(
        14, int, "HEALPix order of the nodes: 14 is 13 arcseconds apart, and each step halves that"
    )
    inject_shear: tuple[float, float] = option(
        (0.02, 0.0), float, "the galaxies' shear; by default 0.02 0", -1, parts=("G1", "G2")
    )
    inject_seed: int = option(0, int, "seed of the noise and of the galaxies' own shapes", 0)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_order("inject_order", self.inject_order)
        if math.hypot(*self.inject_shear) >= 1:
            raise InputError(f"inject_shear must be below 1 in size, not {self.inject_shear}")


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
        _check_order("training_order", self.training_order)


@dataclass(frozen=True, kw_only=True)
class SurveyOptions(Choices):
    """How to cut a region into blocks, and who makes them."""

    block: int = option(4096, int, "side of a block in output pixels")
    skycells: bool = option(
        False, bool, "make the skymap's cells that the exposures touch, in place of blocks"
    )
    workers: int | None = option(
        None, int, "local processes; by default one for each core, as memory allows"
    )
    scheduler: str | None = option(None, str, "address of a dask.distributed scheduler")
