"""Putting the subtracted stars back into a reconstruction, with the target as their PSF."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import scipy.fft

from ..._model import (
    FWHM_PER_SIGMA,
    Floats,
    InputError,
    OutputFlag,
    Reconstruction,
    box_shape,
    intersect,
    sky_of,
    to_angles,
    to_vectors,
    whole,
    within,
)
from .levels import unit_ratio
from .star_fit import around
from .star_models import has_core, star_record

#: The fields of a record that are the same for all exposures, and so are listed in the product
_LISTED = ("flux_error", "fits", "misfit", "kind", "saturated", "variable")


class _Sighting(NamedTuple):
    """A star's row in one exposure's record."""

    weight: float
    #: The exposure's blur in square arcseconds
    blur: float
    row: Mapping[str, Any]


def restore_stars(result: Reconstruction) -> None:
    """Add the stars to an image, flag the saturated and variable ones, and list them all.

    Each gets the weighted mean of the fits that were subtracted. So an error in a fit, which
    stays behind in the exposure, is made up for. If the stars are wider than the PSF, they come
    back wider than the target, as every other source does.
    """
    record, stars = _gather(result)
    sky = sky_of(result.grid)
    fits = np.reshape([_mean_fit(rows) for rows in stars], (-1, 3))
    fwhm = result.target.fwhm if result.target else result.settings.fwhm or 0.0
    radius = result.target.radius if result.target else 3 * fwhm
    places = sky.locate(to_vectors(fits[:, 0], fits[:, 1]), radius / sky.pixel_scale + 256)
    unit = None if result.unit is None else result.unit * u.arcsec**2
    factor, listing = unit_ratio(record["unit"], unit), []
    near = np.flatnonzero(np.isfinite(places[:, 0]))
    jacobians = _jacobians(result, places[near])
    input_scale = max(sky_of(exposure).pixel_scale for exposure in result.exposures)
    for n, jacobian in zip(near, jacobians, strict=True):
        (ra, dec, flux), (x, y), row = fits[n].tolist(), places[n].tolist(), stars[n][0].row
        replaced = record["subtract"] and row["kind"] == "star"
        if replaced:
            weights = [each.weight + 1e-300 for each in stars[n]]
            blur = np.average([each.blur for each in stars[n]], weights=weights)
            _add_target(result, x, y, jacobian, flux * factor, radius, float(blur))
        if replaced and (cores := [each.row["core"] for each in stars[n] if has_core(each.row)]):
            flag_disc(result, x, y, (max(cores) + 1) * input_scale, OutputFlag.SATURATED)
        if row["variable"]:
            flag_disc(result, x, y, 2 * fwhm, OutputFlag.VARIABLE)
        if all(box_shape(intersect(around(x, y, radius / sky.pixel_scale), whole(sky.shape)))):
            entry = {"ra": ra, "dec": dec, "x": round(x, 3), "y": round(y, 3), "flux": flux}
            listing.append(entry | {name: row[name] for name in _LISTED} | {"replaced": replaced})
    result.findings["bright_stars"] = {"flux_unit": record["unit"], "stars": listing}


def _gather(result: Reconstruction) -> tuple[Any, list[list[_Sighting]]]:
    """Return any one of the records, and each star's sightings."""
    records = [star_record(exposure) for exposure in result.exposures]
    lists = [each["list"] if each and each["subtract"] else None for each in records]
    for exposure, own in zip(result.exposures, lists, strict=True):
        if own != lists[0]:
            raise InputError(
                f"{result.exposures[0].name} and {exposure.name} did not have their stars "
                "subtracted together, so the stars cannot be put back; clean all the exposures "
                "in one call"
            )
    stars = defaultdict(list)
    for exposure, weight, record in zip(
        result.exposures, result.exposure_weights, records, strict=True
    ):
        if record:
            blur = record["blur"] * sky_of(exposure).pixel_scale ** 2
            for row in record["stars"]:
                stars[row["ra"], row["dec"]].append(_Sighting(weight, blur, row))
    return next(filter(None, records)), list(stars.values())


def _mean_fit(rows: list[_Sighting]) -> tuple[float, float, float]:
    """Return a star's RA, Dec and flux."""
    fits = [(weight, *row["fit"]) for weight, _, row in rows if weight and "fit" in row]
    if not fits:
        return rows[0].row["ra"], rows[0].row["dec"], rows[0].row["flux"]
    weights, ra, dec, flux = np.transpose(fits)
    ra, dec = to_angles(weights * flux @ to_vectors(ra, dec))
    return float(ra), float(dec), float(weights @ flux / weights.sum())


def _jacobians(result: Reconstruction, places: Floats) -> Floats:
    """Return arcseconds per pixel (n, 2, 2), along the axes that the target is drawn on."""
    sky = sky_of(result.grid)
    return sky.axes.T @ sky.tangents(places[:, 0], places[:, 1])


def _add_target(
    result: Reconstruction,
    x: float,
    y: float,
    jacobian: Floats,
    flux: float,
    radius: float,
    blur: float,
) -> None:
    half = math.ceil(radius / np.linalg.svd(jacobian)[1].min()) + 1
    box = around(x, y, half)
    shared = intersect(box, whole(result.grid.shape))
    if not all(box_shape(shared)):
        return
    if result.target is None:
        rows, columns = np.ogrid[shared]
        across, up = (a * (columns - x) + b * (rows - y) for a, b in jacobian)
        variance = ((result.settings.fwhm or 0) / FWHM_PER_SIGMA) ** 2 + blur
        profile = np.exp(-(across**2 + up**2) / (2 * variance)) / (2 * np.pi * variance)
    else:
        offset = x - box[1].start, y - box[0].start
        profile = _sampled(result.target, jacobian, 2 * half + 1, offset, blur)[within(shared, box)]
    result.data[shared] += flux * profile


def _sampled(
    target: Any, jacobian: Floats, side: int, offset: tuple[float, float], blur: float
) -> Floats:
    """Return a target's surface brightness on a square of pixels, which may undersample it."""
    steps = math.ceil(3 * np.linalg.norm(jacobian, 2) / target.fwhm)
    k = scipy.fft.fftfreq(side * steps, 1 / steps)
    ku, kv = (a * k + b * k[:, None] for a, b in np.linalg.inv(jacobian).T)
    shift = np.exp(-2j * np.pi * (k * offset[0] + k[:, None] * offset[1]))
    smoothing = np.exp(-2 * np.pi**2 * blur * (ku**2 + kv**2))
    fine = scipy.fft.ifft2(target.transfer(ku, kv) * shift * smoothing).real
    return fine[::steps, ::steps] * steps**2 / abs(np.linalg.det(jacobian))


def flag_disc(result: Reconstruction, x: float, y: float, radius: float, flag: OutputFlag) -> None:
    """Set a flag within some arcseconds of an output pixel."""
    pixels = radius / result.grid.pixel_scale
    box = intersect(around(x, y, pixels + 1), whole(result.grid.shape))
    rows, columns = np.ogrid[box]
    result.dq[box][np.hypot(columns - x, rows - y) <= pixels] |= np.uint32(flag)
