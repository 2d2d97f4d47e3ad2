"""Survey fields for the tests and the benchmark of cleaning, with their truth."""

import functools
from typing import NamedTuple

import galsim
import galsim.roman
import numpy as np
import scipy.ndimage
from scenes import place, true_image

from effortless_roman import Exposure, PSFStamp
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.optics import draw_whole, psf_stamp, roman_optics
from effortless_roman._simulate.survey_field import (
    ELECTRON,
    READ_NOISE,
    SKY,
    expose,
    pointings,
    populate,
    source_at,
)

READ_VARIANCE = (READ_NOISE * ELECTRON) ** 2
stamp_of = functools.cache(psf_stamp)


class Field(NamedTuple):
    """Sources, and their light in each of some exposures."""

    band: str
    sources: list
    wcss: list
    lights: list

    @classmethod
    def of(cls, band, sources, side, count=6, optics=roman_optics):
        wcss = pointings(side, count, np.random.default_rng(1))
        lights = [draw_whole(wcs, side, sources, band, optics) for wcs in wcss]
        return cls(band, sources, wcss, lights)

    def frames(self, seed=2, **faults):
        rng = np.random.default_rng(seed)
        pairs = zip(self.lights, self.wcss, strict=True)
        return [expose(light, wcs, rng, **faults) for light, wcs in pairs]

    def exposures(self, frames=None, radius=128, psf=None):
        return [
            Exposure(
                frame.data,
                frame.wcs,
                psf or stamp_of(self.band, radius),
                mask=frame.bad | frame.saturated,
                variance={
                    "var_poisson": frame.var_poisson,
                    "var_rnoise": np.full(frame.data.shape, READ_VARIANCE),
                },
                band=self.band,
                name=f"exposure {number}",
            )
            for number, frame in enumerate(frames or self.frames())
        ]


@functools.cache
def survey_field(band):
    """Twelve stars of AB 14 to 22 and 70 galaxies in 40 arcseconds, which six exposures cover."""
    sources = populate(40, np.linspace(14, 22, 12), 70, np.random.default_rng(1))
    return Field.of(band, sources, side=520)


BESIDE_THE_BRIGHTEST = [
    source_at(*place, magnitude, galsim.Exponential(half_light_radius=0.2))
    for place, magnitude in (((2, 1), 21), ((-1, 3), 22), ((-4, -1), 22.5), ((1.5, -4.5), 23))
]


@functools.cache
def rich_field(optics=roman_optics, seed=1):
    """Fifty stars of AB 14 to 20.5 and 280 galaxies in 80 arcseconds, in six F158 exposures."""
    sources = populate(80, np.linspace(14, 20.5, 50), 276, np.random.default_rng(seed))
    return Field.of("F158", sources + BESIDE_THE_BRIGHTEST, side=880, optics=optics)


def turned_and_defocused(band, wavelength):
    """Roman's optics with the spikes turned by two degrees, and 40 nm rms out of focus."""
    psf = roman_optics(band, wavelength, extra_aberrations=[0, 0, 0, 0, 40 / 1293])
    return psf.rotate(2 * galsim.degrees)


def other_struts(band, wavelength):
    """A telescope of Roman's size with four thick struts in place of its six."""
    size = {"diam": galsim.roman.diameter, "obscuration": galsim.roman.obscuration}
    return galsim.OpticalPSF(lam=wavelength, nstruts=4, strut_thick=0.03, pad_factor=4, **size)


def blurred(sources, sigma):
    """The sources as a PSF shows them that is wider than the model, by so many arcseconds."""
    blur = galsim.Gaussian(sigma=sigma)
    return [
        each._replace(profile=galsim.Convolve(blur, each.profile) if each.profile else blur)
        for each in sources
    ]


def narrower(stamp, share):
    return PSFStamp(stamp.data, stamp.oversample / (1 - share))


def misplaced(frames, milliarcseconds):
    """The frames of `pointings` with WCSs that are off by so much, each in its own direction."""
    result = []
    for number, frame in enumerate(frames):
        middle = (len(frame.data) - 1) / 2
        step = milliarcseconds / 108 * np.array([np.cos(2.4 * number), np.sin(2.4 * number)])
        roll = 25 if 2 * number < len(frames) else 192
        wcs = wfi_like_wcs(*frame.wcs(*middle + step), frame.data.shape, roll=roll)
        result.append(frame._replace(wcs=wcs))
    return result


def pixel_of(grid, source):
    return place(grid.wcs, grid.shape, source.ra, source.dec)[0][0]


def distances(grid, source):
    """Each pixel's distance from a source, in arcseconds."""
    rows, columns = np.indices(grid.shape)
    x, y = pixel_of(grid, source)
    return np.hypot(columns - x, rows - y) * grid.pixel_scale


def aperture_flux(result, source, radius=0.8):
    inside = distances(result.grid, source) < radius
    return (result.data[inside] - SKY).sum(dtype=float) * result.grid.pixel_scale**2


def false_peaks(result, sources):
    """Where the residual peaks beyond 5.5 sigma, more than an arcsecond from every star."""
    truth = true_image(result.grid, sources, result.settings.fwhm) + SKY
    sigmas = np.nan_to_num(abs(result.data - truth) / result.err)
    peaks = (sigmas > 5.5) & (sigmas == scipy.ndimage.maximum_filter(sigmas, 5))
    for star in (each for each in sources if each.profile is None):
        peaks &= distances(result.grid, star) > 1
    return peaks


def score_masks(frames, lights, masks):
    """Return the share of the hits above 10 sigma that are masked, and of the sources' light.

    Hits count in the circle that all the exposures cover. Light on or beside a hit is not counted
    as lost, since that must be masked.
    """
    hits = caught = lost = total = 0
    for frame, light, mask in zip(frames, lights, masks, strict=True):
        good = ~frame.bad & ~frame.saturated
        noise = np.sqrt((SKY + np.maximum(light, 0)) * ELECTRON + READ_VARIANCE)
        rows, columns = np.indices(light.shape) - (len(light) - 1) / 2
        strong = good & (frame.hits > 10 * noise) & (np.hypot(rows, columns) < len(light) / 2 - 18)
        spoiled = scipy.ndimage.binary_dilation(frame.hits > 0, np.ones((3, 3)))
        hits, caught = hits + strong.sum(), caught + (strong & mask).sum()
        lost, total = lost + light[good & mask & ~spoiled].sum(), total + light[good].sum()
    return caught / hits, lost / total
