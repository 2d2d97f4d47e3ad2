"""Deep fields with sky levels, tilts and stripes, which are quick to draw on whole detectors.

The PSF and the faint galaxies are sums of Gaussians. Values are in MJy/sr, and places are in
arcseconds to the west and the north.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from scipy.interpolate import RectBivariateSpline

from effortless_roman import Exposure, PSFStamp
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.survey_field import (
    DEC,
    ELECTRON,
    RA,
    READ_NOISE,
    SKY,
    flux_of,
    stripes,
)

#: The share of the light and the sigma of each Gaussian: in pixels for the PSF, which holds the
#: pixel, and in half-light radii for a galaxy
PSF = np.array([(0.8, 0.68), (0.15, 1.5), (0.05, 4.0)])
DISC = np.array([(0.15, 0.3), (0.45, 0.72), (0.4, 1.45)])
PIXEL = 0.108
#: The noise of a pixel of sky
NOISE = np.sqrt(SKY * ELECTRON + (READ_NOISE * ELECTRON) ** 2)


@functools.cache
def psf():
    squares = np.square(np.indices((161, 161)) / 4 - 20).sum(axis=0)
    samples = sum(share * np.exp(-squares / 2 / sigma**2) / sigma**2 for share, sigma in PSF)
    return PSFStamp(samples / samples.sum(), 4, pixel_response="exact")


def places_of(wcs, x, y):
    ra, dec = wcs(x, y, with_bounding_box=False)
    return np.array([(RA - ra) * np.cos(np.radians(DEC)), dec - DEC]) * 3600


def angles_of(west, north):
    return RA - west / 3600 / np.cos(np.radians(DEC)), DEC + north / 3600


def all_places(wcs, shape):
    """The place of every pixel, as two images."""
    y, x = (np.linspace(0, size - 1, 12) for size in shape)
    nodes = places_of(wcs, *np.meshgrid(x, y))
    return [RectBivariateSpline(y, x, each)(*map(np.arange, shape)) for each in nodes]


def deep_field(width, seed=0):
    """Rows of west, north, flux and half-light radius, for the sources in a square.

    There are 170 galaxies of AB 20 to 27 in a square arcminute, and 6 stars of AB 17 to 24.
    """
    rng, area = np.random.default_rng(seed), (width / 60) ** 2
    galaxies = np.maximum(27 - rng.exponential(1.3, round(170 * area)), 20)
    radii = 0.2 * 10 ** (0.11 * (25 - galaxies) + rng.normal(0, 0.12, len(galaxies)))
    stars = rng.uniform(17, 24, round(6 * area))
    fluxes, radii = flux_of(np.r_[galaxies, stars]), np.r_[radii, 0 * stars]
    return np.c_[rng.uniform(-width / 2, width / 2, (len(fluxes), 2)), fluxes, radii]


def draw(sources, wcs, shape, diffuse=None):
    """The light of some sources, and of a smooth function of the place, in an exposure."""
    image = np.zeros(shape) if diffuse is None else diffuse(*all_places(wcs, shape))
    pixels = np.tile(np.array(shape[::-1]) / 2, (len(sources), 1))
    for _ in range(4):
        here, right, above = (places_of(wcs, *(pixels + s).T).T for s in ((0, 0), (1, 0), (0, 1)))
        to_pixels = np.linalg.inv(np.stack([right - here, above - here], axis=-1))
        pixels += (to_pixels @ (sources[:, :2] - here)[..., None])[..., 0]
        pixels = np.clip(pixels, -200, max(shape) + 200)
    for (x, y), matrix, (*_, flux, radius) in zip(pixels, to_pixels, sources, strict=True):
        half = int(16 + 5.5 * radius / PIXEL)
        rows, columns = (
            np.arange(max(round(at) - half, 0), min(round(at) + half + 1, size))
            for at, size in zip((y, x), shape, strict=True)
        )
        if rows.size and columns.size:
            shares = np.outer(PSF[:, 0], DISC[:, 0]).ravel() * flux * abs(np.linalg.det(matrix))
            own = np.multiply.outer((radius * DISC[:, 1]) ** 2, matrix @ matrix.T)
            both = (np.multiply.outer(PSF[:, 1] ** 2, np.eye(2))[:, None] + own).reshape(-1, 2, 2)
            (xx, xy), (_, yy) = np.linalg.inv(both).transpose(1, 2, 0)[..., None, None]
            u, v = columns - x, rows[:, None] - y
            profiles = np.exp(-(xx * u**2 + yy * v**2) / 2 - xy * u * v)
            heights = shares / (2 * np.pi * np.sqrt(np.linalg.det(both)))
            image[np.ix_(rows, columns)] += np.tensordot(heights, profiles, 1)
    return image


def big_galaxy(west, north):
    """A disc of AB 16 with nine tenths of its light in a circle 20 arcseconds across."""
    length = 10 / 3.89
    radius = np.hypot(np.hypot(west, north), 0.5)
    return flux_of(16) / (2 * np.pi * length**2) * np.exp(-radius / length)


def nebula(electrons, width, seed=0):
    """A function of the place, with a power spectrum of k**-3 down to 2 arcseconds and some rms."""
    k = np.hypot(*np.meshgrid(*[scipy.fft.fftfreq(side := round(2 * width), 1.0)] * 2))
    modes = scipy.fft.fft2(np.random.default_rng(seed).normal(size=k.shape))
    field = scipy.fft.ifft2(modes * np.maximum(k, 2 / side) ** -1.5 * np.exp(-9 * k**2)).real
    field = (field - field.min()) * electrons * ELECTRON / field.std()
    return lambda west, north: scipy.ndimage.map_coordinates(
        field, [north + side / 2, west + side / 2], mode="grid-wrap"
    )


class Visit(NamedTuple):
    """Some exposures of one sky, with the parts that make up their pixels."""

    wcss: list
    lights: list
    #: The sky and the sources, with noise
    pixels: list
    masks: list

    @classmethod
    def of(cls, side, rolls=(25, 25, 25, 192, 192, 192), diffuse=None, sources=None, seed=0):
        """Take square exposures, with dithers of a quarter of their side."""
        rng, shape, step = np.random.default_rng(seed), (side, side), side * PIXEL / 4
        turns = 2 * np.pi * 0.382 * np.arange(len(rolls))
        centers = step * 0.55 * np.c_[np.cos(turns), np.sin(turns)] * (len(rolls) > 1)
        wcss = [
            wfi_like_wcs(*angles_of(*center), shape, roll=roll)
            for center, roll in zip(centers, rolls, strict=True)
        ]
        sources = deep_field(7 * step, seed) if sources is None else sources
        lights = [draw(sources, wcs, shape, diffuse).astype(np.float32) for wcs in wcss]
        pixels = [
            each + SKY + np.sqrt(NOISE**2 + each * ELECTRON) * rng.standard_normal(shape, "f4")
            for each in lights
        ]
        return cls(wcss, lights, pixels, [rng.random(shape, "f4") < 0.017 for _ in wcss])

    def planes(self, apart=0.15, tilt=0.01, seed=1):
        """Levels that span a share of the sky, about zero, and tilts of a share over each frame."""
        rng, (ny, nx) = np.random.default_rng(seed), self.lights[0].shape
        levels = rng.permutation(np.linspace(-apart / 2, apart / 2, len(self.wcss)))
        y, x = np.linspace(-0.5, 0.5, ny)[:, None], np.linspace(-0.5, 0.5, nx)
        return [
            SKY * (level + tilt * (np.cos(turn) * x + np.sin(turn) * y))
            for level, turn in zip(levels, rng.uniform(0, 2 * np.pi, len(levels)), strict=True)
        ]

    def stripes(self, electrons=3.0, seed=2):
        rng = np.random.default_rng(seed)
        return [stripes(light.shape, electrons, rng) for light in self.lights]

    def exposures(self, *faults):
        """Return the exposures, with some lists of images added."""
        return [
            Exposure(
                (pixels + sum(added)).astype(np.float32),
                wcs,
                psf(),
                mask=mask,
                variance={
                    "var_poisson": (light + SKY) * ELECTRON,
                    "var_rnoise": np.broadcast_to((READ_NOISE * ELECTRON) ** 2, light.shape),
                },
                unit="MJy/sr",
                band="F158",
                name=f"exposure {number}",
                meta={"detector": "WFI01"},
            )
            for number, (wcs, light, pixels, mask, *added) in enumerate(
                zip(*self, *faults, strict=True)
            )
        ]


def stripe_power(image, width=None):
    """The variance of the means of rows, or of their parts of some width, about a plane."""
    parts = [image] if width is None else np.split(image, range(124, image.shape[1], width), 1)
    means = np.transpose([part.mean(axis=1, dtype=float) for part in parts])
    terms = np.c_[np.ones(means.size), np.indices(means.shape).reshape(2, -1).T]
    return np.var(means.ravel() - terms @ np.linalg.lstsq(terms, means.ravel())[0])
