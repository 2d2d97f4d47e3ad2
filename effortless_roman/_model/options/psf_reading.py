"""The options that say how to read a PSF."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class PSFOptions(Choices):
    """What to add to a PSF, and overrides of what its file is taken to hold."""

    add_diffusion: bool | None = option(
        None, bool, "add charge diffusion if the PSF lacks it; by default only if no PSF is given"
    )
    add_ipc: bool | None = option(
        None,
        bool,
        "add inter-pixel capacitance if the PSF lacks it; by default only if no PSF is given",
    )
    diffusion_sigma: float = option(0.3, float, "sigma in pixels of the charge diffusion to add")
    ipc_kernel: tuple[float, ...] = option(
        # The kernel that romanisim 0.14 applies when it has no reference file
        tuple(v / 99.46 for v in (0.21, 1.66, 0.22, 1.88, 91.59, 1.87, 0.21, 1.62, 0.2)),
        float,
        "the 3 x 3 capacitance kernel to add, row by row; by default an epsf's or romanisim's",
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
    node_border: float | None = option(
        None,
        float,
        "pixels to subtract from the positions in an epsf or an STPSF grid; 4 for the WFI",
        0,
    )
    epsf_array: str | None = option(
        None,
        ("psf", "psf_noipc"),
        "the array to take from an epsf; by default psf_noipc from older files, otherwise psf",
    )
    galsim_frame: str | None = option(
        None,
        ("level2", "galsim", "romanisim", "romanisim-chromatic"),
        "lay GalSim's model out as on the real detectors, as GalSim does, or as romanisim does; "
        "by default to suit the exposure",
    )
    psf_chip: int | None = option(
        None, int, "the chip to take from a Piff or STDPSF file; by default the exposure's", 0
    )
