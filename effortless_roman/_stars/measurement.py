"""Tables of stars, measured in each exposure and calibrated."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from .._core import Advance, Planes, progress_bar, resolve, shared_planes, thread_pool
from .._core.weights import WeightField
from .._io.catalogs import read_catalog
from .._io.product import plain, record_job
from .._model import (
    Exposure,
    InputError,
    as_exposures,
    on_image,
    sky_of,
    subtracted_stars,
    to_angles,
    to_vectors,
    warn,
)
from .._model.options import PathLike, Settings, StarOptions, as_plain, spells_out
from .aliasing_bias import LEAST_TRAINING_STARS, model_calibration, paper_calibration
from .moments import Moments
from .star_stamps import StarFinder

_EXTRAS = ("sky", "snr", "clearance", "lost_flux")
_AVERAGED = Moments._fields[2:]
_DESCRIPTIONS = {
    "star": "0-based row of the catalogue",
    "ra": "ICRS position as measured and calibrated",
    "x": "0-based position in the exposure",
    "amplitude": "flux of the best-fitting Gaussian",
    "width": "shear-invariant sigma",
    "g1": "shear along west against north",
    "g2": "shear along north-west against north-east",
    "m4_real": "spin-2 fourth moment, on the axes of g1 and g2",
    "sky": "level that was subtracted",
    "snr": "signal-to-noise ratio of a fit of the PSF",
    "clearance": "input pixels to the nearest bad or rejected pixel; inf if none is on the stamp",
    "lost_flux": "fraction of the target PSF on rejected output pixels",
    "flag": "why the star is not usable, or ok",
}


@spells_out(StarOptions)
def measure_stars(
    exposures: Exposure | Iterable[Exposure],
    catalog: PathLike | Table | SkyCoord,
    settings: Settings | None = None,
    *,
    progress: bool = False,
    **options: Any,
) -> Table:
    """Measure stars in each exposure's own reconstruction, and remove the bias of aliasing.

    Only a stamp around each star is reconstructed. :doc:`/stars` describes the columns, the
    flags and the calibrations.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        Images in one filter.
    catalog : path, Table or SkyCoord
        Starting guesses, in columns ``ra`` and ``dec``. A file is ECSV, FITS, Parquet or CSV.
    settings : Settings, optional
        How to reconstruct, with ``star_clearance`` and ``feature_order``. Each of its ``threads``
        takes one exposure at a time.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    astropy.table.Table
        A row for each star and exposure, with the provenance in ``meta["effortless"]``.

    Raises
    ------
    InputError
        If the catalogue cannot be read, the exposures do not belong together, or their stars were
        subtracted.

    Examples
    --------
    >>> from effortless_roman import measure_stars, read_exposures
    >>> table = measure_stars(read_exposures(demo_files, demo_psf), demo_stars)
    >>> print(len(table), table["width"][table["usable"]][0].round(3), table["width"].unit)
    126 0.103 arcsec
    """
    chosen, listed = StarOptions().replace(**options), as_exposures(exposures)
    for exposure in filter(subtracted_stars, listed):
        raise InputError(
            f"{exposure.name}: its stars were subtracted; measure them before cleaning"
        )
    stars = read_catalog(catalog)
    settings = settings or Settings()
    if settings.combine == "joint" or settings.renormalize:
        raise InputError("stars are measured in single exposures, without combine or renormalize")
    bare = [exposure.replace(layers={}) for exposure in listed]
    planes, axes = shared_planes(bare), sky_of(bare[0]).axes
    settings, target = resolve(bare, settings.replace(fill="diffusion"), None, axes)
    with progress_bar(progress) as advance, thread_pool(settings.threads) as pool:

        def measure(exposure: Exposure) -> tuple[Table, dict[str, int] | None]:
            field = WeightField(exposure, target, axes, settings)
            return _measure(field, planes, stars, chosen, lambda done: advance(done / len(bare)))

        parts, training = zip(*pool.map(measure, bare), strict=True)
    table = vstack(parts)
    table = table[np.argsort(table["star"], kind="stable")]
    for name, text in _DESCRIPTIONS.items():
        table[name].description = text
    own = {"stars": as_plain(chosen), "catalog": stars.meta, "training": training}
    table.meta["effortless"] = plain(record_job(listed, settings, None) | own)
    return table


def _measure(
    field: WeightField,
    planes: Planes,
    stars: Table,
    options: StarOptions,
    advance: Advance,
) -> tuple[Table, dict[str, int] | None]:
    """Return one exposure's rows, and what the paper's calibration was trained on."""
    exposure = field.exposure
    known = np.isfinite(stars["ra"] + stars["dec"])
    guesses = sky_of(exposure).locate(to_vectors(stars["ra"], stars["dec"]))
    rows = np.flatnonzero(on_image(guesses, exposure.shape))
    flags = np.where(known, "off_detector", "no_position").astype(object)
    values = np.full((len(stars), len(Moments._fields) + len(_EXTRAS)), np.nan)

    if not len(rows):
        advance(1)
        return _table(exposure, planes, stars, values, flags.astype(str)), None

    finder, record = StarFinder(field), None
    calibrate = model_calibration(finder) if options.calibration == "model" else None
    if options.calibration == "paper":
        calibrate, record = paper_calibration(field, options.training_order)
        if calibrate is None:
            warn(
                f"{exposure.name}: only {record['stars']} injected stars could be measured, and "
                f"the paper's calibration needs {LEAST_TRAINING_STARS}; use the model calibration"
            )
    for n, star in finder.find(planes, guesses[rows], options.search_radius):
        moments = star.moments
        if moments and star.stamp and options.calibration != "none":
            moments = calibrate(moments, star.stamp) if calibrate else None
            if moments is None:
                star.flag = star.flag or (
                    "not_converged" if calibrate else "too_few_training_stars"
                )
        flags[rows[n]] = star.flag or "ok"
        values[rows[n]] = *(moments or [np.nan] * 8), *(getattr(star, name) for name in _EXTRAS)
        advance(1 / len(rows))
    confused = _confused(values[:, :2], guesses)
    flags[confused], values[confused] = "confused", np.nan
    return _table(exposure, planes, stars, values, flags.astype(str)), record


def _confused(found: Any, guesses: Any) -> Any:
    """Return the rows that landed on a star to which another row's guess is nearer."""
    rows = np.flatnonzero(np.isfinite(found[:, 0]))
    pairs = rows[KDTree(found[rows]).query_pairs(1, output_type="ndarray")]
    misses = np.linalg.norm(found[pairs] - guesses[pairs], axis=-1)
    return pairs[misses > misses[:, ::-1] + 1]


def _table(exposure: Exposure, planes: Planes, stars: Table, values: Any, flags: Any) -> Table:
    found = np.isfinite(values[:, 0])
    places = np.full((2, len(stars)), np.nan)
    places[:, found] = sky_of(exposure).angles(*values[found, :2].T)
    table = Table({"star": np.arange(len(stars))})
    if "id" in stars.colnames:
        table["id"] = stars["id"]
    table["exposure"] = np.full(len(stars), exposure.name)
    table["ra"], table["dec"] = places * u.deg
    table.add_columns(list(values.T), names=[*Moments._fields, *_EXTRAS])
    table["usable"], table["flag"] = flags == "ok", flags
    table["catalog_ra"], table["catalog_dec"] = stars["ra"] * u.deg, stars["dec"] * u.deg
    table["width"].unit = u.arcsec
    for name in ("x", "y", "clearance"):
        table[name].unit = u.pix
    if planes.unit is not None:
        table["sky"].unit = planes.unit
        flux = table["amplitude"].data * planes.unit * u.arcsec**2
        table["amplitude"] = flux.to(u.nJy) if flux.unit.is_equivalent(u.nJy) else flux
    return table


def average_stars(table: Table) -> Table:
    """Return each star's plain mean over the exposures in which it is usable, with their count.

    Parameters
    ----------
    table : astropy.table.Table
        What `measure_stars` returned, or some of its rows.

    Returns
    -------
    astropy.table.Table
        A row for each star. With a ``count`` of 0, its values are NaN.

    Raises
    ------
    InputError
        If the table lacks a column that `measure_stars` writes.

    Examples
    --------
    >>> from effortless_roman import average_stars, measure_stars, read_exposures
    >>> table = measure_stars(read_exposures(demo_files, demo_psf), demo_stars)
    >>> len(average_stars(table))
    21
    """
    if missing := {"star", "usable", "ra", "dec", *_AVERAGED} - set(table.colnames):
        raise InputError(
            f"the table has no column {min(missing)!r}; give what measure_stars returns"
        )
    _, first, owners = np.unique(np.array(table["star"]), return_index=True, return_inverse=True)
    usable = np.array(table["usable"], bool)
    counts = np.bincount(owners[usable], minlength=len(first))

    def mean(values: Any) -> Any:
        sums = np.bincount(owners[usable], np.array(values)[usable], len(first))
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    result = Table(table[[name for name in ("star", "id") if name in table.colnames]][first])
    vectors = to_vectors(np.array(table["ra"]), np.array(table["dec"]))
    result["ra"], result["dec"] = to_angles(np.column_stack([*map(mean, vectors.T)])) * u.deg
    for name in _AVERAGED:
        result[name] = mean(table[name])
        result[name].unit = table[name].unit
    result["count"], result["usable"] = counts, counts > 0
    return result
