"""Putting the stars that were subtracted back into a reconstruction, with the target as their PSF.

Each exposure gives back just what was taken from it, with its own share of each output pixel. So
an error in a fit, which stays behind in the exposure, is made up for, and a block of a mosaic
needs to know only its own exposures. Stars that were wider than the PSF come back wider than the
target, as every other source does.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from .._model import (
    FWHM_PER_SIGMA,
    Box,
    Exposure,
    Floats,
    InputError,
    Reconstruction,
    TargetPSF,
    around,
    box_shape,
    bright_sources,
    contributes,
    enclosing,
    flux_in_pixel,
    flux_unit,
    intersect,
    on_image,
    sky_of,
    subtracted_stars,
    target_fwhm,
    to_angles,
    unit_ratio,
    whole,
    within,
)

#: How far a Gaussian target is drawn, in FWHM. It has fallen to 1e-11 of its peak there.
_GAUSSIAN_RADIUS = 3


class _PlacedStar(NamedTuple):
    """A source as one exposure has it. Lengths are in arcseconds, and places in output pixels."""

    exposure: int
    #: Arcseconds per output pixel, along the axes that the target is drawn on
    jacobian: Floats
    listing: Mapping[str, Any]
    vector: Floats
    place: Floats
    flux: float
    error: float
    #: The variance of its further blur
    blur: float
    fitted: bool
    #: By how much its spectral slope was taken to exceed that of the PSF
    color: float


def require_one_star_list(exposures: Sequence[Exposure]) -> None:
    """Refuse exposures that did not all lose the same stars."""
    lists = [stars and stars.subtracted for stars in map(subtracted_stars, exposures)]
    for exposure, own in zip(exposures, lists, strict=True):
        if own != lists[0]:
            raise InputError(
                f"{exposures[0].name} and {exposure.name} did not have their stars subtracted "
                "together; clean all the exposures in one call"
            )


def restore_stars(result: Reconstruction) -> None:
    """Add the subtracted stars to an image, and list all the bright sources in its findings."""
    used = np.flatnonzero(result.exposure_weights).tolist()
    require_one_star_list([result.exposures[number] for number in used])
    if not any(bright_sources(result.exposures[number]) for number in used):
        return
    for stars in (sources := _sources(result)):
        if stars[0].listing["replaced"]:
            _add(result, stars, result.data)
    unit = flux_unit(result.exposures[0])
    result.findings["bright_stars"] = {
        "flux_unit": unit and str(unit),
        "stars": [_listed(result, stars) for stars in sources],
    }


def add_star_colors(result: Reconstruction, image: Any, factor: float) -> None:
    """Add to an image each star that was put back, times its own colour and a factor."""
    for stars in _sources(result):
        if stars[0].listing["replaced"] and any(star.color for star in stars):
            _add(result, [s._replace(flux=factor * s.color * s.flux) for s in stars], image)


def _radius(result: Reconstruction) -> float:
    return result.target.radius if result.target else _GAUSSIAN_RADIUS * target_fwhm(result)


def _sources(result: Reconstruction) -> list[list[_PlacedStar]]:
    """Return each bright source that reaches the grid, as each of the exposures has it."""
    same_source = defaultdict(list)
    for number in np.flatnonzero(result.exposure_weights).tolist():
        if bright_sources(result.exposures[number]):
            for star in _stars_on_grid(result, number, _radius(result)):
                same_source[star.listing["ra"], star.listing["dec"]].append(star)
    return list(same_source.values())


def _stars_on_grid(result: Reconstruction, number: int, radius: float) -> list[_PlacedStar]:
    """Return those of one exposure's sources that lie within some arcseconds of the grid."""
    exposure, sky = result.exposures[number], sky_of(result.grid)
    sources, own_sky = bright_sources(exposure), sky_of(exposure)
    assert sources is not None
    x, y, counts, blur = sources.restored.T
    to_flux = flux_in_pixel(exposure, x, y)
    to_flux *= unit_ratio(flux_unit(exposure), flux_unit(result.exposures[0]))
    vectors = own_sky.vectors(x, y)
    places = sky.locate(vectors, margin := radius / sky.pixel_scale)
    near = np.flatnonzero(on_image(places, sky.shape, margin))
    jacobians = sky.axes.T @ sky.tangents(*places[near].T)
    flux, error, blur = counts * to_flux, sources.errors * to_flux, blur * own_sky.pixel_scale**2
    columns = vectors, places, flux, error, blur, sources.fitted, sources.colors
    return [
        _PlacedStar(number, own, sources.listing[n], *(column[n] for column in columns))
        for n, own in zip(near.tolist(), jacobians, strict=True)
    ]


def _add(result: Reconstruction, stars: list[_PlacedStar], image: Any) -> None:
    """Add one star, as each exposure has it, in that exposure's share of the weight."""
    half = math.ceil(_radius(result) / np.linalg.svd(stars[0].jacobian)[1].min()) + 1
    box = enclosing(around(star.place[0], star.place[1], half) for star in stars)
    shared = intersect(box, whole(result.grid.shape))
    context = result.context[:, *shared]
    weights = [w * contributes(context, n) for n, w in enumerate(result.exposure_weights)]
    light = np.zeros(box_shape(shared))
    for star in (star for star in stars if weights[star.exposure].any()):
        if result.target is None:
            profile = _gaussian(target_fwhm(result), star, shared)
        else:
            profile = _sampled(result.target, star, box)[within(shared, box)]
        light += weights[star.exposure] * star.flux * profile
    total = np.sum(weights, axis=0)
    image[shared] += np.divide(light, total, out=light, where=total > 0)


def _gaussian(fwhm: float, star: _PlacedStar, box: Box) -> Floats:
    (x, y), (rows, columns) = star.place, np.ogrid[box]
    across, up = (a * (columns - x) + b * (rows - y) for a, b in star.jacobian)
    variance = (fwhm / FWHM_PER_SIGMA) ** 2 + star.blur
    return np.exp(-(across**2 + up**2) / (2 * variance)) / (2 * np.pi * variance)


def _sampled(target: TargetPSF, star: _PlacedStar, box: Box) -> Floats:
    """Return a target's surface brightness on a box of pixels, which may undersample it."""
    steps = math.ceil(3 * np.linalg.norm(star.jacobian, 2) / target.fwhm)
    ky, kx = (scipy.fft.fftfreq(size * steps, 1 / steps) for size in box_shape(box))
    x, y = star.place - (box[1].start, box[0].start)
    ku, kv = (a * kx + b * ky[:, None] for a, b in np.linalg.inv(star.jacobian).T)
    shift = np.exp(-2j * np.pi * (kx * x + ky[:, None] * y))
    smoothing = np.exp(-2 * np.pi**2 * star.blur * (ku**2 + kv**2))
    fine = scipy.fft.ifft2(target.transfer(ku, kv) * shift * smoothing).real
    return fine[::steps, ::steps] * steps**2 / abs(np.linalg.det(star.jacobian))


def _listed(result: Reconstruction, stars: list[_PlacedStar]) -> dict[str, Any]:
    """Return a source's entry in the findings, with the weighted mean of its fits."""
    stars = [star for star in stars if star.fitted] or stars
    weights = [result.exposure_weights[star.exposure] for star in stars]
    rows = [(*star.vector, *star.place, star.flux, star.error) for star in stars]
    *vector, x, y, flux, error = np.average(rows, axis=0, weights=weights).tolist()
    ra, dec = map(float, to_angles(np.array(vector)))
    mean = {"ra": ra, "dec": dec, "x": round(x, 3), "y": round(y, 3), "flux": flux}
    return dict(stars[0].listing) | mean | {"flux_error": error}
