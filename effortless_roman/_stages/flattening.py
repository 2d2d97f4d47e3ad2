"""Matching the sky and removing stripes from Python."""

from __future__ import annotations

from collections.abc import Iterable

from .._model import Exposure, as_exposures
from .._model.options import Settings, SkyOptions
from .sequence import run_stages
from .stage import Context, StageOptions


def match_sky(
    exposures: Exposure | Iterable[Exposure], *, again: bool = False, threads: int | None = None
) -> list[Exposure]:
    """Give overlapping exposures the same sky, as the command line does by default.

    Each exposure loses a level, and a tilt if its overlaps show one. Both come from differences on
    the same sky, so galaxies and nebulae keep their light, and the mean level stays. See
    :doc:`/sky`.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures.
    again : bool
        Whether to match even those whose levels their pipeline has matched.
    threads : int, optional
        How many exposures to work on at once; by default one for each core.

    Returns
    -------
    list of Exposure
        Copies with the matched sky. `calibration_table` shows what each has lost.

    Raises
    ------
    InputError
        If there are no exposures, or one cannot be read.

    Examples
    --------
    >>> from effortless_roman import calibration_table, match_sky, read_exposures
    >>> table = calibration_table(match_sky(read_exposures(demo_files, demo_psf)))
    >>> bool(abs(table["sky_level"].mean()) < 1e-9 < table["sky_level"].max())
    True
    """
    return _run(exposures, SkyOptions(match_sky=again or None), threads)


def destripe(
    exposures: Exposure | Iterable[Exposure], *, threads: int | None = None
) -> list[Exposure]:
    """Subtract the offsets of rows, of amplifier channels and of columns, as ``--destripe`` does.

    Call it before `match_sky`, and after `subtract_stars` if there are bright stars. See
    :doc:`/sky`.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        The exposures. One alone will do, but overlapping ones at two rolls do better.
    threads : int, optional
        How many exposures to work on at once; by default one for each core.

    Returns
    -------
    list of Exposure
        Copies without the stripes. One that has none keeps its pixels. The noise layers that
        `add_layers` makes for them, before or after, go through the same filter.

    Raises
    ------
    InputError
        If there are no exposures, or one was destriped before.

    Examples
    --------
    >>> from effortless_roman import calibration_table, destripe, read_exposures
    >>> table = calibration_table(destripe(read_exposures(demo_files, demo_psf)))
    >>> bool(table["row_stripes"].any()), float(table["column_stripes"].max())
    (True, 0.0)
    """
    return _run(exposures, SkyOptions(match_sky=False, destripe=True), threads)


def _run(
    exposures: Exposure | Iterable[Exposure], options: SkyOptions, threads: int | None
) -> list[Exposure]:
    context = Context(StageOptions(sky=options), Settings(threads=threads))
    return run_stages(as_exposures(exposures), context)
