"""The geometry of the joint coadd: its tiles and their fine grids.

A tile is a box of the output that is solved on its own, from the pixels in it and in a *halo*
around it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Floats,
    InputError,
    SkyMap,
    central_stamp,
    sky_of,
    stamp_transfer,
)
from ..kernels import REACH, disc_fft
from ..plan import Plan
from ..weights import WeightField
from .sky_patch import KERNEL_SUM, Singles, SkyPatch, gather
from .smooth_map import SmoothMap

#: Input pixels of empty sky between the data and the side of a periodic patch, at least
_GAP = 4
#: The least width of the halo in input pixels. It is as wide as the PSF or the target reaches.
_LEAST_HALO = 24
#: The sky is solved for out to where the PSF's transform falls below this, or to the limit
#: in cycles per pixel.
_FAINTEST, _BAND_LIMIT = 5e-4, 1.2
_NOT_SMOOTH = (
    "combine='joint' needs an output WCS that is defined and smooth over the whole grid and a few "
    "arcseconds around it; give another grid"
)


@dataclass(frozen=True)
class Layout:
    """What all tiles share, in arcseconds: the finest input pixel, the halo, band and lags."""

    pixel: float
    halo: float
    band: float
    lags: Floats
    #: Frequencies from 0 to the band, and the PSFs' mean power in rings about them
    rings: Floats
    power: Floats

    @property
    def step(self) -> float:
        """The spacing of the fine grid."""
        return min(1 / (2.02 * self.band), self.pixel / 2.2)


def choose_layout(plan: Plan, fields: list[WeightField]) -> Layout:
    """Return the layout that serves every exposure."""
    scales = np.array([sky_of(field.exposure).pixel_scale for field in fields])
    k = np.arange(-60, 61) / 60 * _BAND_LIMIT
    radius = np.hypot(k, k[:, None]).ravel()
    ring = np.rint(radius / (k[1] - k[0])).astype(int)
    radii, bands, profiles = [], [], []
    for field in fields:
        stamp = central_stamp(field.exposure)
        psf = abs(stamp_transfer(stamp, k, k, np.float32)).ravel()
        radii.append(stamp.radius)
        bands.append(min(radius[psf > _FAINTEST].max() + 0.02, _BAND_LIMIT))
        profiles.append((np.bincount(ring, psf**2) / np.bincount(ring))[:61] / psf.max() ** 2)
    band = float(max(bands / scales))
    rings = np.linspace(0, band, 61)
    power = [np.interp(rings * s, k[60:], each) for s, each in zip(scales, profiles, strict=True)]
    halo = max(plan.target.radius, *(np.maximum(radii, _LEAST_HALO) * scales))
    lags = plan.correlation_lags(scales.max())
    return Layout(float(scales.min()), float(halo), band, lags, rings, np.mean(power, axis=0))


def surroundings(output: SkyMap, box: Box, margin: float) -> Floats:
    """Return unit vectors (9, 9, 3) over a box of output with a margin in arcseconds."""
    extra = margin / output.pixel_scale
    y, x = (np.linspace(s.start - extra, s.stop - 1 + extra, 9) for s in box)
    vectors = output.vectors(x, y[:, None])
    if not np.isfinite(vectors).all():
        raise InputError(_NOT_SMOOTH)
    return vectors


class Tile:
    """One box of the output, and the fine grid that holds it with its halo."""

    def __init__(
        self, output: SkyMap, layout: Layout, box: Box, patches: Callable[..., SkyPatch] = SkyPatch
    ) -> None:
        self.layout, self.box = layout, box
        self.around = surroundings(output, box, layout.halo)
        center = self.around[4, 4]
        axes = output.axes - np.outer(center, center @ output.axes)
        left, _, right = np.linalg.svd(axes, full_matrices=False)
        self.axes = left @ right
        self._directions = np.vstack([self.axes.T * (ARCSEC_PER_RADIAN / layout.step), center])
        across, up, depth = self._directions @ self.around.reshape(-1, 3).T
        #: Fine samples from the middle out to which the data are taken, along x and along y
        self.half = abs(np.array([across, up]) / depth).max(axis=1)
        gap = max(_GAP * layout.pixel / layout.step, REACH + 2)
        nx, ny = (disc_fft.fast_length(2 * (half + gap)) for half in self.half)
        self.patch = patches((ny, nx), layout.step, layout.band)
        self.middle = np.array(self.patch.shape[::-1]) // 2
        #: Where the output pixels lie on the fine grid
        self.x, self.y = self.place_box(SmoothMap(output, box), box)
        for places, half, middle in zip((self.x, self.y), self.half, self.middle, strict=True):
            if not (abs(places - middle) <= half).all():
                raise InputError(_NOT_SMOOTH)

    def place_box(self, sky: SmoothMap, box: Box) -> Floats:
        """Return the fine-grid x and y of an image's pixels."""
        components = sky.components(box, self._directions)
        places = components[:2] / components[2]
        places += self.middle[:, None, None]
        return places

    def at_output(self, fine: Singles) -> Singles:
        """Return a fine grid at the output pixels, smoothed by the kernel."""
        values = gather(fine, self.x.ravel(), self.y.ravel()).reshape(self.x.shape)
        values *= np.float32(1 / KERNEL_SUM)
        return values

    def positive(self, logarithm: Singles) -> Singles:
        """Return a positive map at the output pixels from its logarithm, without smoothing it."""
        patch = self.patch
        sharp = patch.image(patch.spectrum(logarithm), patch.sharpen * np.float32(KERNEL_SUM))
        return np.exp(self.at_output(sharp))

    def smooth(self, image: Floats, sigma: float) -> Singles:
        """Return a fine grid smoothed by a Gaussian whose sigma is in input pixels."""
        patch = self.patch
        return patch.image(patch.spectrum(image), patch.blur(sigma * self.layout.pixel))
