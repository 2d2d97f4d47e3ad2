"""Removing the bias that aliasing leaves in a star's moments.

Both calibrations give the errors of a star at a true position. That position is found from the
measured one, as the place whose error would move it there.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._core.cutout import Planes
from .._core.weight_field import WeightField
from .._values.exposure import Exposure
from .._values.options import LayerOptions
from .._values.sky import Floats
from .layers import StarLayer, injected_sources
from .moments import Moments
from .star_stamps import Stamp, find_stars

#: The errors of a star on a stamp at a true (x, y), or None if they cannot be told
Bias = Callable[[Stamp, float, float], Floats | None]

LEAST_TRAINING_STARS = 20
#: The paper's grid of stars is made denser, up to the second order, until it has so many.
_ORDERS, _ENOUGH = (14, 16), 200
#: Pixels. The widths of F106 change by a quarter of any error in the position.
_TOLERANCE = 3e-6
_MOST_ITERATIONS = 30


def calibrated(measured: Moments, stamp: Stamp, bias: Bias) -> Moments | None:
    """Return moments without their bias, or None if the position does not converge."""
    seen = place = np.array(measured[:2])
    inverse, step, missed = np.eye(2), None, np.zeros(2)
    for _ in range(_MOST_ITERATIONS):
        errors = bias(stamp, *place)
        if errors is None or abs(place - seen).max() > 1:
            return None
        before, missed = missed, place + errors[:2] - seen
        if abs(missed).max() < _TOLERANCE:
            return measured.without(errors)
        if step is not None:  # Broyden's method, which takes half the steps of plain iteration
            change = missed - before
            inverse += np.outer(step - inverse @ change, change) / (change @ change)
        step = -inverse @ missed
        place = place + step
    return None


def model_bias(stamp: Stamp, x: float, y: float) -> Floats | None:
    """Return the errors of a noise-free star, put through the stamp's own weights and rejections.

    Nothing is fitted, so every harmonic and cross term of the subpixel position is in them.
    """
    ideal = stamp.ideal(x, y)
    found = stamp.measure(stamp.operator.apply(stamp.model(x, y)), ideal)
    return None if found is None else found.errors(ideal)


def _features(places: Floats, order: int) -> Floats:
    angles = 2 * np.pi * (places[..., None] % 1) * np.arange(1, order + 1)
    return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(places), -1)


def train_paper(field: WeightField, order: int | None) -> tuple[Bias | None, dict[str, int]]:
    """Return the paper's fit to injected stars, or None with too few, and what it was fitted on."""
    from sklearn.linear_model import TheilSenRegressor

    exposure = field.exposure
    for tried in [order] if order else range(_ORDERS[0], _ORDERS[1] + 1):
        nodes = injected_sources(exposure, inject_order=tried)
        if len(nodes) >= _ENOUGH:
            break
    layer = StarLayer(exposure, LayerOptions(inject_order=tried))
    unmasked = Exposure(layer, exposure.wcs, exposure.psf, flux_per_pixel=exposure.flux_per_pixel)
    places = np.column_stack([nodes["x"], nodes["y"]])
    pairs = [
        (places[row], star.moments.errors(star.stamp.ideal(*places[row])))
        for row, star in find_stars(field.on(unmasked), Planes((), (), None), places, 0.5)
        if star.moments and star.stamp and not star.flag
    ]
    record = {"order": tried, "stars": len(pairs)}
    harmonics = field.settings.feature_order
    if len(pairs) < max(LEAST_TRAINING_STARS, 4 * harmonics + 2):
        return None, record
    places, errors = map(np.array, zip(*pairs, strict=True))
    features = _features(places, harmonics)
    coefficients = []
    for column in errors.T:
        # The regressor's tolerance is absolute, so each quantity is brought to order 1.
        scale = column.std() or 1.0
        fit = TheilSenRegressor(random_state=0, tol=1e-6, max_iter=2000)
        fit.fit(features, column / scale)
        coefficients.append(scale * np.r_[fit.intercept_, fit.coef_])
    matrix = np.array(coefficients)

    def bias(stamp: Stamp, x: float, y: float) -> Floats:
        return matrix[:, 0] + matrix[:, 1:] @ _features(np.array([[x, y]]), harmonics)[0]

    return bias, record
