"""Layers of stars and galaxies, and the tables of their truth."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import NDArray
from scipy.special import ndtr

from .._model import Box, Exposure, Floats, OutputGrid, SkyMap, box_shape, grow, sky_of, to_vectors
from .lazy_layer import LazyLayer
from .noise_layers import Deviates
from .painting import Galaxy, Painter
from .populations import Nodes, Population, nodes_in

#: Nodes are sought on boxes whose bounds are multiples of this, so that layers share the search.
_SEARCH_STEP = 128
#: The mean count above which a Poisson deviate is made from a normal one by a series
_MANY_COUNTS = 30


class SourceLayer(LazyLayer):
    """Sources drawn through the exposure's own PSF and WCS."""

    #: Only the nodes that leave this remainder when divided by this number are drawn.
    subset = (0, 1)

    def __init__(self, exposure: Exposure, population: Population, painter: Painter) -> None:
        super().__init__(exposure.shape)
        self._sky, self._per_pixel = sky_of(exposure), exposure.flux_per_pixel
        self._population, self._painter = population, painter

    def truth(self, region: Exposure | OutputGrid) -> Table:
        """Return the sources on an exposure or a grid."""
        return truth_table(self._population, region)

    def draw(self, box: Box) -> NDArray[Any]:
        return self._paint(box, per_pixel=self._per_pixel)

    def _paint(self, box: Box, per_pixel: bool) -> NDArray[np.float32]:
        """Return the sources in flux per pixel, or else per square arcsecond."""
        population, image = self._population, np.zeros(box_shape(box), np.float32)
        largest = population.largest
        major_axis = 1.1 * largest / self._sky.pixel_scale  # pixels differ over a detector
        reach = self._painter.stamp_side(major_axis, population.sersic_index) // 2 + 1
        bounds = [(s.start, s.stop) for s in grow(box, max(reach, 96), _SEARCH_STEP)]
        nodes, to_pixels, areas = _placed(self._sky, *bounds, population.order)
        for node, place, matrix, area in zip(
            nodes.numbers.tolist(), nodes.pixels.tolist(), to_pixels, areas.tolist(), strict=True
        ):
            x, y = place
            near = box[1].start - reach < x < box[1].stop + reach
            near &= box[0].start - reach < y < box[0].stop + reach
            if near and node % self.subset[1] == self.subset[0]:
                axes = matrix @ population.axes(node) if largest else None
                galaxy = None if axes is None else Galaxy(population.sersic_index, axes)
                flux = population.flux / (1 if per_pixel else area)
                self._painter.paint(image, box, place, flux, galaxy)
        return image


class StarLayer(SourceLayer):
    """Stars of unit flux on the nodes of a HEALPix order."""

    def __init__(self, exposure: Exposure, order: int) -> None:
        super().__init__(exposure, Population(order=order), Painter(exposure))


class NoisyStarLayer(SourceLayer):
    """Stars with their own photon noise and that of a sky, which is then taken off again."""

    def __init__(self, *arguments: Any, background: float, deviates: Deviates) -> None:
        super().__init__(*arguments)
        self._background, self._deviates = background, deviates

    def draw(self, box: Box) -> NDArray[Any]:
        mean = self._paint(box, per_pixel=True)
        expected = np.maximum(mean + np.float32(self._background), 0)
        mean += poisson_counts(expected, self._deviates.normal(box)) - expected
        return mean if self._per_pixel else mean / _pixel_areas(self._sky, box)


@lru_cache(maxsize=8)
def _placed(
    sky: SkyMap, rows: tuple[int, int], columns: tuple[int, int], order: int
) -> tuple[Nodes, Floats, Floats]:
    """Return the nodes on a box, d(x, y)/d(west, north) at each, and the pixel's area there."""
    nodes = nodes_in(sky, (slice(*rows), slice(*columns)), order)
    west, north = to_vectors(nodes.ra - 90, 0), to_vectors(nodes.ra, nodes.dec + 90)
    to_sky = np.stack([west, north], axis=1) @ sky.tangents(*nodes.pixels.T)
    return nodes, np.linalg.inv(to_sky), abs(np.linalg.det(to_sky))


def _pixel_areas(sky: SkyMap, box: Box) -> NDArray[np.float32]:
    """Return the area of each pixel, from a polynomial through a few places on the exposure."""
    places = np.linspace(0, 1, 6)
    known = sky.pixel_area(places * sky.shape[1], places[:, None] * sky.shape[0])
    up, across = (
        np.vander(np.arange(s.start, s.stop) / size, 6) @ np.linalg.inv(np.vander(places))
        for s, size in zip(box, sky.shape, strict=True)
    )
    return (up @ known).astype(np.float32) @ across.T.astype(np.float32)


def poisson_counts(mean: NDArray[np.float32], normal: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the Poisson counts that lie at the same quantiles as some normal deviates.

    Each count depends on its own pixel alone, so blocks agree where they overlap.
    """
    root, square = np.sqrt(np.maximum(mean, _MANY_COUNTS)), normal * normal
    # The Cornish-Fisher expansion of the quantile
    counts = np.rint(mean + root * normal + (square - 1) / 6 - normal * (square + 2) / (72 * root))
    few = np.flatnonzero(mean < _MANY_COUNTS)
    rate = mean.ravel()[few].astype(float)
    term, left = np.exp(-rate), ndtr(normal.ravel()[few].astype(float))
    for count in range(4 * _MANY_COUNTS):
        counts.ravel()[few] = count
        left -= term
        few, rate, term, left = (part[left > 0] for part in (few, rate, term, left))
        term *= rate / (count + 1)
    return counts


def truth_table(population: Population, region: Exposure | OutputGrid) -> Table:
    """Return the sources of a population that lie on an exposure or a grid."""
    ny, nx = region.shape
    nodes = _placed(sky_of(region), (0, ny), (0, nx), population.order)[0]
    own = np.array([population.own(node) for node in nodes.numbers.tolist()]).reshape(-1, 2)
    same = np.ones(len(own))
    return Table(
        {
            "node": nodes.numbers,
            "ra": nodes.ra * u.deg,
            "dec": nodes.dec * u.deg,
            "x": nodes.pixels[:, 0],
            "y": nodes.pixels[:, 1],
            "flux": same * population.flux,
            "half_light_radius": own[:, 0].real * u.arcsec,
            "sersic_index": same * population.sersic_index,
            "g1": own[:, 1].real,
            "g2": own[:, 1].imag,
            "shear1": same * population.shear.real,
            "shear2": same * population.shear.imag,
        }
    )


def is_drawn_through_psf(layer: Any) -> bool:
    """Return whether a layer's sources were drawn with the exposure's PSF, and so its colour."""
    return isinstance(layer, SourceLayer)
