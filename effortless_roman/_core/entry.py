"""The one way into the core."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._model import (
    AnyWCS,
    Exposure,
    NoCoverageError,
    OutputGrid,
    Reconstruction,
    TargetPSF,
    as_exposures,
    as_target,
    pixels_of,
    sky_of,
)
from .._model.options import Settings
from .canvas import output_bytes, require_memory
from .flagging import carry_over, require_searched
from .methods import method_of
from .outlines import Quads, describe_gap
from .plan import make_plan
from .planes import shared_planes
from .restoration import restore_stars
from .threads import progress_bar, thread_pool

if TYPE_CHECKING:
    from galsim import GSObject


def reconstruct(
    exposures: Exposure | Iterable[Exposure],
    grid: OutputGrid | AnyWCS | None = None,
    settings: Settings | None = None,
    *,
    target: TargetPSF | GSObject | None = None,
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
        If the exposures do not belong together or were not cleaned together, or the target is far
        too narrow for the PSF.
    NoCoverageError
        If no exposure gives a usable pixel.
    OutputTooLargeError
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
    require_searched(listed, grid)
    counts = 1 + len(listed[0].layers), len(pixels_of(listed[0]).variance_names)
    needed = output_bytes(grid.shape, *counts, len(listed))
    if settings.keep_individual:
        needed += len(listed) * output_bytes(grid.shape, *counts, 1)
    require_memory(grid.shape, needed)

    method = method_of(settings)
    with progress_bar(progress) as advance, thread_pool(settings.threads) as pool:
        plan = make_plan(listed, shared_planes(listed), grid, settings, as_target(target))
        result = method.combine(plan, pool, advance)
    if not any(result.exposure_weights):
        raise _no_coverage(listed, grid, method.margin(settings))
    for image in (result, *result.individual):
        restore_stars(image)
        carry_over(image)
    return result


def _no_coverage(exposures: list[Exposure], grid: OutputGrid, margin: int) -> NoCoverageError:
    outlines = Quads.of_all(map(sky_of, exposures))
    cause = describe_gap(sky_of(grid), outlines, [exposure.name for exposure in exposures]) or (
        f"the data are masked, or overlap the output by less than the margin of {margin} pixels"
    )
    others = f" and {len(exposures) - 1} more" if len(exposures) > 1 else ""
    return NoCoverageError(f"{exposures[0].name}{others}: no output pixel is usable; {cause}")
