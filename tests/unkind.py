"""Random fields with the faults that real sets of exposures have, and how wrong their images are.

The exposures are those of `flight`. The truth is a closed form, and is measured by GalSim.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import flight
import galsim
import numpy as np
import scipy.ndimage
import scipy.signal
from astropy.table import Table
from flight import SCALE, SIDE, SKY, ZEROPOINT
from scenes import grid_of, offset

from effortless_roman import EffortlessWarning
from effortless_roman._io.product import Origin
from effortless_roman._run import Job, LoadedJob
from effortless_roman._simulate.survey_field import ELECTRON, stripes

#: The side of an exposure in pixels, and the radius in arcseconds within which sources are measured
SIZE, INNER = 320, 9.0
#: The radius in arcseconds out to which there are sources, and the side of the output in pixels
RADIUS, GRID_SIDE = 26.0, 640
NOISE = np.sqrt(SKY + flight.READ_NOISE**2)


@dataclass
class Scene:
    """A sky and the pointings at it, which each fault changes before they are exposed."""

    rng: np.random.Generator
    band: str
    stars: np.ndarray
    #: The galaxies that are measured, and all the others
    probes: np.ndarray
    galaxies: np.ndarray
    #: Broad Gaussians, as rows of arcseconds west and north, peak in electrons, and sigma
    clouds: np.ndarray
    flaws: list
    dither: float = 2.0
    rolls: tuple = (0, 37) * 6
    #: For each exposure, keywords of `Shot.expose`, and functions that then change it
    keywords: list = field(default_factory=list)
    afterwards: list = field(default_factory=list)
    options: dict = field(default_factory=dict)
    #: The exposures that are at fault
    culprits: set = field(default_factory=set)

    @classmethod
    def draw(cls, seed, band="F158", count=6, density=150, clouds=0, as_in_flight=False):
        """`density` is that of stars, to the square arcminute."""
        rng = np.random.default_rng([29, seed])
        number = rng.poisson(density * np.pi * (RADIUS / 60) ** 2)
        stars = flight.stars(
            flight.scattered(number, RADIUS, rng), 17 + 6 * rng.random(number) ** 0.6
        )
        probes = flight.galaxies(flight.scattered(20, INNER, rng, 2.5), rng)
        probes[:, 2:4] = rng.uniform((19.3, 0.1), (20.5, 0.2), (20, 2))
        others = flight.galaxies(flight.scattered(120, RADIUS, rng), rng, 20.5)
        broad = np.c_[
            rng.uniform(-14, 14, (clouds, 2)), 10 ** rng.uniform((1.3, 0), (3, 1), (clouds, 2))
        ]
        flaws = flight.flight_flaws(
            count, seed, **({} if as_in_flight else {"blur": 0, "defocus": 0})
        )
        lists = {"keywords": [{} for _ in flaws], "afterwards": [[] for _ in flaws]}
        return cls(rng, band, stars, probes, others, broad, flaws, **lists)

    @property
    def sources(self):
        return np.r_[self.stars, self.probes, self.galaxies]

    def culprit(self):
        """Choose an exposure to be at fault."""
        self.culprits.add(number := int(self.rng.integers(len(self.flaws))))
        return number

    def add_light(self, number, light):
        self.keywords[number]["extra"] = self.keywords[number].get("extra", 0) + light

    def turned(self, length):
        return length * np.exp(2j * np.pi * self.rng.random())

    def move(self, number, step):
        own = self.flaws[number]
        self.flaws[number] = replace(
            own, east=own.east + 1000 * step.real, north=own.north + 1000 * step.imag
        )

    def cloud_light(self, places, sigma=0.0):
        """Return the clouds through a Gaussian, at some arcseconds west and north."""
        squares = np.square(places[..., None, :] - self.clouds[:, :2]).sum(axis=-1)
        variances = self.clouds[:, 3] ** 2 + sigma**2
        return np.exp(-0.5 * squares / variances) @ (
            self.clouds[:, 2] * self.clouds[:, 3] ** 2 / variances
        )

    def clouds_in(self, shot):
        """Return the clouds through a pointing's PSF, on its pixels."""
        y, x = np.indices((SIZE + SIDE,) * 2) - SIDE // 2
        light = self.cloud_light(flight.at_pixels(shot, x.ravel(), y.ravel())).reshape(x.shape)
        star = np.fft.fftshift(
            np.fft.ifft2(np.fft.ifftshift(shot.transform(0, 0)[SIDE:-SIDE, SIDE:-SIDE]))
        )
        return scipy.signal.fftconvolve(light, star.real, "valid")[1:, 1:]

    def exposures(self):
        seed, found = int(self.rng.integers(2**30)), []
        for n, shot in enumerate(
            flight.shots(self.band, self.flaws, SIZE, self.rolls, self.dither, seed)
        ):
            keywords = {"bad": 0.005, "well": 1e5, "seed": seed, "extra": 0} | self.keywords[n]
            sources = keywords.pop("sources", self.sources)
            if len(self.clouds) and "sources" not in self.keywords[n]:
                keywords["extra"] = keywords["extra"] + self.clouds_in(shot)
            made = [shot.expose(sources, **keywords).replace(meta={"times": ["2027-06-01"] * 2})]
            for change in self.afterwards[n]:
                made = change(*made[:1]) + made[1:]
            found += made
        return found


def two_visits(scene):
    step = scene.turned(10 ** scene.rng.uniform(-0.3, 1))
    for number in range(len(scene.flaws) // 2):
        scene.move(number, step)


def mispointed(scene):
    scene.move(scene.culprit(), scene.turned(scene.rng.uniform(1, 10)))


def misaligned(scene):
    for number in range(len(scene.flaws)):
        scene.move(number, scene.turned(scene.rng.uniform(0.01, 0.08)))


def trailed(scene):
    number = scene.culprit()
    scene.flaws[number] = replace(scene.flaws[number], trail=scene.turned(scene.rng.uniform(1, 10)))


def blank(scene):
    scene.keywords[scene.culprit()]["sources"] = flight.stars([(0, 0)], 99)


def misscaled(scene):
    factor = scene.rng.uniform(1.05, 1.8) ** scene.rng.choice([-1, 1])

    def rescale(exposure):
        variances = {name: part * factor**2 for name, part in exposure.variances.items()}
        return [exposure.replace(data=exposure.data * factor, variance=variances)]

    scene.afterwards[scene.culprit()].append(rescale)


def repeated(scene):
    scene.afterwards[scene.culprit()].append(
        lambda e: [e, e.replace(name=e.name.replace("cal", "crf"))]
    )


def short_exposures(scene):
    for number, keywords in enumerate(scene.keywords):
        keywords["length"] = 0.04 if number % 2 else 4.0


def hot_pixels(scene):
    """They are the same in all exposures, which are dithered by less than a pixel."""
    scene.dither, scene.rolls = 0.05, (0,) * 12
    hot = (scene.rng.random((SIZE, SIZE)) < 1e-3) * 10 ** scene.rng.uniform(2, 4, (SIZE, SIZE))
    for number in range(len(scene.flaws)):
        scene.add_light(number, hot)


def snowball(scene):
    x, y = scene.rng.uniform(0.3, 0.7, 2) * SIZE
    distance = np.hypot(*(np.indices((SIZE, SIZE)) - np.array([y, x])[:, None, None]))
    scene.add_light(number := scene.culprit(), 1e4 * np.exp(-distance / scene.rng.uniform(2, 4)))
    scene.afterwards[number].append(lambda e: [e.replace(mask=e.mask | (distance < 3))])


def satellite(scene):
    (y, x), normal = np.indices((SIZE, SIZE)) - SIZE / 2, scene.turned(1)
    across = x * normal.real + y * normal.imag - scene.rng.uniform(-60, 60)
    scene.add_light(
        scene.culprit(), NOISE * 10 ** scene.rng.uniform(0, 1.5) * np.exp(-(across**2) / 2)
    )


def cosmic_rays(scene):
    """Their tracks cover 1.3% of the pixels."""
    for number in range(len(scene.flaws)):
        tracks = np.zeros((SIZE, SIZE))
        for _ in range(SIZE**2 // 260):
            places = scene.rng.uniform(8, SIZE - 9, 2) @ (1, 1j) + scene.turned(
                np.arange(scene.rng.integers(1, 7))
            )
            tracks[places.imag.astype(int), places.real.astype(int)] += 10 ** scene.rng.uniform(
                2.3, 3.8
            )
        scene.add_light(number, tracks)


def sparse_catalog(scene):
    """It has the two brightest stars that are not saturated, and their motions over 11 years."""
    stars = scene.stars[(np.hypot(*scene.stars.T[:2]) < INNER) & (scene.stars[:, 2] > 19)]
    if len(stars := stars[np.argsort(stars[:, 2])[:2]]):
        motions = scene.rng.normal(-4, 3, (len(stars), 2))
        places = [offset(*each)[:2] for each in stars[:, :2] - motions * (-1, 1) * 11.41 / 1000]
        rows = np.c_[places, motions, np.full(len(stars), 2016.0)]
        table = Table(rows, names=("ra", "dec", "pmra", "pmdec", "ref_epoch"))
        scene.options |= {"stars": table, "align_to": "catalog"}


def uneven_sky(scene, rng):
    """Levels are up to 15% apart, about the usual mean, and there are stripes of 3 electrons."""
    levels = SKY * rng.uniform(-0.075, 0.075, len(scene.afterwards))
    for own, level in zip(scene.afterwards, levels - levels.mean(), strict=True):
        added = stripes((SIZE, SIZE), 3, rng) / ELECTRON + level
        own.insert(
            0,
            lambda e, added=added: [
                e.replace(data=e.data + added, meta=e.meta | {"detector": "WFI01"})
            ],
        )


FAULTS = (
    *(two_visits, mispointed, misaligned, trailed, blank, misscaled, repeated, short_exposures),
    *(hot_pixels, snowball, satellite, cosmic_rays, sparse_catalog),
)


def run(scene, exposures=None, **options):
    """Return what ``reconstruct --self-calibrate --clean`` makes of a scene, and its warnings."""
    options = {"self_calibrate": True, "clean": True, "threads": 1} | scene.options | options
    job = Job.from_options(None, options)
    loaded = LoadedJob(job, exposures or scene.exposures(), grid_of(GRID_SIDE, SCALE), Origin())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", EffortlessWarning)
        result = loaded.reconstruct(as_fits=True, progress=False)
    return result, [str(each.message) for each in caught]


def true_sky(scene, fwhm, shift=(0.0, 0.0)):
    """Return the sources through a Gaussian, moved by some pixels, and the smooth sky."""
    side = 2 * SIDE
    k, image = np.fft.fftfreq(side), np.zeros((GRID_SIDE + 8 * side,) * 2)
    target = np.exp(-2 * (np.pi * fwhm / 2.35482 / SCALE) ** 2 * (k**2 + k[:, None] ** 2))
    for west, north, magnitude, radius, g1, g2 in scene.sources:
        x, y = np.array([west, north]) / SCALE + (len(image) - 1) / 2 + shift
        i, j = round(x) - side // 2, round(y) - side // 2
        spectrum = target * np.outer(*(np.exp(-2j * np.pi * k * step) for step in (y - j, x - i)))
        spectrum *= flight.disc(SCALE * np.eye(2), radius, g1, g2, k)
        flux = ZEROPOINT * 10 ** (-0.4 * magnitude) * (0.108 / SCALE) ** 2
        image[j : j + side, i : i + side] += flux * np.fft.ifft2(spectrum).real
    places = np.moveaxis(np.indices((GRID_SIDE,) * 2)[::-1], 0, -1) - (GRID_SIDE - 1) / 2 - shift
    return image[4 * side : -4 * side, 4 * side : -4 * side], scene.cloud_light(
        places * SCALE, fwhm / 2.35482
    ) + SKY


class Errors(NamedTuple):
    """How far an image is off beyond three standard deviations of its noise, as shares."""

    size: float
    ellipticity: float
    #: That of the worst source without a flag or a brighter neighbour, beyond four of them
    flux: float

    @property
    def is_right(self):
        return max(self.size, self.ellipticity) <= 0.01 and self.flux <= 0.02


def _moments(image, place):
    i, j = np.round(place).astype(int)
    stamp = galsim.Image(
        np.array(image[j - 14 : j + 15, i - 14 : i + 15]), xmin=i - 14, ymin=j - 14
    )
    found = stamp.FindAdaptiveMom(guess_sig=3, strict=False)
    shape, center = found.observed_shape, found.moments_centroid
    size = found.moments_sigma**2 / np.sqrt(1 - shape.e**2)
    return (
        np.full(5, np.nan)
        if found.error_message
        else (np.log(size), shape.e1, shape.e2, center.x, center.y)
    )


def errors_of(result, scene):
    """Compare an image with the truth, wherever the exposures' mean pointing has put it."""
    fwhm, image = result.settings.fwhm, np.nan_to_num(result.data, nan=SKY)
    truth, _ = true_sky(scene, fwhm)
    sharp = (
        np.arcsinh(-scipy.ndimage.gaussian_laplace(each, 2) / NOISE) for each in (image, truth)
    )
    match = scipy.signal.correlate(*sharp, "same", "fft")
    shift = np.array(np.unravel_index(match.argmax(), match.shape))[::-1] - GRID_SIDE // 2
    if abs(shift).max() * SCALE > 11:
        return Errors(1, 1, 1)
    for _ in range(2):
        truth, smooth = true_sky(scene, fwhm, shift)
        places = scene.probes[:, :2] / SCALE + (GRID_SIDE - 1) / 2 + shift
        places = places[(abs(places - GRID_SIDE / 2) < GRID_SIDE / 2 - 16).all(axis=1)]
        steps = np.array(
            [np.subtract(_moments(image - smooth, p), _moments(truth, p)) for p in places]
        )
        if not len(steps := steps[np.isfinite(steps).all(axis=1)]) > 5:
            return Errors(1, 1, 1)
        measured, shift = shift, shift + np.median(steps[:, 3:], axis=0)
    mean, noise = steps.mean(axis=0), 3 * steps.std(axis=0, ddof=1) / np.sqrt(len(steps))

    bright = np.r_[scene.probes, scene.stars[np.hypot(*scene.stars.T[:2]) < INNER]]
    # An aperture beside a brighter source measures that one's flank, and not a flux.
    apart = np.linalg.norm(bright[:, None, :2] - scene.sources[:, :2], axis=-1)
    bright = bright[~((apart < 1) & (scene.sources[:, 2] < bright[:, 2:3])).any(axis=1)]
    residual, disc = image - smooth - truth, np.argwhere(np.hypot(*np.ogrid[-9:10, -9:10]) < 9) - 9
    worst, correlation = 0.0, result.noise_correlation.sum()
    for x, y in bright[:, :2] / SCALE + (GRID_SIDE - 1) / 2 + measured:
        inside = tuple(np.add(disc, (round(y), round(x))).T)
        if np.min(inside) >= 0 and np.max(inside) < GRID_SIDE and not result.dq[inside].any():
            miss = abs(residual[inside].sum())
            error = np.sqrt(np.square(result.err[inside]).sum() * correlation)
            worst = max(worst, (miss - 4 * error) / truth[inside].sum())
    return Errors(
        max(abs(mean[0]) - noise[0], 0), max(np.hypot(*mean[1:3]) - noise[1:3].max(), 0), worst
    )
