"""The places at which the exposures and a catalogue have the same sources."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._model import ARCSEC_PER_RADIAN, Floats
from ..sources import Indices, east_and_north


class Detections(NamedTuple):
    """One row for each time that a source is seen. The catalogue is the last exposure."""

    exposure: Indices
    star: Indices
    #: To the east and the north of the source's first detection, as (n, 2)
    place: Floats
    error: Floats
    #: The derivatives of `place` by the exposure's unknowns, as (n, 2, 4)
    slopes: Floats

    @classmethod
    def of(
        cls,
        centers: Floats,
        vectors: Sequence[Floats],
        errors: Sequence[Floats],
        labels: Sequence[Indices],
        shifts: Floats,
    ) -> Detections:
        """Return the detections of some exposures, and then the catalogue's.

        Each exposure has a centre, and rough `shifts` to the east and north that are applied here.
        """
        exposure = np.arange(len(vectors)).repeat([*map(len, vectors)])
        _, first, star = np.unique(np.concatenate(labels), return_index=True, return_inverse=True)
        own_axes = east_and_north(np.r_[centers, centers[:1]])[exposure]
        shifts = np.r_[shifts, [(0, 0)]][exposure]
        every = (
            np.concatenate(vectors) + np.einsum("ni,nij->nj", shifts, own_axes) / ARCSEC_PER_RADIAN
        )
        star_axes = east_and_north(every[first])[star]
        place = np.einsum("nij,nj->ni", star_axes, every) * ARCSEC_PER_RADIAN
        # If each detection had a lever of its own, shrinking all exposures would lessen the misses.
        levers = np.einsum("nij,nj->ni", own_axes, every[first][star]) * ARCSEC_PER_RADIAN
        east, north = (levers - shifts).T
        one, zero = np.ones_like(east), np.zeros_like(east)
        slopes = np.array([[one, zero, north, east], [zero, one, -east, north]]).transpose(2, 0, 1)
        # Near a pole, north at a star is not north at the exposure's centre.
        slopes = star_axes @ own_axes.swapaxes(1, 2) @ slopes
        return cls(exposure, star, place, np.concatenate(errors), slopes)

    def moved(self, offsets: Floats) -> Floats:
        """Return the places once each exposure has some values (exposures, 4) of its unknowns."""
        return self.place + np.einsum("nij,nj->ni", self.slopes, offsets[self.exposure])


def moved_vectors(vectors: Floats, center: Floats, offsets: Floats) -> Floats:
    """Return an exposure's unit vectors once it has some values of its four unknowns."""
    axes = east_and_north(center)
    turn = np.array([[offsets[3], -offsets[2]], [offsets[2], offsets[3]]])
    return vectors + (vectors @ axes.T @ turn + offsets[:2] / ARCSEC_PER_RADIAN) @ axes
