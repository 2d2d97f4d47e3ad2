"""The options that say how to read an exposure and its PSF."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import ANY_NUMBER, Choices, option


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Choices):
    """How to read an exposure."""

    good_bits: str | None = option(
        None,
        str,
        "data-quality flags that leave a pixel usable, as in romancal; by default ~DO_NOT_USE "
        "for Roman, ~DO_NOT_USE+NON_SCIENCE for JWST, and 0 otherwise",
    )
    include_var_flat: bool = option(False, bool, "count the flat field's variance in the errors")
    add_jitter: bool = option(
        True, bool, "Level 2: give an epsf or GalSim's model the jitter that the exposure records"
    )
    add_dumo: bool = option(
        False,
        bool,
        "Level 2: add the array dumo to the data, which gives ramps with uniform weights; for "
        "exposures with poor guiding",
    )
    use_ancillary: bool = option(
        True,
        bool,
        "use what comes with an exposure: the lensing survey's mask and processinfo, and Spitzer's "
        "files of uncertainties and masks",
    )
    flux_per_pixel: bool | None = option(
        None, bool, "the data are flux per pixel, not surface brightness"
    )
    zeropoint: float | None = option(
        None,
        float,
        "AB magnitude of a source whose pixels add up to 1, for data that are not calibrated and "
        "for the lensing survey's files",
        ANY_NUMBER,
    )
    extension: int | None = option(
        None,
        int,
        "FITS: which chip to read, by its EXTVER, or counted from 1 where those are all alike",
        0,
    )
    zeropoint_time: float | None = option(
        None,
        float,
        "FITS and NDData: the exposure time in seconds for which the zeropoint holds; "
        "1 if it is for counts per second",
        unit="s",
    )
    input_unit: str | None = option(
        None, str, "FITS and NDData: the unit of the data, in place of the one that they give"
    )
    subtract_sky: bool = option(
        True, bool, "subtract the sky level that the observatory's sky matching has recorded"
    )
    sky_level: float | None = option(
        None,
        float,
        "Level 2: the matched sky level in MJy/sr, if the file records none; by default from an "
        "association's skymatch_offsets_file",
        ANY_NUMBER,
    )
    wcs_source: str = option(
        "auto",
        ("auto", "header", "gwcs"),
        "FITS: whether to take the WCS from the header or from JWST's ASDF extension",
    )
    detector_origin: tuple[int, int] | None = option(
        None,
        int,
        "the 0-based place of a cut-out's first pixel on the detector, for looking up its PSF; "
        "by default what the file says",
        ANY_NUMBER,
        parts=("x", "y"),
    )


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
