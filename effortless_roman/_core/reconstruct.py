"""The one way into the core."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .._values.errors import InputError, NoCoverageError
from .._values.exposure import Exposure
from .._values.grid import OutputGrid
from .._values.result import Reconstruction
from .._values.settings import Settings
from .._values.target import TargetPSF, as_target
from .canvas import Canvas, output_bytes, require_memory
from .joint import combine_joint
from .mean import combine_mean
from .plan import make_plan, shared_planes
from .threads import in_background, progress_bar, thread_map


def reconstruct(
    exposures: Exposure | Iterable[Exposure],
    grid: OutputGrid | Any = None,
    settings: Settings | None = None,
    *,
    target: TargetPSF | Any = None,
    progress: bool = False,
) -> Reconstruction:
    """Reconstruct exposures on an output grid, with the same PSF everywhere.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        Images in one filter.
    grid : OutputGrid or WCS, optional
        The output pixels. By default north is up, pixels are half the exposures', and the grid
        covers them all.
    settings : Settings, optional
        How to do it.
    target : TargetPSF or galsim.GSObject, optional
        The PSF that the output is to have, in place of the Gaussian of ``settings.fwhm``.
    progress : bool
        Whether to show a progress bar once the work has taken a second.

    Returns
    -------
    Reconstruction
        Its ``data`` is surface brightness, and NaN where no exposure is usable.

    Raises
    ------
    InputError
        If the exposures do not belong together, none gives a usable pixel, or the target is
        far too narrow for the PSF.
    MemoryError
        If the output would not fit in memory.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import Exposure, OutputGrid, read_psf, reconstruct
    >>> wcs = OutputGrid.centered(9.55, -44.1, shape=(64, 64), pixel_scale=0.11).wcs
    >>> psf = read_psf("galsim", detector="WFI01", band="F158")
    >>> result = reconstruct(Exposure(np.full((64, 64), 2.0), wcs, psf))
    >>> print(result.settings.fwhm, np.nanmean(result.data).round(3))
    0.242 2.0
    """
    listed = as_exposures(exposures)
    if grid is None:
        grid = OutputGrid.covering(listed)
    elif not isinstance(grid, OutputGrid):
        grid = OutputGrid(grid)
    settings = settings or Settings()
    counts = 1 + len(listed[0].layers), len(listed[0]._source.variance_names)
    needed = output_bytes(grid.shape, *counts, len(listed))
    if settings.keep_individual:
        needed += len(listed) * output_bytes(grid.shape, *counts, 1)
    require_memory(grid.shape, needed)

    with progress_bar(progress) as advance, thread_map(settings.threads) as mapper:
        planes = shared_planes(listed)
        canvas = in_background(mapper, Canvas(grid.shape, planes, len(listed)).clear)
        plan = make_plan(listed, planes, grid, settings, as_target(target))
        combine = combine_joint if settings.combine == "joint" else combine_mean
        result = combine(plan, canvas, mapper, advance)
    if not any(result.exposure_weights):
        others = f" and {len(listed) - 1} more" if len(listed) > 1 else ""
        margin = (
            f"the margin of {settings.accept_radius} pixels"
            if combine is combine_mean
            else "a pixel"
        )
        raise NoCoverageError(
            f"{listed[0].name}{others}: no output pixel is usable; the data are masked, or overlap "
            f"the output by less than {margin}"
        )
    return result


def as_exposures(exposures: Exposure | Iterable[Exposure]) -> list[Exposure]:
    """Return a list of one or more distinct exposures."""
    listed = list(exposures) if isinstance(exposures, Iterable) else [exposures]
    if not listed:
        raise InputError("there are no exposures")
    seen = set()
    for exposure in listed:
        if not isinstance(exposure, Exposure):
            raise InputError(
                f"an exposure must be an Exposure, not a {type(exposure).__name__}; "
                "read_exposure makes one from a file or a model"
            )
        identity = exposure.meta.get("identity", id(exposure))
        if identity in seen:
            raise InputError(f"{exposure.name} is given twice, which would understate the errors")
        seen.add(identity)
    return listed
