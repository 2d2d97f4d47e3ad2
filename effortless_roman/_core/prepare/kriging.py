"""Predicting a bad pixel from the good ones around it, as well as a linear rule can.

The rule is kriging: the prediction of least expected error for a sky of compact galaxies, seen
through the exposure's PSF, on a level that is unknown. Its weights depend on which neighbours are
bad and on nothing else, so the result stays linear in the data.

With Q the inverse covariance of a window, and M and G its missing and its good pixels, the
missing values are -Q_MM⁻¹ Q_MG x_G. Only a system as small as M has to be solved for each pixel.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..._model import Exposure, Floats, Target, central_stamp, sky_of
from ..._model.options import Settings
from ..kernels import inline, inner, jit
from ..weights import recovery, target_transfer

#: A pixel is predicted from those within this many rows and columns.
WINDOW_REACH = 4
_SIDE = 2 * WINDOW_REACH + 1
_SIZE, _MIDDLE = _SIDE**2, _SIDE**2 // 2
#: The rule expects the sky's power to fall as (1 + (2π r k)²)^-n, with this r in pixels and this n,
#: down to a floor of white noise. A steeper fall keeps the mean size of galaxies truer, but raises
#: the noise of the image and the scatter of their shapes.
_RADIUS, _POWER, _FLOOR = 1.5, 4, 1e-8
#: A pixel with more than this many missing in its window keeps the local mean.
_MOST_MISSING = 63
_PER_CYCLE = 32
_K = np.arange(-_PER_CYCLE, _PER_CYCLE) / _PER_CYCLE


def _autocovariance(power: Floats, reach: int) -> Floats:
    """Return the transform of a power spectrum on `_K`, at whole offsets [dy, dx]."""
    waves = np.exp(2j * np.pi * np.outer(np.arange(-reach, reach + 1), _K))
    return (waves @ power @ waves.T).real / _PER_CYCLE**2


def _between_pixels(power: Floats) -> Floats:
    """Return the covariance of each two pixels of a window."""
    rows, columns = (np.subtract.outer(n, n) + _SIDE - 1 for n in divmod(np.arange(_SIZE), _SIDE))
    return _autocovariance(power, _SIDE - 1)[rows, columns]


class Kriging(NamedTuple):
    """The rule for one exposure."""

    #: Q, with the unknown level projected out, so that the weights always add up to 1
    precision: Floats
    #: The covariance of the window for a sky of stars of unit flux
    stars: NDArray[np.float32]
    #: How alike the output's weights of the middle pixel and of each other one are
    overlap: Floats

    @classmethod
    def of(cls, exposure: Exposure, target: Target, settings: Settings) -> Kriging:
        """Make the rule from the PSF at an exposure's centre, so that every output shares it."""
        psf = central_stamp(exposure).transfer(_K, _K)
        weights = recovery(psf, _K, _K, settings.regularization)
        jacobian = sky_of(exposure).pixel_scale * np.eye(2)
        weights *= target_transfer(target, jacobian, _K, _K)
        stars = abs(psf) ** 2
        k = np.hypot(_K, _K[:, None])
        galaxies = stars / stars.max() / (1 + (2 * np.pi * _RADIUS * k) ** 2) ** _POWER
        inverse = np.linalg.inv(_between_pixels(galaxies) + _FLOOR * np.eye(_SIZE))
        level = inverse.sum(axis=0)
        overlap = _autocovariance(abs(weights) ** 2, WINDOW_REACH).ravel()
        return cls(
            inverse - np.outer(level, level) / level.sum(),
            _between_pixels(stars).astype(np.float32),
            overlap / overlap[_MIDDLE],
        )

    def operator(self, good: NDArray[np.bool_], bad: NDArray[np.bool_]) -> scipy.sparse.csr_array:
        """Return the matrix that fills a flattened image; what it cannot fill becomes zero."""
        places = fillable(bad)
        weights = _weights_at(self, good, places)
        steps = np.arange(_SIDE) - WINDOW_REACH
        columns = places[:, None] + (steps[:, None] * good.shape[1] + steps).ravel()
        entries = weights.ravel(), (places.repeat(_SIZE), columns.ravel())
        kept = scipy.sparse.diags_array(good.ravel().astype(np.float32))
        return (scipy.sparse.csr_array(entries, shape=kept.shape) + kept).tocsr()


def fillable(bad: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the flat indices of the bad pixels whose window lies within the array."""
    places = np.flatnonzero(bad)
    rows, columns = divmod(places, bad.shape[1])
    ny, nx = (size - WINDOW_REACH for size in bad.shape)
    return places[(np.minimum(rows, columns) >= WINDOW_REACH) & (rows < ny) & (columns < nx)]


class _Workspace(NamedTuple):
    """Working space for one window: its missing pixels, their system, and the weights."""

    missing: NDArray[np.int64]
    factor: Floats
    amounts: Floats
    weights: Floats
    shared: Floats


@inner
def _workspace() -> _Workspace:
    most = _MOST_MISSING
    missing = np.empty(_SIZE + 1, np.int64)
    return _Workspace(
        missing, np.empty((most, most)), np.empty(most), np.empty(_SIZE), np.empty(_SIZE)
    )


@inline
def _factorise(precision: Floats, good: NDArray[np.bool_], place: int, work: _Workspace) -> int:
    """List a window's missing pixels, and factorise Q_MM; return their count, or 0 if too many."""
    row, column = divmod(place, good.shape[1])
    missing, factor, count = work.missing, work.factor, 0
    for j in range(_SIDE):
        for i in range(_SIDE):
            missing[np.uint64(count)] = j * _SIDE + i
            v, u = np.uint64(row + j - WINDOW_REACH), np.uint64(column + i - WINDOW_REACH)
            count += not good[v, u]
    if count > _MOST_MISSING:
        return 0
    for j in range(count):
        for i in range(j + 1):
            rest = precision[missing[j], missing[i]]
            for n in range(i):
                rest -= factor[j, n] * factor[i, n]
            factor[j, i] = rest * factor[i, i] if i < j else 1 / np.sqrt(rest)
    return count


@inline
def _predict(precision: Floats, count: int, work: _Workspace, out: Floats) -> None:
    """Put into `out` the weights that predict the sum of `amounts` times the missing pixels."""
    missing, factor, amounts = work.missing, work.factor, work.amounts
    for j in range(count):
        for n in range(j):
            amounts[j] -= factor[j, n] * amounts[n]
        amounts[j] *= factor[j, j]
    for j in range(count - 1, -1, -1):
        for n in range(j + 1, count):
            amounts[j] -= factor[n, j] * amounts[n]
        amounts[j] *= factor[j, j]
    for n in range(_SIZE):
        out[n] = 0
    for j in range(count):
        amount, line = amounts[j], np.uint64(missing[j])
        for n in range(_SIZE):
            out[n] -= amount * precision[line, n]
    for j in range(count):
        out[missing[j]] = 0


@inline
def _predict_middle(precision: Floats, count: int, work: _Workspace) -> None:
    for j in range(count):
        work.amounts[j] = work.missing[j] == _MIDDLE
    _predict(precision, count, work, work.weights)


@inline
def _predict_shared(rule: Kriging, count: int, work: _Workspace) -> None:
    """Predict the sum of all the missing pixels, each as far as it overlaps the middle one."""
    for j in range(count):
        work.amounts[j] = rule.overlap[work.missing[j]]
    _predict(rule.precision, count, work, work.shared)


@inline
def _weighted_sum(planes: NDArray[np.float32], index: int, place: int, weights: Floats) -> float:
    row, column = divmod(place, planes.shape[2])
    total = 0.0
    for j in range(_SIDE):
        for i in range(_SIDE):
            v, u = np.uint64(row + j - WINDOW_REACH), np.uint64(column + i - WINDOW_REACH)
            total += weights[j * _SIDE + i] * planes[index, v, u]
    return total


@jit
def krige(
    rule: Kriging,
    good: NDArray[np.bool_],
    places: NDArray[np.int64],
    images: NDArray[np.float32],
    variances: NDArray[np.float32],
) -> None:
    """Fill some flat places of the images, whose pixels must all be finite, and of the variances.

    A filled pixel shares its noise with its neighbours. It is given the variance that, if it were
    independent, would add as much noise to the output in all.
    """
    work = _workspace()
    for place in places:
        count = _factorise(rule.precision, good, place, work)
        if not count:
            continue
        row, column = divmod(place, good.shape[1])
        _predict_middle(rule.precision, count, work)
        for index in range(len(images)):
            images[index, row, column] = _weighted_sum(images, index, place, work.weights)
        if not len(variances):
            continue
        _predict_shared(rule, count, work)
        shared = work.shared
        for n in range(_SIZE):
            shared[n] = work.weights[n] * (2 * rule.overlap[n] + shared[n])
        for index in range(len(variances)):
            variances[index, row, column] = max(0.0, _weighted_sum(variances, index, place, shared))


@jit
def _weights_at(rule: Kriging, good: NDArray[np.bool_], places: NDArray[np.int64]) -> Floats:
    work, weights = _workspace(), np.zeros((len(places), _SIZE))
    for index in range(len(places)):
        count = _factorise(rule.precision, good, places[index], work)
        if count:
            _predict_middle(rule.precision, count, work)
            for n in range(_SIZE):
                weights[index, n] = work.weights[n]
    return weights


@inline
def _dot(first: NDArray[np.float32], second: NDArray[np.float32]) -> Any:
    total = np.float32(0)
    for n in range(_SIZE):
        total += first[n] * second[n]
    return total


@jit
def star_errors(rule: Kriging, good: NDArray[np.bool_], places: NDArray[np.int64]) -> Floats:
    """Return the squared error of the fill at some flat places, summed over where a star lies.

    The errors of neighbouring fills go together, and each pixel gets its share of that.
    """
    work, errors = _workspace(), np.full(len(places), np.float64(rule.stars[_MIDDLE, _MIDDLE]))
    shared = np.empty(_SIZE, np.float32)
    for index in range(len(places)):
        count = _factorise(rule.precision, good, places[index], work)
        if not count:
            continue
        _predict_middle(rule.precision, count, work)
        _predict_shared(rule, count, work)
        work.weights[_MIDDLE] = -1
        for n in range(_SIZE):
            shared[n] = work.shared[n]
        for j in range(count):
            shared[work.missing[j]] = -rule.overlap[work.missing[j]]
        total = 0.0
        for j in range(_SIZE):
            total += work.weights[j] * _dot(rule.stars[j], shared)
        errors[index] = max(total, 0.0)
    return errors
