"""The weights over part of an exposure as a short sum of fixed fields, each with a smooth ramp."""

from __future__ import annotations

import numpy as np

from ..._model import Box, Floats, grow, intersect, within
from ..threads import Pool
from ..weights import WeightField, Weights
from .tile_transform import Ramps, Strips

#: The sum is cut where it is this close to the weights everywhere, in relative L2 norm.
_TOLERANCE = 3.5e-5
#: It is held to that this many pixels around the cells. Beyond, the weights are a hundredth.
_NEAR = 3


def _leading(rows: Floats, least: float) -> Floats:
    """Return the fewest orthonormal directions that give each row to within a squared error."""
    directions = np.linalg.eigh(rows.T @ rows)[1]
    # What each row would lose without each direction and those weaker than it
    lost = np.cumsum((rows @ directions) ** 2, axis=1).max(axis=0)
    return directions.T[lost > least][::-1]


class Basis:
    """Fixed fields for some cells, with their transforms for tiles of one shape."""

    def __init__(self, field: WeightField, cells: Box, shape: tuple[int, int], pool: Pool) -> None:
        self._box = grow(cells, field.reach)
        span = field.span(self._box)
        y, x = (np.arange(s.start, s.stop) for s in self._box)
        self._shares = field.shares(span, x, y)[::-1]
        self._nodes = field.y[span[0]] - y[0], field.x[span[1]] - x[0]
        nodes = [node for row in field.nodes(span) for node in row]
        spectra = np.array([node.spectrum for node in nodes]).view(float).reshape(len(nodes), -1)
        # Coordinates of the nodes' weights in an orthonormal frame
        # Their sums count several times over, so that a flat sky is held more closely still.
        products, sums = spectra @ spectra.T, np.array([1 / node.enclosed for node in nodes])
        power, frame = np.linalg.eigh(products + 4 * products[0, 0] * np.outer(sums, sums))
        keep = power > 1e-14 * power[-1]
        roots, frame = np.sqrt(power[keep]), frame[:, keep]
        coordinates = (frame * roots).reshape(len(self._nodes[0]), len(self._nodes[1]), -1)
        self._least = (_TOLERANCE**2) * products[0, 0]
        directions = _leading(self._extremes(coordinates, cells), self._least)
        self._amounts = coordinates @ directions.T
        fields = (directions @ (frame / roots).T @ spectra).astype(np.float32).view(np.complex64)
        first = nodes[0]
        weights = [
            Weights(spectrum, first.period, first.reach, first.fade, 1)
            for spectrum in fields.reshape(-1, *first.spectrum.shape)
        ]
        self.strips = Strips.of(weights, shape, pool)

    def _extremes(self, values: Floats, cells: Box) -> Floats:
        """Interpolate node values to where they take their extremes near some cells, as rows."""
        near = within(intersect(grow(cells, _NEAR), self._box), self._box)
        up, across = (
            shares[[s.start, *(round(n) for n in nodes if s.start < n < s.stop - 1), s.stop - 1]]
            for shares, nodes, s in zip(self._shares, self._nodes, near, strict=True)
        )
        columns = across @ values
        return (up @ columns.reshape(len(columns), -1)).reshape(-1, values.shape[-1])

    def ramps(self, cells: Box, box: Box) -> Ramps:
        """Return ramps over a tile's box, and the mixture of fixed fields that goes with each."""
        mixtures = _leading(self._extremes(self._amounts, cells), self._least)
        rows, columns = within(box, self._box)
        across = (
            np.ascontiguousarray((self._amounts @ mixtures.T).transpose(2, 0, 1))
            @ self._shares[1][columns].T
        )
        up = self._shares[0][rows]
        # The weaker ramps need fewer of the fields.
        sizes = abs(across).max(axis=(1, 2))
        lost = np.sqrt(np.cumsum(mixtures[:, ::-1] ** 2, axis=1))[:, ::-1] * sizes[:, None]
        mixtures = np.where(lost**2 > self._least / 4, mixtures, 0).astype(np.float32)
        return Ramps(up.astype(np.float32), across.astype(np.float32, order="C"), mixtures)
