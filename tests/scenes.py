"""Simulated exposures and their truth. All of it is drawn by GalSim or is a closed form."""

import functools
import os
from pathlib import Path

import galsim
import numpy as np
import pytest
import scipy.signal
from astropy.io import fits
from astropy.table import Table
from galsim_drawing import ACCURATE, draw, response

from effortless_roman import Exposure, OutputGrid, PSFStamp, read_psf
from effortless_roman._simulate.drawing import Source, place
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

RA, DEC = 9.55, -44.1
FWHM = {"F106": 0.220, "F129": 0.231, "F158": 0.242, "F184": 0.253}
HALF_PIXEL_SQUARE = ((0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5))


def shared(name):
    """Return a file of the external test data, or skip."""
    folder = os.environ.get("EFFORTLESS_TEST_DATA")
    if not folder:
        pytest.skip("EFFORTLESS_TEST_DATA is not set")
    return Path(folder) / name


def real_mask():
    return fits.getdata(shared("masks/nircam_badpix.fits.gz"))


def lopsided(width=1.0):
    """A PSF in pixels that no flip, transposition or shift leaves alone."""
    core = galsim.Gaussian(sigma=0.42 * width, flux=0.75).shear(g1=0.08, g2=0.05)
    blob = galsim.Gaussian(sigma=0.8 * width, flux=0.25).shift(0.6, -0.3)
    return galsim.Add(core, blob, gsparams=ACCURATE)


def sampled(profile, oversample=4, size=65):
    return profile.drawImage(
        nx=size, ny=size, scale=1 / oversample, method="no_pixel", dtype=float
    ).array


def pixelated(profile):
    return galsim.Convolve(profile, galsim.Pixel(1))


@functools.cache
def simple_psf():
    return PSFStamp(sampled(lopsided()), 4)


@functools.cache
def roman_psf(band, diffusion=0.29):
    """The central 32 pixels of GalSim's Roman PSF, made to sum to 1 so that they are all of it."""
    data = read_psf("galsim", detector=7, band=band).at(2043.5, 2043.5).data[32:-32, 32:-32]
    return PSFStamp(data / data.sum(), 4, diffusion=diffusion)


def offset(west, north, flux=1.0, profile=None):
    """A source so many arcseconds from the field's centre."""
    return Source(RA - west / 3600 / np.cos(np.radians(DEC)), DEC + north / 3600, flux, profile)


def observe(
    sources,
    stamp=None,
    *,
    size=96,
    dithers=((0, 0),),
    roll=25,
    corner=None,
    mirrored=False,
    truth=None,
    per_area=True,
    **keywords,
):
    """Return dithered exposures. `truth` is the real response if it is not the stamp's."""
    if stamp is None:
        stamp, truth = simple_psf(), truth or pixelated(lopsided())
    truth = truth or response(stamp)
    shape, middle = (size, size), (size - 1) / 2
    exposures = []
    for dx, dy, *turn in dithers:
        where = {"roll": roll + sum(turn), "corner": corner, "mirrored": mirrored}
        wcs = wfi_like_wcs(
            *wfi_like_wcs(RA, DEC, shape, **where)(
                middle + dx, middle + dy, with_bounding_box=False
            ),
            shape,
            **where,
        )
        image = draw(wcs, shape, sources, lambda x, y: truth, radius=24, per_area=per_area)
        exposures.append(Exposure(image, wcs, stamp, **keywords))
    return exposures


def grid_of(size=128, scale=0.0390625, **keywords):
    return OutputGrid.centered(RA, DEC, shape=(size, size), pixel_scale=scale, **keywords)


def true_image(grid, sources, target):
    """The sky convolved with a Gaussian of some FWHM or with a profile, on a north-up grid."""
    if not isinstance(target, galsim.GSObject):
        target = galsim.Gaussian(fwhm=target, gsparams=ACCURATE)
    in_pixels = target.dilate(1 / grid.pixel_scale)
    return draw(
        grid.wcs, grid.shape, sources, lambda x, y: in_pixels, radius=round(2.5 / grid.pixel_scale)
    )


def leakage(image, truth):
    return np.nansum((image - truth) ** 2) / np.sum(truth[np.isfinite(image)] ** 2)


def moments(image, grid, source, half=14):
    """Return HSM's measurement of a source, and its offset in pixels from where it should be."""
    x, y = place(grid.wcs, grid.shape, source.ra, source.dec)[0][0]
    i, j = round(x) - half, round(y) - half
    stamp = np.array(image[j : j + 2 * half + 1, i : i + 2 * half + 1], float)
    found = galsim.Image(stamp, xmin=i, ymin=j).FindAdaptiveMom(precision=1e-8)
    return found, np.hypot(found.moments_centroid.x - x, found.moments_centroid.y - y)


def star_model(number=1, dither=(0, 0), size=64, flux=10.0, **keywords):
    """A noise-free Level-2 model of one star on a sky of 0.2 MJy/sr, through `simple_psf`."""
    (exposure,) = observe([offset(0, 0, flux)], size=size, dithers=[dither])
    return level2_model(exposure.data + 0.2, exposure.wcs, number=number, **keywords)


def write_psf(path, profile=None, **cards):
    header = {"INSTRUME": "WFI", "DETECTOR": "SCA01", "FILTER": "F158", "DET_SAMP": 4} | cards
    fits.writeto(
        path, sampled(profile or lopsided()), fits.Header({k: v for k, v in header.items() if v})
    )
    return path


def six_dithers(seed=1):
    rng = np.random.default_rng(seed)
    return [(*rng.uniform(-4, 4, 2), roll) for roll in (0, 0, 0, 37, 37, 37)]


def galaxies(shear=0.0, count=5, spacing=1.6):
    """Compact galaxies in pairs at right angles, so that their own shapes cancel."""
    rng = np.random.default_rng(2)
    sources = []
    for n, node in enumerate(np.ndindex(count, count)):
        if n % 2 == 0:
            disc = galsim.Gaussian(sigma=rng.uniform(0.03, 0.08)).shear(
                g=0.25, beta=rng.uniform(0, 180) * galsim.degrees
            )
        profile = disc.rotate(90 * (n % 2) * galsim.degrees).shear(g1=shear)
        place = spacing * (np.array(node) - (count - 1) / 2) + rng.uniform(-0.1, 0.1, 2)
        sources.append(offset(*place, 1, None if n % 6 > 3 else profile))
    return sources


def masked(exposures, kind="random", **keywords):
    rng = np.random.default_rng(3)
    result = []
    for n, e in enumerate(exposures):
        mask = rng.random(e.shape) < 0.03
        if kind == "real":
            mask = real_mask()[200 * n + 50 :, 300:][: e.shape[0], : e.shape[1]] != 0
        result.append(
            Exposure(np.where(mask, np.nan, e.data), e.wcs, e.psf, band=e.band, **keywords)
        )
    return result


def catalog(sources, blur=0.1):
    """Guesses that are `blur` arcseconds off along each axis."""
    places = np.array([source[:2] for source in sources])
    places += np.random.default_rng(0).uniform(-blur, blur, places.shape) / 3600
    return Table(places, names=("ra", "dec"))


def lattice(count, spacing, seed=0):
    """Return (west, north) in arcseconds of count x count places, each moved a little at random."""
    steps = (np.arange(count) - (count - 1) / 2) * spacing
    places = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return places + np.random.default_rng(seed).uniform(-0.1, 0.1, places.shape)


def many_sources(blank, places, half_light_radius=0.0, side=40):
    """Draw round exponential discs of unit flux, or stars, far faster than GalSim would.

    Each is the closed form of its transform, times GalSim's transform of the exposure's PSF.
    """
    k = np.arange(-3 * side // 2, 3 * side // 2) / side
    psf = _transform(blank.psf, side)
    sources = [offset(*each) for each in places]
    pixels, jacobians = place(blank.wcs, blank.shape, *np.array([s[:2] for s in sources]).T)
    image = np.zeros(np.add(blank.shape, 4 * side))
    for (x, y), jacobian in zip(pixels, jacobians, strict=True):
        i, j = round(x) - side // 2, round(y) - side // 2
        if not (-side < i < blank.shape[1] and -side < j < blank.shape[0]):
            continue
        spectrum = psf * np.outer(*(np.exp(-2j * np.pi * k * s) for s in (y - j, x - i)))
        if half_light_radius:
            (a, b), (c, d) = np.linalg.inv(jacobian).T * 2 * np.pi * half_light_radius / 1.678347
            base = 1 + (a * k + b * k[:, None]) ** 2 + (c * k + d * k[:, None]) ** 2
            spectrum /= base * np.sqrt(base)
        folded = np.fft.ifftshift(spectrum.reshape(3, side, 3, side).sum(axis=(0, 2)))
        stamp = np.fft.ifft2(folded).real / abs(np.linalg.det(jacobian))
        image[j + 2 * side : j + 3 * side, i + 2 * side : i + 3 * side] += stamp
    return image[2 * side : -2 * side, 2 * side : -2 * side]


@functools.cache
def _transform(stamp, side):
    return response(stamp).drawKImage(nx=3 * side, ny=3 * side, scale=2 * np.pi / side).array


def bad_pixels(kind, shape, number):
    """Return exposure `number`'s mask: a share of pixels at random, or "real" for a detector's."""
    if kind == "real":
        return real_mask()[200 * number + 50 :, 300:][: shape[0], : shape[1]] != 0
    return np.random.default_rng([3, number]).random(shape) < kind


def depth(stars, noises, centers, scale, exposures):
    """Return a faint star's S/N in an image, over that of fitting it to the exposures' good pixels.

    `stars` is the image of the unit stars in `exposures`, which lie at pixels `centers`, and
    `noises` are images of white noise of unit variance. The filter is the best round one.
    """
    side = len(stars)
    k = np.fft.fftfreq(side)
    rings = (np.hypot(k, k[:, None]) / scale / 0.1).astype(int).ravel()

    def in_rings(spectrum):
        return np.bincount(rings, spectrum.ravel()) / np.maximum(np.bincount(rings), 1)

    taper = np.outer(*[scipy.signal.windows.tukey(side, 0.2)] * 2)
    power = in_rings(np.mean([abs(np.fft.fft2(taper * n)) ** 2 for n in noises], axis=0))
    across, up = (np.exp(2j * np.pi * np.outer(k, c)) for c in centers.T)
    comb = up @ across.T
    star = in_rings((np.fft.fft2(stars) * comb).real) / in_rings(abs(comb) ** 2)
    squares = (np.bincount(rings) * star**2 / power * (taper**2).sum())[
        :70
    ]  # to 7 cycles an arcsecond
    best = sum((e.data[~e.mask].astype(float) ** 2).sum() for e in exposures) / len(centers)
    return np.sqrt(squares.sum() / side**2 / best)
