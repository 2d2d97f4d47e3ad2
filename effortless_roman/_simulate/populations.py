"""The injected sources: one on each node of a HEALPix grid, with a size and a shape of its own."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy_healpix import HEALPix
from numpy.typing import NDArray

from .._model import Box, Floats, SkyMap, box_shape, to_vectors
from .._model.options import Injection, LayerOptions

#: The range of half-light radii in arcseconds and the largest own shear, in the layer "galaxies"
_DISC_RADII, _DISC_SHEAR = (0.1, 0.3), 0.4
#: The same in pyimcom's gsext layers
_GSEXT_RADII, _GSEXT_SHEAR = (0.125, 0.5), 0.5


class Nodes(NamedTuple):
    """Nested HEALPix indices, their places in degrees, and their pixels (n, 2)."""

    numbers: NDArray[np.int64]
    ra: Floats
    dec: Floats
    pixels: Floats


def nodes_in(sky: SkyMap, box: Box, order: int) -> Nodes:
    """Return the HEALPix nodes that fall on a box of pixels."""
    healpix = HEALPix(2**order, order="nested")
    spacing = healpix.pixel_resolution.to_value(u.arcsec) / sky.pixel_scale
    # Probes at a third of the spacing fall into every cell whose node is in the box.
    y, x = (
        np.linspace(s.start - 1, s.stop, math.ceil(3 * (s.stop - s.start + 1) / spacing) + 1)
        for s in box
    )
    ra, dec = sky.angles(x, y[:, None])
    known = np.isfinite(ra)
    index = np.unique(healpix.lonlat_to_healpix(ra[known] * u.deg, dec[known] * u.deg))
    ra, dec = (angle.deg for angle in healpix.healpix_to_lonlat(index))
    pixels = sky.locate(to_vectors(ra, dec), margin=max(box_shape(box)))
    low, high = (box[1].start, box[0].start), (box[1].stop, box[0].stop)
    inside = ((pixels + 0.5 >= low) & (pixels + 0.5 < high)).all(axis=1)
    return Nodes(index[inside], ra[inside], dec[inside], pixels[inside])


@dataclass(frozen=True, kw_only=True)
class Population:
    """Stars of one flux, and the base of the populations of galaxies."""

    order: int
    flux: float = 1.0
    sersic_index: float = 1.0
    #: The reduced shear that every galaxy gets. Its axes point west and north.
    shear: complex = 0j

    def own(self, node: int) -> tuple[float, complex]:
        """Return the half-light radius in arcseconds and the own shear of the source on a node."""
        return 0.0, 0j

    @property
    def largest(self) -> float:
        """An upper limit to the half-light major axis of any source, in arcseconds."""
        return 0.0

    def axes(self, node: int) -> Floats:
        """Return the matrix that maps the unit circle to a source's half-light ellipse."""
        radius, own = self.own(node)
        return radius * _shear_matrix(self.shear) @ _shear_matrix(own)


@dataclass(frozen=True, kw_only=True)
class Discs(Population):
    """The exponential discs of the layer "galaxies"."""

    seed: int

    @classmethod
    def of(cls, options: LayerOptions) -> Discs:
        """Return the discs that some options describe."""
        shear = complex(*options.inject_shear)
        return cls(order=options.inject_order, seed=options.inject_seed, shear=shear)

    def own(self, node: int) -> tuple[float, complex]:
        size, shear, angle = np.random.default_rng([self.seed, node]).random(3).tolist()
        low, high = _DISC_RADII
        return low * (high / low) ** size, cmath.rect(_DISC_SHEAR * shear**0.5, math.tau * angle)

    @property
    def largest(self) -> float:
        return _DISC_RADII[1] * _stretch(_DISC_SHEAR) * _stretch(self.shear)


@dataclass(frozen=True, kw_only=True)
class _GsextGalaxies(Population):
    """The very galaxies that pyimcom draws for a gsext layer of the same name."""

    asked: Injection

    def own(self, node: int) -> tuple[float, complex]:
        asked = self.asked
        size, shear, angle = _gsext_deviates(asked.seed, self.order, node)
        low, high = _GSEXT_RADII
        radius = high * (low / high) ** size if asked.radius is None else asked.radius
        own = cmath.rect(_GSEXT_SHEAR * shear**0.5, math.tau * angle)
        own = own if asked.shape is None else complex(*asked.shape)
        return radius, own * cmath.rect(1, 2 * math.radians(asked.rotation))

    @property
    def largest(self) -> float:
        asked = self.asked
        radius = _GSEXT_RADII[1] if asked.radius is None else asked.radius
        own = _GSEXT_SHEAR if asked.shape is None else complex(*asked.shape)
        return radius * _stretch(own) * _stretch(self.shear)


def population_of(asked: Injection) -> Population:
    """Return the sources of a named layer."""
    assert asked.order is not None
    if asked.kind != "galaxies":
        return Population(order=asked.order, flux=asked.flux)
    # pyimcom takes the exponential of the shear's matrix, so 0.02 is a reduced shear of tanh 0.02.
    size, angle = cmath.polar(complex(*asked.shear))
    shear = cmath.rect(math.tanh(size), angle)
    return _GsextGalaxies(
        order=asked.order, sersic_index=asked.sersic_index, shear=shear, asked=asked
    )


@lru_cache(maxsize=1 << 14)
def _gsext_deviates(seed: int, order: int, node: int) -> list[float]:
    """Return a node's three numbers from a stream that holds three for every node on the sky."""
    stream = np.random.PCG64(seed).advance(node)
    generator, deviates = np.random.Generator(stream), []
    for _ in range(3):
        deviates.append(generator.random())
        stream.advance(12 * 4**order - 1)
    return deviates


def _shear_matrix(g: complex) -> Floats:
    return np.array([[1 + g.real, g.imag], [g.imag, 1 - g.real]]) / math.sqrt(1 - abs(g) ** 2)


def _stretch(g: complex) -> float:
    return math.sqrt((1 + abs(g)) / (1 - abs(g)))
