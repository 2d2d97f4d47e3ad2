"""Skies in several filters, whose sources each have the PSF of their own spectrum.

The PSFs are drawn by GalSim's chromatic objects. The galaxies' profiles are closed forms.
"""

import functools
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import astropy.units as u
import flight
import galsim
import galsim.roman
import numpy as np
import scipy.fft
from scenes import offset

from effortless_roman import Exposure, PSFStamp
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

NAMES = {"F106": "Y106", "F129": "J129", "F146": "W146", "F158": "H158", "F184": "F184"}
DETECTOR = 7
#: MJy/sr for each electron in a pixel
BRIGHTNESS = (3631 * u.Jy / flight.ZEROPOINT / (0.108 * u.arcsec) ** 2).to_value("MJy/sr")
#: The pixels along the side of a galaxy's stamp, and of a star's
GALAXY_SIDE, STAR_SIDE = 48, 192


@functools.cache
def bandpass(band):
    return galsim.roman.getBandpass(NAMES[band])


@functools.cache
def spectrum(name):
    """A power of wavelength in f_nu, a galaxy's (type, redshift), or the file of a Pickles star."""
    if isinstance(name, tuple):
        return galsim.SED(f"CWW_{name[0]}_ext.sed", "A", "flambda").atRedshift(name[1])
    if isinstance(name, os.PathLike):
        table = galsim.LookupTable(*np.loadtxt(name)[:, :2].T, interpolant="linear")
        return galsim.SED(table, "A", "flambda")
    waves = np.geomspace(700, 2300, 200)
    return galsim.SED(galsim.LookupTable(waves, waves**name, interpolant="linear"), "nm", "fnu")


@functools.cache
def color(name, band):
    """The AB magnitude in a filter less that in F129."""
    own, reference = (spectrum(name).calculateMagnitude(bandpass(b)) for b in (band, "F129"))
    return own - reference


@functools.cache
def _chromatic_psf(band, pupil_bin):
    count = 15 if band == "F146" else 7
    return galsim.roman.getPSF(DETECTOR, NAMES[band], pupil_bin=pupil_bin, n_waves=count)


def frequencies(side, oversample=2):
    """Cycles per pixel. Above 1, the pixel and the diffusion leave 1e-4 of the light or less."""
    return scipy.fft.fftfreq(oversample * side, 1 / oversample)


@functools.lru_cache(maxsize=400)
def optics(name, band, side, pupil_bin=8, scale=1.0):
    """The transform of the optical PSF of a spectrum, whose stamp has so many pixels a side."""
    point = galsim.DeltaFunction() * spectrum(name).withFlux(1, bandpass(band))
    star = galsim.Convolve(point, _chromatic_psf(band, pupil_bin))
    keywords = {
        "nx": 4 * side + 1,
        "ny": 4 * side + 1,
        "scale": 0.11 / 4 / scale,
        "method": "no_pixel",
    }
    samples = star.drawImage(bandpass(band), **keywords).array[:-1, :-1]
    k = frequencies(side, 4)
    cutoff = 2.36 / (bandpass(band).blue_limit * 1e-9) * np.radians(0.11 / 3600) / scale
    # GalSim leaves ghosts beyond the pupil.
    return scipy.fft.fft2(scipy.fft.ifftshift(samples)) * (np.hypot(k, k[:, None]) < cutoff)


def stamp(name, band, side=GALAXY_SIDE, scale=1.0, pupil_bin=8):
    """The PSF of a spectrum as a user would give it. `scale` magnifies it."""
    samples = scipy.fft.fftshift(scipy.fft.ifft2(optics(name, band, side, pupil_bin, scale)).real)[
        1:, 1:
    ]
    return PSFStamp(samples, 4, diffusion=flight.DIFFUSION)


class Model:
    """A provider that knows its colour, which is flat in f_nu."""

    slope = 0.0

    def __init__(self, band, side=GALAXY_SIDE):
        self._stamp = stamp(0, band, side)
        self._change = stamp(0.5, band, side).data - stamp(-0.5, band, side).data
        self.nodes = [0], [0]

    def at(self, x, y):
        return self._stamp

    def slope_derivative(self, x, y):
        return self._change


@dataclass(frozen=True)
class Source:
    """A star, or a Spergel profile. Places are in arcseconds west and north."""

    place: tuple
    #: In F129
    magnitude: float
    spectrum: object
    #: The scale radius times the matrix of any shears, or None for a star
    axes: np.ndarray | None = field(default=None, compare=False)
    #: Spergel's index: 0.5 is an exponential disc, and -0.6 is close to de Vaucouleurs's law.
    index: float = 0.5


def distortion(g):
    return np.array([[1 + g.real, g.imag], [g.imag, 1 - g.real]]) / np.sqrt(1 - abs(g) ** 2)


def galaxy(place, magnitude, spectrum, radius, shape=0j, index=0.5):
    scale = galsim.Spergel(index, half_light_radius=radius).scale_radius
    return Source(tuple(place), magnitude, spectrum, scale * distortion(shape), index)


def sheared(sources, g):
    return [replace(each, axes=distortion(complex(g)) @ each.axes) for each in sources]


def draw(sources, band, wcs, shape, response, star_side, galaxy_side=GALAXY_SIDE):
    """Return electrons per (0.108")², through `response(source, side)` on `frequencies(side)`."""
    image = np.zeros(np.add(shape, 2 * star_side), np.float32)
    pixels, jacobians = place(wcs, shape, *np.transpose([offset(*s.place)[:2] for s in sources]))
    for source, (x, y), jacobian in zip(sources, pixels, jacobians, strict=True):
        side = star_side if source.axes is None else galaxy_side
        i, j, k = round(x) - side // 2, round(y) - side // 2, frequencies(side).astype(np.float32)
        if not (-side < i < shape[1] and -side < j < shape[0]):
            continue
        across, up = (np.exp(-2j * np.pi * k * np.float32(s)) for s in (x - i, y - j))
        transform = response(source, side) * across * up[:, None]
        if source.axes is not None:
            (a, b), (c, d) = (2 * np.pi * np.linalg.solve(jacobian, source.axes).T).tolist()
            squares = (a * k + b * k[:, None]) ** 2 + (c * k + d * k[:, None]) ** 2
            transform *= (1 + squares) ** np.float32(-1 - source.index)
        flux = flight.ZEROPOINT * 10 ** (-0.4 * (source.magnitude + color(source.spectrum, band)))
        light = scipy.fft.ifft2(transform.reshape(2, side, 2, side).sum(axis=(0, 2))).real
        box = (slice(n + star_side, n + star_side + side) for n in (j, i))
        image[*box] += flux * 0.108**2 / abs(np.linalg.det(jacobian)) * light
    return image[star_side:-star_side, star_side:-star_side]


@functools.lru_cache(maxsize=120)
def _response(name, band, flaws, side, pupil_bin):
    k = (along := frequencies(side)) + 1j * along[:, None]
    square = abs(k) ** 2 + (k**2 * np.conj(flaws.ellipticity)).real
    blur = (flight.DIFFUSION * abs(k)) ** 2 + flaws.blur**2 * square
    detector = np.outer(np.sinc(along), np.sinc(along)) * np.exp(-2 * np.pi**2 * blur)
    modes = np.ix_(*[np.rint(along * side).astype(int)] * 2)
    return (optics(name, band, side, pupil_bin)[modes] * detector).astype(np.complex64)


def observed(sources, shot, star_side=STAR_SIDE, pupil_bin=8):
    """The noise-free electrons of one of `flight.shots`. Its flaws' defocus is left out."""

    def response(source, side):
        return _response(source.spectrum, shot.band, shot.flaws, side, pupil_bin)

    return draw(sources, shot.band, shot.true_wcs, (shot.size,) * 2, response, star_side)


def ideal(sources, band, grid, fwhm):
    """The image in MJy/sr that the sources would have through a Gaussian PSF."""
    side = round(GALAXY_SIDE * 0.108 / grid.pixel_scale)
    k, sigma = frequencies(side), fwhm / np.sqrt(8 * np.log(2)) / grid.pixel_scale
    target = np.exp(-2 * (np.pi * sigma) ** 2 * (k**2 + k[:, None] ** 2)).astype(np.complex64)
    image = draw(sources, band, grid.wcs, grid.shape, lambda *_: target, side, side)
    return BRIGHTNESS * image


def shots(band, size, count=4, seed=0, flawed=False):
    """Pointings at two rolls. Those that are `flawed` have the blur and the shifts of flight."""
    seed = 10 * seed + list(NAMES).index(band)
    flaws = flight.flight_flaws(count, seed) if flawed else [flight.Flaws()] * count
    # A shift that all exposures share is no fault of the image, but would move it off the truth.
    east, north = np.mean([(each.east, each.north) for each in flaws], axis=0)
    flaws = [replace(each, east=each.east - east, north=each.north - north) for each in flaws]
    found = flight.shots(band, flaws, size, (0, 37) * count, seed=seed)
    return [replace(each, number=10 * seed + each.number) for each in found]


def expose(shot, electrons, psf, noise=1.0, bad=0.017, layers=None, well=np.inf):
    """An exposure in MJy/sr. Its layer "noise" holds the noise that was added."""
    rng = np.random.default_rng([23, shot.number])
    variance = np.maximum(electrons, 0) + flight.SKY + flight.READ_NOISE**2
    added = noise * rng.standard_normal(electrons.shape, np.float32) * np.sqrt(variance)
    images = {"noise": added} | (layers or {})
    return Exposure(
        BRIGHTNESS * (electrons + flight.SKY + added),
        shot.wcs,
        psf,
        mask=(rng.random(electrons.shape) < bad) | (electrons > well),
        variance=BRIGHTNESS**2 * variance,
        layers={name: BRIGHTNESS * image for name, image in images.items()},
        unit="MJy/sr",
        band=shot.band,
        name=f"{shot.band.lower()}_{shot.number}_cal.asdf",
    )


def write_epsf(folder, band, spectra, side=GALAXY_SIDE, extended=0, **drawing):
    """Write an epsf of the older kind, with the PSFs of three spectra as A0V, G2V and M5V."""
    from roman_datamodels.datamodels import EpsfRefModel

    model = EpsfRefModel.create_fake_data()
    model.meta.instrument.detector, model.meta.instrument.optical_element = (
        f"WFI{DETECTOR:02d}",
        band,
    )
    model.meta.pixel_x, model.meta.pixel_y = [4.0, 4091.0] * 2, [4.0, 4.0, 4091.0, 4091.0]
    model.meta["oversample"], model.meta["defocus"] = 4, [0]
    model.meta["spectral_type"] = ["A0V", "G2V", "M5V"]
    planes = np.array([stamp(name, band, side, **drawing).data for name in spectra], np.float32)
    model["psf"] = np.tile(planes[None, :, None], (1, 1, 4, 1, 1))
    for name in ("psf_noipc", "extended_psf", "extended_psf_noipc"):
        model._instance.pop(name, None)
    if extended:
        model["extended_psf"] = stamp(spectra[1], band, extended, **drawing).data.astype(np.float32)
    return model.save(Path(folder) / f"{band}_epsf.asdf")


def save(exposure, number, folder):
    """Write an exposure as a Level-2 file."""
    read_noise = flight.READ_NOISE * BRIGHTNESS / CONVERSION
    keywords = {"band": exposure.band, "detector": f"WFI{DETECTOR:02d}", "number": number}
    keywords["seconds"] = CONVERSION / BRIGHTNESS  # so that a DN is an electron
    model = level2_model(
        exposure.data, exposure.wcs, read_noise=read_noise, bad=exposure.mask, **keywords
    )
    model.save(path := Path(folder) / exposure.name, all_array_compression=None)
    return path
