"""Simulated layers for real exposures. Each is drawn only where an output needs it."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import astropy.units as u
import numpy as np
import scipy.fft
from astropy.table import QTable
from astropy_healpix import HEALPix
from numpy.typing import NDArray

from .._core.boxes import box_shape, grow, intersect, whole, within
from .._core.reconstruct import as_exposures
from .._core.weight_field import central_stamp, stamp_at
from .._values.bands import WFI_BORDER, WFI_SIZE
from .._values.choices import as_plain
from .._values.errors import InputError
from .._values.exposure import Box, Exposure
from .._values.grid import OutputGrid
from .._values.options import LayerOptions
from .._values.sky import SkyMap, to_angles, to_vectors

#: Columns that one amplifier reads, and rows of white noise that share a seed
_CHANNEL, _STRIP = 128, 64
#: The range of the galaxies' half-light radii in arcseconds, and their largest own shear
_RADII, _ELLIPTICITY = (0.1, 0.3), 0.4


def add_layers(exposures: Exposure | Iterable[Exposure], **options: Any) -> list[Exposure]:
    """Return copies of exposures with simulated layers, which `reconstruct` treats as the data.

    Parameters
    ----------
    exposures : Exposure or iterable of them
        They are not changed.
    **options
        ``inject_stars``, ``inject_galaxies``, ``inject_white_noise``, ``inject_1f_noise``,
        ``inject_order``, ``inject_shear`` and ``inject_seed``; see :doc:`/settings`.

    Examples
    --------
    >>> from effortless_roman import add_layers, read_exposures, reconstruct
    >>> exposures = read_exposures(demo_files, demo_psf)
    >>> exposures = add_layers(exposures, inject_stars=True, inject_white_noise=True)
    >>> list(reconstruct(exposures).layers)
    ['stars', 'white_noise']
    """
    return with_layers(as_exposures(exposures), LayerOptions().replace(**options))


def with_layers(exposures: list[Exposure], options: LayerOptions) -> list[Exposure]:
    """Do what `add_layers` does."""
    kinds = {
        "stars": StarLayer,
        "galaxies": _GalaxyLayer,
        "white_noise": _WhiteNoise,
        "1f_noise": _PinkNoise,
    }
    chosen = {name: kind for name, kind in kinds.items() if getattr(options, f"inject_{name}")}
    seen: Counter[str] = Counter()
    result = []
    for exposure in exposures:
        if clash := chosen.keys() & exposure.layers.keys():
            raise InputError(f"{exposure.name}: has a layer {min(clash)!r} already")
        # An exposure keeps its noise whichever others come with it, as blocks need.
        key = f"{exposure.name} {(exposure._sky.center.round(9) + 0.0).tolist()}"
        seen[key] += 1
        layers = {n: kind(exposure, options, f"{key} {seen[key]}") for n, kind in chosen.items()}
        result.append(exposure.with_layers(**layers) if layers else exposure)
    return result


def injected_sources(region: Exposure | OutputGrid, **options: Any) -> QTable:
    """Return the truth of the layers ``stars`` and ``galaxies`` on an exposure or a grid.

    Each source has a flux of 1: the sum over an exposure in flux per pixel, and else the
    integral over square arcseconds. `options` are those given to `add_layers`.

    Returns
    -------
    astropy.table.QTable
        ``node``, ``ra``, ``dec``, and the pixel ``x`` and ``y``. The galaxy on a node is an
        exponential disc of ``half_light_radius``, sheared by ``g1`` and ``g2`` and then by
        ``inject_shear``, with the first axis to the west and the second to the north.

    Examples
    --------
    >>> from effortless_roman import OutputGrid, injected_sources
    >>> grid = OutputGrid.centered(9.55, -44.1, shape=(2688, 2688), pixel_scale=0.04)
    >>> len(injected_sources(grid))
    73
    """
    chosen = LayerOptions().replace(**options)
    table = _nodes(region._sky, whole(region.shape), chosen.inject_order)
    discs = np.reshape([_disc(node, chosen.inject_seed) for node in table["node"]], (-1, 3))
    table["half_light_radius"] = discs[:, 0] * u.arcsec
    table["g1"], table["g2"] = discs[:, 1:].T
    return table


def _nodes(sky: SkyMap, box: Box, order: int) -> QTable:
    """Return the HEALPix nodes that fall on a box of pixels."""
    healpix = HEALPix(2**order, order="nested")
    spacing = healpix.pixel_resolution.to_value(u.arcsec) / sky.pixel_scale
    # Probes at a third of the spacing fall into every cell whose node is in the box.
    y, x = (
        np.linspace(s.start - 1, s.stop, math.ceil(3 * (s.stop - s.start + 1) / spacing) + 1)
        for s in box
    )
    ra, dec = to_angles(sky.vectors(x, y[:, None]))
    known = np.isfinite(ra)
    nodes = np.unique(healpix.lonlat_to_healpix(ra[known] * u.deg, dec[known] * u.deg))
    ra, dec = (angle.deg for angle in healpix.healpix_to_lonlat(nodes))
    pixels = sky.locate(to_vectors(ra, dec), margin=max(box_shape(box)))
    low, high = (box[1].start, box[0].start), (box[1].stop, box[0].stop)
    inside = ((pixels + 0.5 >= low) & (pixels + 0.5 < high)).all(axis=1)
    columns = {"node": nodes, "ra": ra * u.deg, "dec": dec * u.deg}
    return QTable(columns | {"x": pixels[:, 0], "y": pixels[:, 1]})[inside]


def _disc(node: int, seed: int) -> tuple[float, float, float]:
    """Return the half-light radius and the own shear of the galaxy on a node."""
    size, shear, angle = np.random.default_rng([seed, node]).random(3)
    g = _ELLIPTICITY * math.sqrt(shear) * np.exp(2j * np.pi * angle)
    return _RADII[0] * (_RADII[1] / _RADII[0]) ** size, g.real, g.imag


class _Layer:
    """An image that is made when it is sliced. Its `recipe` goes into the provenance."""

    def __init__(self, exposure: Exposure, options: LayerOptions, key: str = "") -> None:
        self._exposure, self._options, self._key = exposure, options, key
        self.shape = exposure.shape
        self.recipe = as_plain(options)

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        picked = [np.arange(n)[part] for n, part in zip(self.shape, _pair(index), strict=True)]
        if not all(np.size(part) for part in picked):
            return np.zeros([size for part in picked for size in np.shape(part)], np.float32)
        rows, columns = (slice(int(part.min()), int(part.max()) + 1) for part in picked)
        image = self._draw((rows, columns)).astype(np.float32)
        return image[picked[0] - rows.start][..., picked[1] - columns.start]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)

    def _draw(self, box: Box) -> NDArray[Any]:
        raise NotImplementedError

    def _random(self, part: int) -> np.random.Generator:
        digest = hashlib.sha256(f"{type(self).__name__} {self._key}".encode()).digest()
        return np.random.default_rng([self._options.inject_seed, part, *digest[:16]])


def _pair(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index, slice(None))


class StarLayer(_Layer):
    """Stars of unit flux, drawn by GalSim through the exposure's own PSF."""

    #: Arcseconds beyond the PSF's stamp out to which a source is drawn
    _extent = 0.3

    #: Only the nodes that leave this remainder when divided by this number are drawn.
    subset = (0, 1)

    def _profile(self, node: int) -> Any:
        return None

    def _draw(self, box: Box) -> NDArray[Any]:
        from .drawing import Source, draw, response

        exposure = self._exposure
        sky = exposure._sky
        radius = math.ceil(central_stamp(exposure).radius + self._extent / sky.pixel_scale)
        nodes = _nodes(sky, grow(box, radius), self._options.inject_order)
        nodes = nodes[nodes["node"] % self.subset[1] == self.subset[0]]
        places = zip(nodes["node"], nodes["ra"].value, nodes["dec"].value, strict=True)
        return draw(
            exposure.wcs,
            self.shape,
            [Source(ra, dec, 1.0, self._profile(node)) for node, ra, dec in places],
            lambda x, y: response(stamp_at(exposure, x, y)),
            radius=radius,
            box=box,
            per_area=not exposure.flux_per_pixel,
        )


class _GalaxyLayer(StarLayer):
    _extent = 10 * _RADII[1]

    def _profile(self, node: int) -> Any:
        import galsim

        radius, g1, g2 = _disc(node, self._options.inject_seed)
        disc = galsim.Exponential(half_light_radius=radius).shear(g1=g1, g2=g2)
        return disc.shear(g1=self._options.inject_shear[0], g2=self._options.inject_shear[1])


class _WhiteNoise(_Layer):
    def _draw(self, box: Box) -> NDArray[Any]:
        strips = range(box[0].start // _STRIP, (box[0].stop - 1) // _STRIP + 1)
        image = np.concatenate(
            [self._random(n).standard_normal((_STRIP, self.shape[1]))[:, box[1]] for n in strips]
        )
        return image[box[0].start % _STRIP :][: box_shape(box)[0]]


class _PinkNoise(_Layer):
    """Each amplifier reads its columns row by row, and every other one reads them backwards."""

    def _draw(self, box: Box) -> NDArray[Any]:
        border = WFI_BORDER if self.shape[1] == WFI_SIZE else 0
        count = self.shape[0] * _CHANNEL
        size = scipy.fft.next_fast_len(2 * count, real=True)  # so that the end is not the start
        amplitudes = np.r_[0, np.arange(1, size // 2 + 1) ** -0.5 / 2]
        image = np.empty(box_shape(box))
        first, last = ((column + border) // _CHANNEL for column in (box[1].start, box[1].stop - 1))
        for channel in range(first, last + 1):
            modes = self._random(channel).standard_normal(2 * len(amplitudes)).view(complex)
            series = scipy.fft.irfft(modes * amplitudes, size, norm="forward")[:count]
            start = channel * _CHANNEL - border
            own = slice(0, self.shape[0]), slice(start, start + _CHANNEL)
            shared = intersect(own, box)
            strip = series.reshape(-1, _CHANNEL)[:, :: -1 if channel % 2 else 1]
            image[within(shared, box)] = strip[within(shared, own)]
        return image
