"""Exposures like those from flight, whose PSF and WCS are not quite what they claim to be.

The optics are GalSim's. All else is a closed form in Fourier space, and none is the package's.
"""

import functools
from dataclasses import dataclass, replace

import galsim
import galsim.roman
import numpy as np
import scipy.signal
from scenes import DEC, RA, moments, offset, true_image

from effortless_roman import Exposure, OutputGrid, PSFStamp, Settings, reconstruct
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._stages import Context, StageOptions, run_stages
from effortless_roman._stages.psf_fit.solution import fit_correction, hold_out
from effortless_roman._stages.star_selection import StarSelection, selected_stars
from effortless_roman._stages.stars import isolated_stars

WAVELENGTH = {"F106": 1060.0, "F158": 1580.0, "F184": 1840.0}
#: Electrons from a source of AB 0 in 140 s, and the sky's and the readout's in a pixel
ZEROPOINT, SKY, READ_NOISE = 140 * 10 ** (0.4 * 26.4), 60.0, 9.0
DIFFUSION = 0.29
#: Arcseconds per pixel of the outputs
SCALE = 0.055
#: Each source is drawn on this many pixels, from frequencies up to 1.5 cycles per pixel.
SIDE = 48
K = np.arange(-3 * SIDE // 2, 3 * SIDE // 2) / SIDE


@functools.cache
def optics(band, defocus=0.0):
    """GalSim's Roman PSF in pixels, with so many nanometres rms of further defocus."""
    aberrations = [0, 0, 0, 0, defocus / 1293]
    psf = galsim.roman.getPSF(
        7, None, wavelength=WAVELENGTH[band], pupil_bin=8, extra_aberrations=aberrations
    )
    return psf.dilate(1 / 0.11)


@functools.cache
def _optical_transform(band, defocus):
    image = optics(band, defocus).drawKImage(nx=len(K), ny=len(K), scale=2 * np.pi / SIDE).array
    cutoff = 2.36 / (WAVELENGTH[band] * 1e-9) * np.radians(0.11 / 3600)
    return image * (np.hypot(K, K[:, None]) < cutoff)  # GalSim leaves ghosts beyond the pupil.


@functools.cache
def model_psf(band):
    """The PSF that the exposures claim to have: in focus, and with charge diffusion."""
    padded = np.pad(_optical_transform(band, 0.0), SIDE // 2)
    samples = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(padded))).real[1:, 1:]
    return PSFStamp(samples / samples.sum(), 4, diffusion=DIFFUSION)


@dataclass(frozen=True)
class Flaws:
    """How an exposure differs from its claims."""

    #: The sigma of a further blur in pixels, and that blur's ellipticity as e1 + i e2
    blur: float = 0.0
    ellipticity: complex = 0j
    #: By what share the blur's sigma grows from the first corner to the last
    gradient: float = 0.0
    defocus: float = 0.0
    #: The length and direction of a trail, as x + i y in pixels
    trail: complex = 0j
    #: Milliarcseconds to the east and north, and arcseconds of turn, that the WCS lacks
    east: float = 0.0
    north: float = 0.0
    rotation: float = 0.0

    def transform(self, band, x, y, size):
        """The true response's transform at a pixel, on the frequencies K."""
        sigma = self.blur * (1 + self.gradient * ((x + y) / size - 1) / 2)
        k = K + 1j * K[:, None]
        square = abs(k) ** 2 + (k**2 * np.conj(self.ellipticity)).real
        smear = np.exp(-2 * (np.pi * sigma) ** 2 * square) * np.sinc((k * np.conj(self.trail)).real)
        return _response(band, self.defocus) * smear


@functools.cache
def _response(band, defocus):
    line = np.sinc(K) * np.exp(-2 * (np.pi * DIFFUSION * K) ** 2)
    return _optical_transform(band, defocus) * np.outer(line, line)


def flight_flaws(count=6, seed=0, **changes):
    """A blur of about 0.4 pixel that makes stars 0.03 elliptical, defocus and 5 mas of shift."""
    rng = np.random.default_rng([7, seed])
    flaws = [
        Flaws(
            blur=rng.uniform(0.36, 0.44),
            ellipticity=0.14 * np.exp(1j * rng.normal(0.6, 0.7)),
            defocus=20.0 * (n % 2),
            east=rng.normal(0, 5),
            north=rng.normal(0, 5),
        )
        for n in range(count)
    ]
    return [replace(each, **changes) for each in flaws]


def stars(places, magnitudes):
    """Rows of arcseconds west and north, AB magnitude, half-light radius and shear."""
    return np.c_[places, np.broadcast_to(magnitudes, len(places)), np.zeros((len(places), 3))]


def galaxies(places, rng, brightest=19.5, radius=0.2):
    """Exponential discs of every size, shape and brightness."""
    count = len(places)
    magnitudes = brightest + 5 * rng.random(count) ** 0.5
    shears = rng.normal(0, 0.2, (count, 2)).clip(-0.5, 0.5)
    return np.c_[places, magnitudes, radius * rng.lognormal(0, 0.5, count).clip(0, 2.5), shears]


def scattered(count, radius, rng, apart=0.0):
    """Random places in a circle, in arcseconds."""
    places = np.empty((0, 2))
    while len(places) < count:
        new = rng.uniform(-radius, radius, 2)
        if np.hypot(*new) < radius and (np.hypot(*(places - new).T) >= apart).all():
            places = np.r_[places, [new]]
    return places


def star_field(seed=0, count=40, magnitude=18.5, radius=19.0, others=60):
    """Stars among galaxies, which may fall on them."""
    rng = np.random.default_rng([5, seed])
    points = stars(scattered(count, radius, rng, apart=2), magnitude)
    return np.r_[points, galaxies(scattered(others, radius, rng), rng)]


@dataclass(frozen=True)
class Shot:
    """One pointing, with its true WCS and the one that it claims."""

    band: str
    size: int
    flaws: Flaws
    true_wcs: object
    wcs: object
    number: int

    def electrons(self, sources):
        """The noise-free image of some sources."""
        image = np.zeros((self.size + 4 * SIDE,) * 2, np.float32)
        on_sky = np.array([offset(*row[:2])[:2] for row in sources])
        pixels, jacobians = place(self.true_wcs, (self.size,) * 2, *on_sky.T)
        for (x, y), jacobian, row in zip(pixels, jacobians, sources, strict=True):
            i, j = round(x) - SIDE // 2, round(y) - SIDE // 2
            if not (-SIDE < i < self.size and -SIDE < j < self.size):
                continue
            spectrum = self.transform(x, y) * np.outer(
                *(np.exp(-2j * np.pi * K * s) for s in (y - j, x - i))
            )
            if row[3]:
                spectrum *= disc(jacobian, *row[3:])
            folded = np.fft.ifftshift(spectrum.reshape(3, SIDE, 3, SIDE).sum(axis=(0, 2)))
            flux = ZEROPOINT * 10 ** (-0.4 * row[2]) * 0.108**2 / abs(np.linalg.det(jacobian))
            box = slice(j + 2 * SIDE, j + 3 * SIDE), slice(i + 2 * SIDE, i + 3 * SIDE)
            image[box] += flux * np.fft.ifft2(folded).real
        return image[2 * SIDE : -2 * SIDE, 2 * SIDE : -2 * SIDE]

    def transform(self, x, y):
        if not self.flaws.gradient:
            return self._uniform
        return self.flaws.transform(self.band, x, y, self.size)

    @functools.cached_property
    def _uniform(self):
        return self.flaws.transform(self.band, 0, 0, self.size)

    def expose(self, sources, bad=0.017, hits=1e-4, seed=0, extra=0.0, length=1.0, well=np.inf):
        """An exposure with noise, bad pixels and unflagged hits, in electrons per usual exposure.

        It has some `extra` light, lasts `length` times as long, and saturates at `well` electrons.
        """
        rng = np.random.default_rng([11, self.number, seed])
        mean = (np.maximum(self.electrons(sources) + extra, -SKY) + SKY) * length
        data = mean + rng.standard_normal(mean.shape, np.float32) * np.sqrt(mean + READ_NOISE**2)
        struck = rng.integers(data.size, size=rng.poisson(hits * data.size))
        data.flat[struck] += 10 ** rng.uniform(2, 4.5, len(struck))
        mask = rng.random(data.shape, np.float32) < bad
        mask |= mean > well
        data[mask] = 1e5
        variance = {
            "var_poisson": np.maximum(data, 0) / length**2,
            "var_rnoise": np.broadcast_to(np.float32((READ_NOISE / length) ** 2), data.shape),
        }
        keywords = {"band": self.band, "name": f"r{self.number}_cal.asdf", "variance": variance}
        return Exposure(data / length, self.wcs, model_psf(self.band), mask=mask, **keywords)


def disc(jacobian, half_light_radius, g1, g2, k=K):
    """The transform of an exponential disc, at some cycles per pixel along each axis."""
    shear = np.array([[1 + g1, g2], [g2, 1 - g1]]) / np.sqrt(1 - g1**2 - g2**2)
    (a, b), (c, d) = shear @ np.linalg.inv(jacobian).T * 2 * np.pi * half_light_radius / 1.678347
    base = 1 + (a * k + b * k[:, None]) ** 2 + (c * k + d * k[:, None]) ** 2
    return 1 / (base * np.sqrt(base))


def shots(band, flaws, size=384, rolls=(0, 0, 0, 37, 37, 37), dither=0.6, seed=0):
    """A pointing for each set of flaws."""
    rng, found = np.random.default_rng([13, seed]), []
    for number, (own, roll) in enumerate(zip(flaws, rolls, strict=False), 1):
        west, north = rng.uniform(-dither, dither, 2)
        true = wfi_like_wcs(*offset(west, north)[:2], (size, size), roll=25 + roll)
        claimed = offset(west + own.east / 1000, north - own.north / 1000)
        wcs = wfi_like_wcs(*claimed[:2], (size, size), roll=25 + roll - own.rotation / 3600)
        found.append(Shot(band, size, own, true, wcs, number))
    return found


def probes(center=(0, 0), count=7, spacing=1.9, seed=0):
    """A chequerboard of stars and round discs, each at its own subpixel phase, to measure."""
    nodes = np.array(list(np.ndindex(count, count)))
    jitter = np.random.default_rng([17, seed]).uniform(-0.11, 0.11, nodes.shape)
    sources = stars(center + spacing * (nodes - (count - 1) / 2) + jitter, 20.0)
    sources[nodes.sum(axis=1) % 2 == 0, 3] = 0.12
    return sources


def with_probes(exposures, pointings, sources):
    """The exposures, with their masks, PSFs and WCSs, showing only some noise-free sources."""
    return [
        Exposure(shot.electrons(sources), e.wcs, e.psf, mask=e.mask, band=e.band)
        for e, shot in zip(exposures, pointings, strict=True)
    ]


def probe_errors(exposures, sources, combine):
    """Reconstruct some probes, and return each one's dT/T, e1 and e2 by GalSim's HSM."""
    places = sources[:, :2]
    side = round((np.ptp(places, axis=0).max() + 2) / SCALE)
    center = offset(*(places.min(axis=0) + places.max(axis=0)) / 2)
    grid = OutputGrid.centered(*center[:2], shape=(side, side), pixel_scale=SCALE)
    result = reconstruct(exposures, grid, Settings(combine=combine, threads=1))
    errors = []
    for west, north, _, radius, *_ in sources:
        found = moments(result.data, grid, offset(west, north))[0]
        shape = found.observed_shape
        size = found.moments_sigma**2 / np.sqrt(1 - shape.e**2)
        errors.append((size / _true_size(result.settings.fwhm, radius) - 1, shape.e1, shape.e2))
    return np.array(errors)


@functools.cache
def _true_size(fwhm, radius):
    grid = OutputGrid.centered(RA, DEC, shape=(41, 41), pixel_scale=SCALE)
    source = offset(0, 0, 1, galsim.Exponential(half_light_radius=radius) if radius else None)
    return moments(true_image(grid, [source], fwhm), grid, source)[0].moments_sigma ** 2


def at_pixels(shot, x, y):
    """The places, in arcseconds west and north, of some of a pointing's pixels."""
    ra, dec = shot.true_wcs(x, y, with_bounding_box=False)
    return np.c_[(RA - ra) * 3600 * np.cos(np.radians(DEC)), (dec - DEC) * 3600]


def detector_field(shot, count=200, others=300, seed=0):
    """Stars of AB 18 to 22 among galaxies, all over a detector."""
    rng = np.random.default_rng([19, seed])
    places = at_pixels(shot, *rng.uniform(0, shot.size, (2, count + others)))
    return np.r_[stars(places[:count], rng.uniform(18, 22, count)), galaxies(places[count:], rng)]


def corner_probes(shot, count=5):
    """Probes in each corner of a detector."""
    ends = 12 * count + 12, shot.size - 12 * count - 13
    corners = at_pixels(shot, *np.array([(x, y) for y in ends for x in ends]).T)
    return [probes(corner, count, 1.6, seed) for seed, corner in enumerate(corners)]


def psf_stars(exposure, catalog=None):
    """The (x, y) of the stars that agree with an exposure's PSF fit, and which were held out."""
    context = Context(StageOptions(stars=catalog))
    (searched,) = run_stages([exposure], context, stages=[StarSelection()])
    found = isolated_stars(exposure, context.responses, selected_stars(searched))
    _, agree = fit_correction(exposure, found)
    return np.c_[found.fits.x, found.fits.y][agree], hold_out(len(agree))[agree]


def crowded_light(shot, sources):
    """The noise-free image of very many stars, by a convolution on eighths of a pixel."""
    up, border = 8, SIDE // 2
    side = (shot.size + 2 * border) * up
    ra, dec = np.transpose([offset(*row[:2])[:2] for row in sources])
    pixels = (place(shot.true_wcs, (shot.size,) * 2, ra, dec)[0] + border) * up
    on = ((pixels > 0) & (pixels < side - 1)).all(axis=1)
    (i, j), (u, v) = (part.T for part in np.divmod(pixels[on], 1))
    fine, fluxes = np.zeros((side, side), np.float32), ZEROPOINT * 10 ** (-0.4 * sources[on, 2])
    for a, b in np.ndindex(2, 2):
        np.add.at(
            fine, (j.astype(int) + b, i.astype(int) + a), fluxes * abs((1 - a - u) * (1 - b - v))
        )
    spread = np.sinc(K / up) ** 2  # which sharing a star between four samples has added
    padded = np.pad(shot.transform(0, 0) / np.outer(spread, spread), (up - 3) * border)
    psf = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(padded))).real[1:, 1:] * up**2
    inner = slice(border * up, -border * up, up)
    return scipy.signal.oaconvolve(fine, psf.astype(np.float32), "same")[inner, inner]


def crowded_field(band, density, size, magnitudes=(15, 25), count=4):
    """Pointings that are off by 0.3", and their exposures of so many stars to the pixel.

    Each magnitude has twice the stars of the one before, as in the Galaxy's bulge.
    """
    rng, reach = np.random.default_rng(0), 0.75 * size * 0.108
    number = round(density * (2 * reach / 0.108) ** 2)
    own = np.log2(rng.uniform(*np.exp2(magnitudes), number))
    sources = stars(rng.uniform(-reach, reach, (number, 2)), own)
    flaws = [Flaws(east=rng.normal(0, 300), north=rng.normal(0, 300)) for _ in range(count)]
    pointings, nothing = shots(band, flaws, size), stars([(0, 0)], 99)
    return pointings, [
        s.expose(nothing, 0.01, extra=crowded_light(s, sources), well=1e5) for s in pointings
    ]
