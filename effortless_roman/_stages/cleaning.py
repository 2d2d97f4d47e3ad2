"""Cleaning exposures from Python."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from .._model import Exposure, InputError, OutputGrid, as_exposures
from .._model.options import CleaningOptions, PathLike, Settings
from .sequence import run_stages
from .stage import Context, StageOptions

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.table import Table


def clean(
    exposures: Exposure | Iterable[Exposure],
    grid: OutputGrid | None = None,
    settings: Settings | None = None,
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    bright_limit: float = CleaningOptions.bright_limit,
    outlier_threshold: float = CleaningOptions.outlier_threshold,
    psf_tolerance: float = CleaningOptions.psf_tolerance,
) -> list[Exposure]:
    """Do `subtract_stars`, `destripe`, `flag_outliers` and `flag_spikes`, as ``--clean`` does.

    First each exposure is judged by the others, and may be rescaled or left out; see
    :doc:`/verdicts`. Exposures that were destriped before are not destriped again.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        All the exposures that are to be reconstructed together, in one filter or several.
    grid : OutputGrid, optional
        The grid that they will be reconstructed on. Outliers are then sought only near it.
    settings : Settings, optional
        The settings that they will be reconstructed with. Only ``threads`` and ``wings`` matter.
    stars, bright_limit
        As for `subtract_stars`.
    outlier_threshold, psf_tolerance
        As for `flag_outliers`.

    Returns
    -------
    list of Exposure
        Copies to give to `reconstruct`, which puts the stars back and sets the flags.

    Raises
    ------
    InputError
        If the filters differ, or an exposure was cleaned before or has no noise and no variance.

    Examples
    --------
    >>> from effortless_roman import clean, read_exposures, reconstruct
    >>> result = reconstruct(clean(read_exposures(demo_files, demo_psf)))
    >>> sum(star["saturated"] for star in result.findings["bright_stars"]["stars"])
    1
    """
    options = CleaningOptions(
        clean=True,
        bright_limit=bright_limit,
        outlier_threshold=outlier_threshold,
        psf_tolerance=psf_tolerance,
    )
    return _run(exposures, StageOptions(cleaning=options, stars=stars), settings, grid)


def subtract_stars(
    exposures: Exposure | Iterable[Exposure],
    settings: Settings | None = None,
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    bright_limit: float = CleaningOptions.bright_limit,
) -> list[Exposure]:
    """Fit the bright and the saturated stars with the largest PSF at hand, and subtract them.

    `reconstruct` puts them back with the target PSF, so that they have no spikes. It lists them
    in its result's ``findings["bright_stars"]``.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        All the exposures that are to be reconstructed together, in one filter or several.
    settings : Settings, optional
        The settings that they will be reconstructed with. Only ``threads`` and ``wings`` matter.
    stars : path, Table or SkyCoord, optional
        A catalogue. Only its stars are then subtracted, including those just off the detectors.
    bright_limit : float
        A star is bright if its flux is this many times the noise of one pixel of sky.

    Returns
    -------
    list of Exposure
        Copies without the stars. A saturated core holds plain sky, and is no longer masked.

    Raises
    ------
    InputError
        If an exposure's stars were subtracted before, or it has neither noise nor a variance.

    Examples
    --------
    >>> from effortless_roman import read_exposures, subtract_stars
    >>> exposures = read_exposures(demo_files, demo_psf)
    >>> bool(subtract_stars(exposures)[0].data.sum() < exposures[0].data.sum() / 2)
    True
    """
    options = CleaningOptions(subtract_stars=True, bright_limit=bright_limit)
    return _run(exposures, StageOptions(cleaning=options, stars=stars), settings)


def flag_outliers(
    exposures: Exposure | Iterable[Exposure],
    grid: OutputGrid | None = None,
    settings: Settings | None = None,
    *,
    outlier_threshold: float = CleaningOptions.outlier_threshold,
    psf_tolerance: float = CleaningOptions.psf_tolerance,
) -> list[Exposure]:
    """Mask hits, halos, trails and afterimages, by predicting each pixel from other exposures.

    A source that varies or moves is kept, and `reconstruct` flags it in ``dq``.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        Overlapping exposures. Where fewer than three of one filter overlap, only what is sharper
        than any source can be found.
    grid : OutputGrid, optional
        The grid that they will be reconstructed on. Outliers are then sought only near it.
    settings : Settings, optional
        Only ``threads`` and ``wings`` matter.
    outlier_threshold : float
        Standard deviations by which an outlier must miss its prediction.
    psf_tolerance : float
        The share of a source's light by which a pixel may also miss it.

    Returns
    -------
    list of Exposure
        Copies whose ``mask`` includes the outliers.

    Raises
    ------
    InputError
        If an exposure's outliers were flagged before, or it has neither noise nor a variance.

    Examples
    --------
    >>> from effortless_roman import flag_outliers, read_exposures
    >>> exposures = read_exposures(demo_files, demo_psf)
    >>> bool(flag_outliers(exposures)[0].mask.sum() > exposures[0].mask.sum())
    True
    """
    options = CleaningOptions(
        flag_outliers=True, outlier_threshold=outlier_threshold, psf_tolerance=psf_tolerance
    )
    return _run(exposures, StageOptions(cleaning=options), settings, grid)


def flag_spikes(
    exposures: Exposure | Iterable[Exposure], settings: Settings | None = None
) -> list[Exposure]:
    """Have `reconstruct` flag in ``dq`` the diffraction spikes that are left in the exposures.

    If the stars were subtracted, a spike is instead masked where another roll shows that sky.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        All the exposures that are to be reconstructed together, with or without their stars.
    settings : Settings, optional
        Only ``threads`` and ``wings`` matter.

    Returns
    -------
    list of Exposure
        Copies with the same data.

    Raises
    ------
    InputError
        If this was done before, or an exposure has neither noise nor a variance.

    Examples
    --------
    >>> from effortless_roman import OutputFlag, flag_spikes, read_exposures, reconstruct
    >>> result = reconstruct(flag_spikes(read_exposures(demo_files, demo_psf)))
    >>> bool((result.dq & OutputFlag.SPIKE).any())
    True
    """
    return _run(exposures, StageOptions(cleaning=CleaningOptions(flag_spikes=True)), settings)


def _run(
    given: Exposure | Iterable[Exposure],
    options: StageOptions,
    settings: Settings | None,
    grid: OutputGrid | None = None,
) -> list[Exposure]:
    if not isinstance(grid, OutputGrid | None):
        raise InputError(f"grid must be an OutputGrid, not a {type(grid).__name__}")
    return run_stages(as_exposures(given), Context(options, settings or Settings(), grid))
