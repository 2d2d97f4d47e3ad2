"""Removing the bias that aliasing leaves in a star's moments.

Both calibrations give the errors of a star at a true position. That position is found from the
measured one, as the place whose error would move it there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core import Planes
from .._core.weights import WeightField
from .._model import Exposure, Floats
from .._simulate import StarLayer, injected_sources
from .moments import Moments
from .star_stamps import StarFinder, StarWindow

LEAST_TRAINING_STARS = 20
#: The paper's grid of stars is made denser, up to the second order, until it has `_ENOUGH` stars.
_ORDERS, _ENOUGH = (14, 16), 200
#: A position has converged when a step is this short, in pixels. The model's stamps need not be
#: as close, since harmonics carry their errors over the rest of the way.
_CONVERGED, _CLOSE = 1e-6, 2e-4
_MOST_ITERATIONS = 50

#: Takes a star's moments on its stamp, and returns them without their bias if it can
Calibration = Callable[[Moments, StarWindow], Moments | None]


class _Harmonics(NamedTuple):
    """The eight errors as a Fourier series in a star's true position."""

    frequencies: Floats
    amplitudes: Any

    def at(self, place: Floats) -> Floats:
        return (self.amplitudes @ np.exp(2j * np.pi * (self.frequencies @ place))).real

    def true_place(self, seen: Floats, start: Floats) -> Floats | None:
        """Return the place that these errors move to where a star is seen."""
        for _ in range(_MOST_ITERATIONS):
            before, start = start, seen - self.at(start)[:2]
            if math.dist(before, start) < _CONVERGED:
                return start
        return None

    def calibrate(self, measured: Moments, stamp: StarWindow) -> Moments | None:
        place = self.true_place(seen := np.array(measured[:2]), seen)
        return None if place is None else measured.without(self.at(place))


def _model_errors(stamp: StarWindow, place: Floats) -> Floats | None:
    """Return the errors of a noise-free star, put through a stamp's own weights and rejections."""
    ideal = stamp.ideal(*place)
    found, _ = stamp.measure(stamp.model(*place), ideal)
    return None if found is None else found.errors(ideal)


def model_calibration(finder: StarFinder) -> Calibration:
    """Return the calibration by a model star at each star's own place.

    Nothing is fitted, so every harmonic and cross term of the subpixel position is in it. The
    harmonics at the exposure's centre only steer the iteration, which then takes two stamps.
    """
    steps = np.mgrid[-2:3, -2:3].reshape(2, -1).T
    errors = [_model_errors(finder.central, finder.middle + step / 5) for step in steps]
    samples = np.array([np.zeros(8) if each is None else each for each in errors])
    guide = _Harmonics(steps, samples.T @ np.exp(-2j * np.pi * steps @ steps.T / 5) / len(steps))

    def calibrate(measured: Moments, stamp: StarWindow) -> Moments | None:
        seen = np.array(measured[:2])
        place = guide.true_place(seen, seen)
        for _ in range(_MOST_ITERATIONS):
            if place is None or math.dist(place, seen) > 1:
                break
            if (exact := _model_errors(stamp, place)) is None:
                break
            rest = exact - guide.at(place)
            before, place = place, guide.true_place(seen - rest[:2], place)
            if place is not None and math.dist(before, place) < _CLOSE:
                return measured.without(guide.at(place) + rest)
        return None

    return calibrate


def paper_calibration(
    field: WeightField, order: int | None
) -> tuple[Calibration | None, dict[str, int]]:
    """Return the paper's fit to injected stars, or None with too few, and what it was fitted on."""
    from sklearn.linear_model import TheilSenRegressor

    exposure = field.exposure
    for tried in [order] if order else range(_ORDERS[0], _ORDERS[1] + 1):
        nodes = injected_sources(exposure, inject_order=tried)
        if len(nodes) >= _ENOUGH:
            break
    # A denser grid is drawn as several layers of the paper's, so that no star lights another.
    count, pairs = 4 ** max(0, tried - _ORDERS[0]), []
    for part in np.unique(nodes["node"] % count):
        layer = StarLayer(exposure, tried)
        layer.subset = part, count
        clean = Exposure(layer, exposure.wcs, exposure.psf, flux_per_pixel=exposure.flux_per_pixel)
        places = np.column_stack([nodes["x"], nodes["y"]])[nodes["node"] % count == part]
        pairs += [
            (places[row], star.moments.errors(star.stamp.ideal(*places[row])))
            for row, star in StarFinder(field.on(clean)).find(Planes((), (), None), places, 0.5)
            if star.moments and star.stamp and not star.flag
        ]
    record = {"order": tried, "stars": len(pairs)}
    harmonics = field.settings.feature_order
    if len(pairs) < max(LEAST_TRAINING_STARS, 4 * harmonics + 2):
        return None, record
    places, errors = map(np.array, zip(*pairs, strict=True))
    frequencies = np.kron(np.arange(1, harmonics + 1)[:, None], np.eye(2))
    waves = np.exp(2j * np.pi * places @ frequencies.T)
    features = np.c_[waves.real, waves.imag]
    coefficients = []
    for column in errors.T:
        # The regressor's tolerance is absolute, so each quantity is brought to order 1.
        scale = column.std() or 1.0
        fit = TheilSenRegressor(random_state=0, tol=1e-6, max_iter=2000)
        fit.fit(features, column / scale)
        cosines, sines = np.split(fit.coef_, 2)
        coefficients.append(scale * np.r_[fit.intercept_, cosines - 1j * sines])
    return _Harmonics(np.r_[[(0, 0)], frequencies], np.array(coefficients)).calibrate, record
