"""From exposures and a catalogue of targets to a table of light curves."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from .._core import terminal_bar, thread_pool
from .._io import expanded, files_of, is_file_source, lookup, protect_inputs
from .._io.catalogs import read_catalog
from .._io.exposure import refuse_copies
from .._io.product import FORMAT_VERSION, plain
from .._io.psf import PSFSource
from .._model import (
    ARCSEC_PER_RADIAN,
    DifferenceFlag,
    Exposure,
    InputError,
    NoCoverageError,
    as_exposures,
    mjd_of,
    one_line,
    sky_of,
    to_angles,
    to_vectors,
    unit_ratio,
    warn,
)
from .._model.options import (
    LightCurveOptions,
    PathLike,
    PSFOptions,
    ReadOptions,
    ReferenceOptions,
    as_plain,
    pick,
    refuse_unknown,
    spells_out,
)
from .._stages import Context
from .._transients import Point, flux_scale_of, groups_within, measure_group, neighbourhood_side
from .job import Job

_Inputs = PathLike | Exposure | Sequence[PathLike | Exposure]
_GROUPS = LightCurveOptions, ReferenceOptions, ReadOptions, PSFOptions
#: The AB magnitude of one jansky
_JANSKY = 8.9
_FLUXES = "flux", "flux_err", "sky_rms", "reference_err", "reference_flux"
#: What a flux of 0 means, with references and without
_ZERO = (
    "A flux of 0 is the target as the references show it.",
    "A flux of 0 is the target's mean in that filter, over these exposures and weighted by their "
    "depth. Subtract the mean flux of the dates at which it was absent to get its whole flux.",
)


@spells_out(*_GROUPS)
def lightcurve(
    inputs: _Inputs,
    targets: PathLike | Table | SkyCoord,
    reference: _Inputs | None = None,
    psf: PSFSource | None = None,
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    progress: bool = False,
    **options: Any,
) -> Table:
    """Measure each target's flux in each exposure, without its host and its neighbours.

    Only the pixels around the targets are read. :doc:`/transients` describes the method.

    Parameters
    ----------
    inputs : path, Exposure, or a list of them
        The exposures, in any filters.
    targets : path, Table or SkyCoord
        A catalogue with the columns ``ra`` and ``dec``, and perhaps ``id``.
    reference : the same as `inputs`, optional
        Exposures without the targets. By default each flux is counted from the target's mean in
        all the inputs of its filter.
    psf : anything that `read_psf` takes
        The PSF of all the exposures, from which each one's own is fitted.
    stars : path, Table or SkyCoord, optional
        Stars for ``self_calibrate`` and ``clean``, in place of finding them.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Table
        A row for each target in each exposure that shows it. ``meta["zero"]`` says what a flux of
        0 means. A file that cannot be read is warned of and left out.

    Raises
    ------
    InputError
        If the catalogue cannot be read, or no input can.
    NoCoverageError
        If no target lies on any exposure.

    Examples
    --------
    >>> from effortless_roman import lightcurve
    >>> from astropy.coordinates import SkyCoord
    >>> place = SkyCoord(9.551, -44.101, unit="deg")
    >>> curve = lightcurve(demo_files[:2], place, demo_files[3:], demo_psf)
    >>> len(curve), bool(all(abs(curve["flux"]) < 4 * curve["flux_err"]))
    (2, True)
    """
    refuse_unknown(options, *_GROUPS)
    return measure_light_curves(
        inputs, targets, reference, psf, options | {"stars": stars}, progress
    )


def measure_light_curves(
    inputs: Any,
    targets: Any,
    reference: Any,
    psf: Any,
    options: dict[str, Any],
    progress: bool,
    outputs: Sequence[PathLike] = (),
) -> Table:
    """Do what `lightcurve` does, unless one of the caller's `outputs` is an input."""
    job = Job.for_references(psf, options).reading_from([inputs, targets, reference]).opened()
    catalog = read_catalog(targets)
    errors: list[str] = []
    names = catalog["id"] if "id" in catalog.colnames else np.arange(1, len(catalog) + 1)
    placed = np.flatnonzero(np.isfinite(catalog["ra"] + catalog["dec"]))
    vectors = to_vectors(*(np.asarray(catalog[key])[placed] for key in ("ra", "dec")))
    new = _readable(job, inputs, errors)
    old = None if reference is None else _readable(job, reference, errors)
    refuse_copies(old or new)
    protect_inputs(outputs, [*job.files, *(f for e in (*new, *(old or ())) for f in files_of(e))])
    context, chosen = Context(job.stages, job.settings), pick(LightCurveOptions, options)
    radius = neighbourhood_side(context) / 2 * sky_of(new[0]).pixel_scale / ARCSEC_PER_RADIAN
    groups, points = groups_within(vectors, radius), []
    with thread_pool(job.settings.threads) as pool:
        for label in terminal_bar(progress, iterable=np.unique(groups), unit="field"):
            rows = np.flatnonzero(groups == label)
            found = measure_group(new, old, vectors[rows], context, chosen.refine, pool)
            points += [each._replace(target=placed[rows[each.target]]) for each in found]
            context.kept.clear()
    if not points:
        raise NoCoverageError(f"{new[0].name}: no target lies on it, or on any other exposure")
    _warn_of_gaps(points, names, chosen.refine)
    table = _table(points, names)
    table.meta["zero"] = _ZERO[reference is None]
    table.meta["effortless"] = plain(
        {
            "kind": "light curves",
            "format_version": FORMAT_VERSION,
            "version": version("effortless_roman"),
            "options": as_plain(pick(ReferenceOptions, options)) | as_plain(chosen),
            "zero": table.meta["zero"],
            "targets": catalog.meta,
            "inputs": [*map(_source_of, new)],
            "references": [*map(_source_of, old or ())],
            "errors": errors,
        }
    )
    return table


def _readable(job: Job, inputs: Any, errors: list[str]) -> list[Exposure]:
    """Open some inputs, and warn of those that cannot be opened if any can."""
    given = inputs if isinstance(inputs, list | tuple) else [inputs]
    found, failed = [], []
    for source in (
        s for each in given for s in (expanded(each) if is_file_source(each) else [each])
    ):
        try:
            found += job.read(source)[0]
        except InputError as error:
            failed.append(one_line(error))
    if not found:
        raise InputError(failed[0] if failed else "there are no inputs")
    for message in failed:
        warn(f"{message}. It is left out.")
    errors += failed
    return as_exposures(found)


def _source_of(exposure: Exposure) -> dict[str, Any]:
    """Return where an exposure came from. A checksum would mean reading all of it."""
    psf = getattr(exposure.psf, "provenance", {}).get("source")
    return {"name": exposure.name, "path": exposure.meta.get("path"), "psf": psf}


def _warn_of_gaps(points: list[Point], names: Any, refine: bool) -> None:
    def say(rows: Any, what: str) -> None:
        if rows := sorted(set(rows)):
            more = f" and {len(rows) - 1} more" * bool(rows[1:])
            warn(f"target {names[rows[0]]}{more}: {what}")

    say(set(range(len(names))) - {each.target for each in points}, "on no exposure, so left out")
    for band in sorted({each.exposure.band or "" for each in points}):
        own = [each for each in points if (each.exposure.band or "") == band]
        lacking = (each.target for each in own if each.flag & DifferenceFlag.NO_REFERENCE)
        say(lacking, f"no reference{f' in {band}' * bool(band)} is there, so some fluxes are NaN")
    unrefined = (each.target for each in points if refine and np.isnan(each.place_error))
    say(unrefined, "too faint or too far from the given place to be refined, so measured there")


def _table(points: list[Point], names: Any) -> Table:
    """Return the points with the columns of the supernova team's snappl first."""
    unit, rows = flux_scale_of(points[0].exposure)[1], []
    for each in points:
        exposure, (ra, dec) = each.exposure, to_angles(each.vector)
        factor = unit_ratio(flux_scale_of(exposure)[1] or None, unit or None)
        detector = re.fullmatch(r"WFI(\d+)", exposure.meta.get("detector") or "")
        lost = np.nan if each.flag & DifferenceFlag.NO_REFERENCE else 1
        fluxes = {name: getattr(each, name) * factor * lost for name in _FLUXES}
        rows.append(
            {
                "mjd": mjd_of(exposure) or np.nan,
                "band": exposure.band or "",
                "flux": fluxes.pop("flux"),
                "flux_err": fluxes.pop("flux_err"),
                "zpt": _JANSKY if unit == "Jy" else np.nan,
                "NEA": each.area,
                "sky_rms": fluxes.pop("sky_rms"),
                "observation_id": str(
                    lookup(exposure.meta, "roman.observation.observation_id") or exposure.name
                ),
                "sca": int(detector[1]) if detector else 0,
                "pix_x": each.pixel[0],
                "pix_y": each.pixel[1],
                "id": each.target,
                "ra": ra,
                "dec": dec,
                "place_err": each.place_error,
                "flag": int(each.flag),
                "chi2": each.chi2,
                **fluxes,
                "exposure": exposure.name,
            }
        )
    units = {"mjd": "d", "ra": "deg", "dec": "deg", "place_err": "arcsec"}
    table = Table(rows, units=units | dict.fromkeys(_FLUXES, unit or None))
    table.sort(["id", "mjd"], kind="stable")
    table.replace_column("id", np.asarray(names)[table["id"]])
    return table
