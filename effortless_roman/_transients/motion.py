"""Sources that moved, which leave a dipole in a difference, or a pair of opposite sources."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._model import around
from .._stages.outliers import HALF
from .._stages.stars import Image, Peaks, Response, above_sky, cutouts
from . import thresholds
from .points import PointFits, fit_fluxes, fit_points, total

#: A source in a difference, in its pixels and its unit. One that moved by `dx` and `dy` has its
#: new place and its whole flux, and any other has NaN there.
FOUND = np.dtype(
    [
        *((name, float) for name in ("x", "y", "place_error", "flux", "flux_error")),
        *((name, float) for name in ("significance", "reference_flux", "dx", "dy")),
        ("flag", np.uint8),
    ]
)
#: The half side in pixels of the square in which a dipole is judged
_DIPOLE = thresholds.CROWDED


def rows_of(fits: PointFits, peaks: Peaks) -> NDArray[Any]:
    """Return the fits of the windows around some peaks as rows of `FOUND`."""
    rows = np.zeros(len(peaks.x), FOUND)
    rows["x"], rows["y"] = fits.places.T - HALF + [peaks.x, peaks.y]
    rows["flux"], rows["flux_error"], rows["place_error"] = fits.flux, fits.error, fits.place_error
    rows["significance"], rows["dx"], rows["dy"] = fits.significance, np.nan, np.nan
    return rows


def nearest_pixels(x: Any, y: Any) -> Peaks:
    """Return the pixels in which some places lie."""
    x, y = (np.rint(np.atleast_1d(each)).astype(int) for each in (x, y))
    return Peaks(x, y, *np.ones((2, len(x))))


def reference_fits(reference: Image, rows: NDArray[Any], response: Response) -> PointFits:
    """Return the point sources that the reference has at some sources' places, above the sky."""
    peaks = nearest_pixels(rows["x"], rows["y"])
    windows = above_sky(cutouts(reference, peaks, HALF))
    places = np.c_[rows["x"] - peaks.x, rows["y"] - peaks.y] + HALF
    return fit_fluxes(windows, np.ones_like(windows), response, 0.0, places)


def fit_move(
    data: Image,
    weights: Image,
    reference: Image,
    x: int,
    y: int,
    single: PointFits,
    response: Response,
    electron: float,
) -> NDArray[Any] | None:
    """Return a row for the reference's source beside a peak, if its move explains the data there.

    `single` is the fit of one source to that peak.
    """
    box, middle = around(x, y, _DIPOLE), np.s_[_DIPOLE - HALF : _DIPOLE + HALF + 1]
    data, weights, light = data[box], weights[box], above_sky(reference[box][None])[0]

    def fit_highest(image: Image, weights: Image, electron: float) -> tuple[Any, Image]:
        row, column = np.unravel_index(image[middle, middle].argmax(), (2 * HALF + 1,) * 2)
        peak = nearest_pixels(column + middle.start, row + middle.start)
        window, own = (cutouts(each, peak, HALF) for each in (image, weights))
        found = rows_of(fit_points(window, own, response, electron), peak)
        return found, found["flux"] * response.stars(len(image), np.c_[found["x"], found["y"]])[0]

    old, old_model = fit_highest(light, np.ones_like(light), 0.0)
    new, new_model = fit_highest(data + old_model, weights, electron)
    if not _is_same_flux(new["flux"], old["flux"]):
        return None
    one_source = single.flux * response.stars(len(data), single.places + _DIPOLE - HALF)[0]
    as_nothing, as_one, as_move = (
        total((data - model) ** 2 * weights) for model in (0, one_source, new_model - old_model)
    )
    # The move must also explain most of what there is beyond the noise.
    if (
        as_move + thresholds.MOVE_MARGIN > np.minimum(as_one, as_nothing)
        or 2 * as_move > as_nothing + data.size
    ):
        return None
    new["dx"], new["dy"] = new["x"] - old["x"], new["y"] - old["y"]
    new["x"], new["y"] = new["x"] + box[1].start, new["y"] + box[0].start
    new["significance"], new["reference_flux"] = np.sqrt(as_nothing - as_move), old["flux"]
    return new


def _is_same_flux(first: Any, second: Any) -> Any:
    limit = thresholds.SAME_FLUX
    return (first > 0) & (first < limit * second) & (second < limit * first)


def join_far_moves(rows: NDArray[Any]) -> NDArray[Any]:
    """Make one row of a source that has vanished and the one like it that has appeared nearby."""
    still, flux, before = (
        (rows["flag"] == 0) & np.isnan(rows["dx"]),
        rows["flux"],
        rows["reference_flux"],
    )
    vanished = np.flatnonzero(still & _is_same_flux(-flux, before))
    appeared = np.flatnonzero(still & (flux > thresholds.SAME_FLUX * abs(before)))
    places, kept = np.c_[rows["x"], rows["y"]], np.ones(len(rows), bool)
    nearby = KDTree(places[appeared]).query_ball_point(places[vanished], thresholds.FARTHEST_MOVE)
    for old, near in zip(vanished, nearby, strict=True):
        alike = [n for n in appeared[near] if _is_same_flux(flux[n], -flux[old])]
        if len(alike) == 1 and np.isnan(rows["dx"][new := alike[0]]):
            rows["dx"][new], rows["dy"][new] = places[new] - places[old]
            rows["reference_flux"][new], kept[old] = -flux[old], False
            rows["place_error"][new] = np.hypot(*rows["place_error"][[new, old]])
    return rows[kept]
