"""A detector's worth of stars and galaxies, seen six times, and twice more with new sources.

    python transient_field.py FOLDER BAND [SIDE]

The optics are GalSim's, and all else is a closed form in Fourier space. Each exposure is blurred
more than ``psf.fits`` says, and its WCS is off by 5 mas along each axis. The new exposures are a
year later and rolled by 167 degrees, as the survey's second pass is.
"""

import functools
import sys
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import scipy.fft
import scipy.ndimage
from astropy.table import Table
from common import DETECTOR

# isort: split
from flight import Flaws, disc, flight_flaws

from effortless_roman._simulate.demo import write_psf
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.optics import OVERSAMPLE, REACH, roman_optics, whole_psf
from effortless_roman._simulate.survey_field import (
    ELECTRON,
    READ_NOISE,
    SKY,
    as_level2,
    expose,
    flux_of,
    source_at,
)

REFERENCES = tuple(f"ref{n}" for n in range(1, 7))
#: The new exposure whose faint sources have the nominal S/N against so many references
NEW = {3: "new1", 6: "new2"}
#: How many of each a whole detector has
STARS, GALAXIES, FAINT, SUPERNOVAE = 1000, 15000, 1000, 300
SNR = 8
#: Nothing is scored within so many pixels of any exposure's edge.
BORDER = 20
#: The janskys in one MJy/sr times a square arcsecond
JANSKY = 3631 / flux_of(0)
#: The noise of a pixel of empty sky, in MJy/sr
NOISE = np.sqrt(SKY * ELECTRON + (READ_NOISE * ELECTRON) ** 2)
#: The sides of the stamps. A source gets the first at whose edge it is lost in the noise.
STAMPS = 32, 48, 64, 96, 128, 192, 256, 384, 2 * REACH
PIXEL = 0.108


@functools.cache
def _optical_transform(band, size):
    """Return the transform of the middle of the PSF, up to 1.5 cycles per pixel."""
    psf = np.pad(whole_psf(band, roman_optics), (1, 0))
    # The spikes fade out, so that even the brightest star has no edge.
    fade = np.sin(np.pi / 2 * np.minimum(4 - abs(np.linspace(-4, 4, len(psf) + 1)[:-1]), 1)) ** 2
    middle = slice((REACH - size // 2) * OVERSAMPLE, (REACH + size // 2) * OVERSAMPLE)
    cut = (psf * np.outer(fade, fade))[middle, middle]
    kept = slice(size // 2, -size // 2)
    return scipy.fft.fftshift(scipy.fft.fft2(scipy.fft.ifftshift(cut)))[kept, kept]


@functools.cache
def _wings(band):
    """Return the greatest share of a star's light in a pixel at the edge of each stamp."""
    psf = whole_psf(band, roman_optics) * OVERSAMPLE**2
    distance = abs(np.arange(len(psf)) - len(psf) // 2) / OVERSAMPLE
    distance = np.maximum(distance, distance[:, None])
    return np.array([psf[distance > size / 2 - 2].max() for size in STAMPS])


@dataclass(frozen=True, eq=False)
class Pointing:
    """The truth about one exposure, and the WCS that it claims."""

    band: str
    side: int
    flaws: Flaws
    true_wcs: object
    wcs: object
    sky: float

    @functools.cache  # noqa: B019
    def response(self, size):
        """Return the cycles per pixel of a stamp, and there the true response's transform."""
        k = np.arange(-3 * size // 2, 3 * size // 2) / size
        plane = k + 1j * k[:, None]
        square = abs(plane) ** 2 + (plane**2 * np.conj(self.flaws.ellipticity)).real
        smear = np.exp(-2 * (np.pi * self.flaws.blur) ** 2 * square)
        smear *= np.outer(np.sinc(k), np.sinc(k))
        return k.astype("f4"), (_optical_transform(self.band, size) * smear).astype("c8")

    def stamp(self, size, dx=0.0, dy=0.0, profile=1.0):
        """Return a source of unit flux, at an offset from the pixel `size // 2` of a stamp."""
        k, response = self.response(size)
        across, up = (np.exp(-2j * np.pi * k * (size // 2 + d)).astype("c8") for d in (dx, dy))
        spectrum = response * profile * across * up[:, None]
        folded = spectrum.reshape(3, size, 3, size).sum(axis=(0, 2))
        return scipy.fft.ifft2(scipy.fft.ifftshift(folded)).real

    def locate(self, sources):
        """Return the true pixels (n, 2) of a table's sources, and there the WCS's Jacobians."""
        ra, dec = (np.asarray(sources[name]) for name in ("ra", "dec"))
        return place(self.true_wcs, (self.side, self.side), ra, dec)

    def draw(self, sources):
        """Return the image in MJy/sr of a table of points, or of galaxies."""
        pad = 2 * REACH
        image = np.zeros((self.side + 2 * pad,) * 2, np.float32)
        is_extended, halves = "radius" in sources.colnames, np.array(STAMPS) / 2
        for row, pixel, jacobian in zip(sources.as_array(), *self.locate(sources), strict=True):
            total = row["flux"] / JANSKY / abs(np.linalg.det(jacobian))
            edge = _wings(self.band)
            if is_extended:
                length, g = row["radius"] / 1.678 / PIXEL, np.hypot(row["g1"], row["g2"])
                major = length * np.sqrt((1 + g) / (1 - g))
                edge = edge + np.exp(-halves / major) / (np.pi * length**2)
            size = STAMPS[min(np.sum(total * edge > 0.04 * NOISE), len(STAMPS) - 1)]
            whole = np.round(pixel).astype(int)
            i, j = whole - size // 2
            if -size < min(i, j) and max(i, j) < self.side:
                profile = _galaxy(row, jacobian, self.response(size)[0]) if is_extended else 1.0
                box = slice(j + pad, j + pad + size), slice(i + pad, i + pad + size)
                image[box] += total * self.stamp(size, *(pixel - whole), profile)
        return image[pad:-pad, pad:-pad]

    def flux_errors(self, sources, light, references):
        """Return the least errors in Jy of faint points on some light, in a difference."""
        errors = []
        for pixel, jacobian in zip(*self.locate(sources), strict=True):
            i, j = whole = np.round(pixel).astype(int)
            psf = self.stamp(32, *(pixel - whole))
            seen = light[j - 16 : j + 16, i - 16 : i + 16] + self.sky
            variance = (seen * ELECTRON + (READ_NOISE * ELECTRON) ** 2) * (1 + 1 / references)
            errors.append(abs(np.linalg.det(jacobian)) / np.sqrt(np.sum(psf**2 / variance)))
        return np.array(errors) * JANSKY


def _galaxy(row, jacobian, k):
    """Return the transform of an exponential disc, and of its round bulge if it has one."""
    profile = disc(jacobian, row["radius"], row["g1"], row["g2"], k)
    if row["bulge"]:
        profile += row["bulge"] * (disc(jacobian, 0.03 + 0.1 * row["radius"], 0, 0, k) - profile)
    return profile.astype("f4")


@functools.cache
def pointings(band, side):
    """Return the exposures by name. They are dithered by up to 40 pixels from each other."""
    rng, found = np.random.default_rng(1), {}
    names = *REFERENCES, *NEW.values()
    for name, flaws in zip(names, flight_flaws(len(names), defocus=0.0), strict=True):
        (west, north), roll = rng.uniform(-20, 20, 2) * PIXEL, 25 if name in REFERENCES else 192
        true, claimed = (
            wfi_like_wcs(*source_at(west + dx, north + dy, 0)[:2], (side, side), roll=roll)
            for dx, dy in ((0, 0), (flaws.east / 1000, -flaws.north / 1000))
        )
        found[name] = Pointing(band, side, flaws, true, claimed, SKY * rng.uniform(0.93, 1.07))
    return found


def covered(sources, exposures):
    """Return which of some places every one of some pointings sees, away from its edges."""
    inside = np.ones(len(sources["ra"]), bool)
    for each in exposures:
        middle = (each.side - 1) / 2
        inside &= (abs(each.locate(sources)[0] - middle) < middle - BORDER).all(axis=1)
    return inside


def _scattered(count, side, rng):
    """Return places over all that any exposure sees, with so many to a whole detector."""
    half = 0.71 * side + REACH
    west, north = rng.uniform(-half, half, (2, round(count * (2 * half / DETECTOR[0]) ** 2)))
    places = [source_at(x * PIXEL, y * PIXEL, 0)[:2] for x, y in zip(west, north, strict=True)]
    return Table(np.array(places), names=("ra", "dec"), units=(u.deg, u.deg))


def _shining(count, side, magnitudes, slope, rng):
    """Return sources whose counts rise by `slope` dex with each magnitude."""
    table = _scattered(count, side, rng)
    table["magnitude"] = np.log10(rng.uniform(*10 ** (slope * np.array(magnitudes)), len(table)))
    table["magnitude"] /= slope
    table["flux"] = 3631 * 10 ** (-0.4 * table["magnitude"].value) * u.Jy
    return table


def _galaxies(side, rng):
    table = _shining(GALAXIES, side, (18, 25.5), 0.33, rng)
    count = len(table)
    scatter = rng.normal(0, 0.15, count).clip(-0.4, 0.4)
    table["radius"] = 0.17 * 10 ** (0.1 * (25 - table["magnitude"].value) + scatter) * u.arcsec
    shear = rng.rayleigh(0.22, count).clip(0, 0.65) * np.exp(2j * np.pi * rng.random(count))
    table["g1"], table["g2"] = shear.real, shear.imag
    table["bulge"] = rng.uniform(0.1, 0.4, count) * (rng.random(count) < 1 / 3)
    return table


def _transients(galaxies, exposures, light, rng):
    """Return the places, kinds and S/N of the new sources, given the first new exposure's light."""
    first = exposures[NEW[3]]
    share = (first.side / DETECTOR[0]) ** 2
    faint, bright = round(share * FAINT / 2), round(share * SUPERNOVAE)
    places = _scattered(4 * FAINT, first.side, rng)
    places = places[covered(places, exposures.values())]
    i, j = np.round(first.locate(places)[0]).astype(int).T
    blank = places[light[j, i] < 0.3 * NOISE][:faint]
    hosts = galaxies[galaxies["magnitude"] < 23.5]
    hosts = hosts[covered(hosts, exposures.values())]
    lit = np.flatnonzero(hosts["magnitude"] < 22.5)[:bright]
    others = rng.permutation(np.setdiff1d(np.arange(len(hosts)), lit))[:faint]
    groups = {"blank": blank, "host": hosts[others], "supernova": hosts[lit]}
    rows = [(row["ra"], row["dec"], kind) for kind, group in groups.items() for row in group]
    table = Table(rows=rows, names=("ra", "dec", "kind"), units=(u.deg, u.deg, None))
    table["snr"] = np.where(table["kind"] == "supernova", rng.uniform(100, 200, len(table)), SNR)
    table["snr"].description = "against the noise of the sky, the readout and the host"
    return table


def write_scene(folder, band, side=DETECTOR[0]):
    """Write the exposures, the PSF that they claim and the truth, and last a file named DONE."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "psf.fits").unlink(missing_ok=True)
    write_psf(folder / "psf.fits", band, REACH // 2)
    rng, exposures = np.random.default_rng(0), pointings(band, side)
    stars, galaxies = _shining(STARS, side, (14, 23), 0.2, rng), _galaxies(side, rng)
    stars["saturated"], transients = False, None
    depths = {name: count for count, name in NEW.items()}
    for number, (name, pointing) in enumerate(exposures.items(), 1):
        light = pointing.draw(stars) + pointing.draw(galaxies)
        if name in depths:
            if transients is None:
                transients = _transients(galaxies, exposures, light, rng)
            errors = pointing.flux_errors(transients, light, depths[name])
            transients["flux"] = transients["snr"].value * errors * u.Jy
            transients.write(folder / f"{name}_truth.ecsv", overwrite=True)
            light += pointing.draw(transients)
        noise = np.random.default_rng([2, int(band[1:]), number])
        frame = expose(light + (pointing.sky - SKY), pointing.wcs, noise)
        rows_and_columns = pointing.locate(stars)[0].T[::-1]
        near = scipy.ndimage.maximum_filter(frame.saturated, 3)
        stars["saturated"] |= scipy.ndimage.map_coordinates(near, rows_and_columns, order=0)
        model = as_level2(frame, band, number)
        if name in REFERENCES:
            model.meta.exposure.start_time -= 365 * u.day
            model.meta.exposure.end_time -= 365 * u.day
        model.save(folder / f"{name}_cal.asdf")
    stars["saturated"].description = "in any of the exposures"
    stars.meta |= {"band": band, "side": side}
    stars.write(folder / "stars.ecsv", overwrite=True)
    galaxies.write(folder / "galaxies.ecsv", overwrite=True)
    (folder / "DONE").touch()


if __name__ == "__main__":
    write_scene(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))
