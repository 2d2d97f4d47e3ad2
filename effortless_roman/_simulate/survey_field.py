"""A small field as Roman's wide survey sees it, with the faults that real exposures have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import galsim
import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from .._model import ARCSEC_PER_RADIAN, WFI_BORDER, WFI_CHANNEL
from .drawing import Source
from .mock_level2 import CONVERSION, level2_model, wfi_like_wcs
from .optics import CAPACITANCE

RA, DEC = 9.55, -44.1
SECONDS = 107.0
#: The zodiacal light in MJy/sr
SKY = 0.15
#: The MJy/sr of one electron in a pixel. An AB magnitude of 26.4 gives one electron a second.
ELECTRON = 0.365 / SECONDS
#: In electrons
READ_NOISE, FULL_WELL = 11.0, 1e5
#: The share of the pixels that are flagged as bad
_BAD_SHARE = 0.017
#: The survey makes two passes, of three exposures each, at these roll angles in degrees.
_ROLLS = (25.0, 192.0)


class Frame(NamedTuple):
    """One exposure in MJy/sr, with the truth of what hit it."""

    wcs: Any
    data: NDArray[np.float64]
    var_poisson: NDArray[np.float64]
    bad: NDArray[np.bool_]
    saturated: NDArray[np.bool_]
    #: The charge of hot pixels and cosmic rays that nothing flags, before the capacitance
    hits: NDArray[np.float64]


def flux_of(magnitude: float) -> float:
    """Return the flux of an AB magnitude, in MJy/sr times square arcseconds."""
    return 3631e-6 * 10 ** (-0.4 * magnitude) * ARCSEC_PER_RADIAN**2


def source_at(west: float, north: float, magnitude: float, profile: Any = None) -> Source:
    """Return a source at an offset in arcseconds from the field's centre."""
    ra = RA - west / 3600 / math.cos(math.radians(DEC))
    return Source(ra, DEC + north / 3600, flux_of(magnitude), profile)


def populate(
    width: float, stars: Sequence[float], galaxies: int, rng: np.random.Generator
) -> list[Source]:
    """Return stars of some magnitudes and then faint galaxies, in a square of `width` arcseconds.

    The first star is at the centre, and the others keep two arcseconds from each other.
    """
    places = [np.zeros(2)]
    while len(places) < len(stars):
        spot = rng.uniform(-0.46, 0.46, 2) * width
        if np.linalg.norm(spot - places, axis=1).min() > 2:
            places.append(spot)
    sources = [source_at(x, y, mag) for (x, y), mag in zip(places, stars, strict=False)]
    for _ in range(galaxies):
        magnitude = 25.5 - min(rng.exponential(1.3), 5)
        radius = 0.15 * 10 ** (0.1 * (25 - magnitude) + rng.normal(0, 0.12))
        shape = galsim.Shear(g=rng.uniform(0, 0.5), beta=rng.uniform(0, 180) * galsim.degrees)
        disc = galsim.Exponential(half_light_radius=radius).shear(shape)
        west, north = rng.uniform(-0.5, 0.5, 2) * width
        sources.append(source_at(west, north, magnitude, disc))
    return sources


def pointings(side: int, count: int, rng: np.random.Generator) -> list[Any]:
    """Return the WCSs of square exposures, dithered by a few pixels. The first half is one pass."""
    result = []
    for number in range(count):
        west, north = rng.uniform(-0.8, 0.8, 2)
        center = source_at(west, north, 0)
        roll = _ROLLS[2 * number >= count]
        result.append(wfi_like_wcs(center.ra, center.dec, (side, side), roll=roll))
    return result


def expose(
    light: NDArray[Any], wcs: Any, rng: np.random.Generator, *, hit_share: float = 1e-4
) -> Frame:
    """Return what the detector makes of an image of sources: sky, hits, noise and bad pixels."""
    hits = _hits(light.shape, hit_share, rng)
    signal = np.maximum(light + SKY + scipy.ndimage.convolve(hits, CAPACITANCE), 0)
    noise = np.sqrt(signal * ELECTRON + (READ_NOISE * ELECTRON) ** 2)
    data = signal + noise * rng.standard_normal(light.shape)
    saturated = data > FULL_WELL * ELECTRON
    bad = rng.random(light.shape) < _BAD_SHARE
    data[saturated | bad] = 0
    # As in a real file, the variance is estimated from the data, and so knows of the hits.
    return Frame(wcs, data, np.maximum(data, 0) * ELECTRON, bad, saturated, hits)


def stripes(shape: tuple[int, ...], electrons: float, rng: np.random.Generator) -> NDArray[Any]:
    """Return the readout's 1/f noise, with some rms in the means of a channel's rows.

    As in the lensing team's romanimpreprocess, each channel has a stream of its own and one twice
    as strong that all share, and odd channels are read backwards. The image begins at the
    detector's first active column.
    """
    count, channels = shape[0] * WFI_CHANNEL, -(-(shape[1] + WFI_BORDER) // WFI_CHANNEL)

    def stream() -> NDArray[Any]:
        modes = rng.normal(size=(count + 1, 2)) @ (1, 1j) / np.sqrt(np.r_[np.inf, 1 : count + 1])
        series = scipy.fft.irfft(modes, norm="forward")[:count]
        return (series - series.mean()).reshape(-1, WFI_CHANNEL)

    shared = stream()
    parts = [(2 * shared + stream())[:, :: (-1) ** n] for n in range(channels)]
    image = np.hstack(parts)[:, WFI_BORDER : WFI_BORDER + shape[1]]
    return image * (electrons * ELECTRON / np.mean(parts, axis=2).std())


def _hits(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> NDArray[np.float64]:
    """Return hot pixels and tracks of up to four pixels, of 3 to 1,000 times the sky's noise."""
    hits = np.zeros(shape)
    noise = math.sqrt(SKY * ELECTRON + (READ_NOISE * ELECTRON) ** 2)
    for _ in range(rng.poisson(share * hits.size)):
        start, angle = rng.uniform(4, np.subtract(shape, 5)), rng.uniform(0, 2 * np.pi)
        steps = np.arange(rng.choice([1, 1, 1, 2, 3, 4]))
        rows, columns = (start + np.outer(steps, [np.sin(angle), np.cos(angle)])).astype(int).T
        charge = noise * 10 ** rng.uniform(0.5, 3)
        hits[rows, columns] = charge * rng.uniform(0.5, 1, len(steps))
    return hits


def as_level2(frame: Frame, band: str, number: int) -> Any:
    """Return a frame as an ImageModel."""
    from roman_datamodels.dqflags import pixel

    model = level2_model(frame.data, frame.wcs, band=band, number=number, seconds=SECONDS)
    variance = frame.var_poisson + (READ_NOISE * ELECTRON) ** 2
    model.err = (np.sqrt(variance) / CONVERSION).astype(np.float16)
    model.var_poisson = (frame.var_poisson / CONVERSION**2).astype(np.float16)
    model.dq[frame.bad] |= np.uint32(pixel.DO_NOT_USE)
    model.dq[frame.saturated] |= np.uint32(pixel.DO_NOT_USE | pixel.SATURATED)
    return model
