"""sfft and ZOGY on the files of `transient_field`. They need sfft, sep, drizzle and 16 GB.

    python subtraction_peers.py FOLDER REFERENCES

Their settings are those of Roman's alert pipeline (Caltech-IPAC/rapid). They are told each
exposure's true WCS, PSF and sky level, and the magnitudes of the saturated stars.
"""

import os
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import asdf
import numpy as np
import scipy.fft
from astropy.stats import mad_std
from astropy.table import Table
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline
from transient_field import NEW, NOISE, REFERENCES, pointings

from effortless_roman._simulate.mock_level2 import CONVERSION
from effortless_roman._simulate.survey_field import ELECTRON

#: The S/N down to which candidates are kept
FAINTEST = 4
#: The astrometric error in pixels that ZOGY allows for along each axis
ASTROMETRY = 0.05
#: The side of the PSFs' stamps
SIZE = 64


class Pair(NamedTuple):
    """A new image and its reference on the same pixels, in MJy/sr above the sky."""

    new: np.ndarray
    reference: np.ndarray
    new_psf: np.ndarray
    reference_psf: np.ndarray
    #: The variance of the reference over that of one exposure
    depth: float
    #: Where there is a reference, and no saturated star is near
    usable: np.ndarray

    def variances(self):
        """Return the variances of the new image and of the reference, with the sources' noise."""
        light = np.where(self.reference > NOISE, self.reference, 0)
        variance = NOISE**2 + ELECTRON * light
        return variance, variance * self.depth


def read(folder, name, pointing):
    """Return an exposure's pixels less its sky, and which of them are good."""
    with asdf.open(folder / f"{name}_cal.asdf") as file:
        good = file["roman"]["dq"][:] == 0
        return ((file["roman"]["data"][:] * CONVERSION - pointing.sky) * good).astype("f4"), good


def pixel_map(source, target):
    """Return the (x, y) on one pointing of each pixel of another."""
    nodes, pixels = np.linspace(0, source.side - 1, 20), np.arange(source.side)
    ra, dec = source.true_wcs(*np.meshgrid(nodes, nodes))
    places = target.locate({"ra": ra.ravel(), "dec": dec.ravel()})[0].T.reshape(2, 20, 20)
    return np.dstack([RectBivariateSpline(nodes, nodes, each)(pixels, pixels) for each in places])


def drizzled(folder, references, new):
    """Return the mean on the new pixels, without what is far above the median, and its weight."""
    from drizzle.resample import Drizzle

    images, weights = [], []
    for name, pointing in references.items():
        data, good = read(folder, name, pointing)
        single = Drizzle(out_shape=data.shape, fillval="NaN", disable_ctx=True)
        single.add_image(data, 1.0, pixel_map(pointing, new), weight_map=good.astype("f4"))
        images.append(single.out_img)
        weights.append(single.out_wht)
    ranked, count = np.sort(images, axis=0), np.isfinite(images).sum(axis=0, keepdims=True)
    median = np.nan_to_num(np.take_along_axis(ranked, (count - 1) // 2, axis=0)[0])
    allowed = 4 * np.sqrt(NOISE**2 + ELECTRON * median.clip(0))
    allowed += 0.5 * (ndimage.morphological_gradient(median, 3) - 2 * NOISE).clip(0)
    for image, weight in zip(images, weights, strict=True):
        weight[ndimage.maximum_filter(image - median > allowed, 3)] *= 1e-6
    total = np.sum(weights, axis=0)
    return np.nansum(np.multiply(images, weights), axis=0) / np.maximum(total, 1e-12), total


def drizzled_psf(pointing, new):
    """Return an exposure's PSF on the new pixels, after drizzle's drops and pixels."""
    ra, dec = new.true_wcs(new.side / 2, new.side / 2)
    own, other = (each.locate({"ra": [ra], "dec": [dec]})[1][0] for each in (pointing, new))
    k, response = pointing.response(SIZE)
    turned = np.tensordot(np.linalg.solve(other, own).T, np.meshgrid(k, k), 1)
    spectrum = ndimage.map_coordinates(response, (turned[::-1] - k[0]) * SIZE)
    spectrum *= np.sinc(turned).prod(axis=0) * np.outer(np.sinc(k), np.sinc(k))
    folded = spectrum.reshape(3, SIZE, 3, SIZE).sum(axis=(0, 2))
    return scipy.fft.fftshift(scipy.fft.ifft2(scipy.fft.ifftshift(folded)).real)


def transform(stamp):
    return scipy.fft.rfft2(scipy.fft.ifftshift(stamp))


def kernel(spectrum):
    """Return the kernel with some transform, with an odd side and its centre in the middle."""
    return scipy.fft.fftshift(scipy.fft.irfft2(spectrum))[1:, 1:].astype("f4")


def convolve(image, stamp):
    from scipy.signal import fftconvolve

    return fftconvolve(image.astype("f4"), stamp, "same")


def filled(image, good):
    """Return an image whose bad pixels hold the mean of their good neighbours."""
    sums, counts = (ndimage.gaussian_filter(x.astype("f4"), 0.6) for x in (image * good, good))
    return np.where(good, image, sums / np.maximum(counts, 1e-9))


def plain_difference(pair):
    """Return the new image less the reference, which is sharpened to the new image's PSF."""
    new, reference = transform(pair.new_psf), transform(pair.reference_psf)
    sharpen = kernel(new * reference.conj() / (abs(reference) ** 2 + 1e-4))
    return pair.new - convolve(pair.reference, sharpen / sharpen.sum())


def mask_radius(magnitude):
    """Return the pixels about a saturated star that are masked. The area grows as its flux."""
    return 10 * 10 ** (0.2 * (18 - magnitude))


def prepare(folder, count, stars, exposures):
    """Return the pair to subtract. Bad pixels are interpolated in the difference, which is flat."""
    new = exposures[NEW[count]]
    references = {name: exposures[name] for name in REFERENCES[:count]}
    reference, weight = drizzled(folder, references, new)
    usable = ndimage.minimum_filter(ndimage.uniform_filter(weight, 9) > 0.7 * count, 9)
    saturated = stars[stars["saturated"]]
    y, x = np.ogrid[: new.side, : new.side]
    for (i, j), magnitude in zip(new.locate(saturated)[0], saturated["magnitude"], strict=True):
        radius = mask_radius(magnitude)
        rows = abs(y[:, 0] - j) < radius
        usable[rows] &= np.hypot(x - i, y[rows] - j) > radius
    data, good = read(folder, NEW[count], new)
    psf = np.mean([drizzled_psf(each, new) for each in references.values()], axis=0)
    pair = Pair(data, filled(reference, weight > 0), new.stamp(SIZE), psf, 1 / count, usable)
    difference = plain_difference(pair)
    return pair._replace(new=data - difference + filled(difference, good))


def timed(run):
    """Return the CPU seconds of a function, with and without the system's, and its result."""
    start, result = np.array(os.times()), run()
    user, system = map(float, (os.times() - start)[:2])
    return {"CPU seconds": user + system, "User seconds": user}, result


def zogy(pair):
    """Return the CPU seconds and the corrected score of Zackay, Ofek & Gal-Yam (2016)."""

    def score():
        new, reference = transform(pair.new_psf), transform(pair.reference_psf)
        # Drizzle smooths the reference's noise as it does its PSF.
        k = np.meshgrid(scipy.fft.rfftfreq(SIZE), scipy.fft.fftfreq(SIZE))
        smoothing = np.prod([(2 + np.cos(2 * np.pi * each)) / 3 for each in k], axis=0)
        power = pair.depth * smoothing**2 * abs(new) ** 2 + abs(reference) ** 2
        filters = new.conj() * abs(reference) ** 2, reference.conj() * abs(new) ** 2
        parts, variance = [], 0
        for image, own, spectrum, colour in zip(
            pair[:2], pair.variances(), filters, (1, smoothing), strict=True
        ):
            parts.append(convolve(image, kernel(spectrum / power)))
            variance += convolve(own, kernel(colour * spectrum / power) ** 2)
            variance += sum((ASTROMETRY * slope) ** 2 for slope in np.gradient(parts[-1]))
        return (parts[0] - parts[1]) / np.sqrt(variance)

    return timed(score)


def steady_sources(pair):
    """Return the pixels for sfft's fit: the reference's sources, less those that have changed."""
    import sep

    sep.set_extract_pixstack(pair.new.size // 4)
    noise = NOISE * pair.depth**0.5
    _, found = sep.extract(pair.reference, 1.5, err=noise, deblend_cont=1, segmentation_map=True)
    labels, count = ndimage.label(ndimage.maximum_filter(found > 0, 7))
    new, reference, variance, unusable = (
        np.bincount(labels.ravel(), each.ravel(), count + 1)
        for each in (pair.new, pair.reference, sum(pair.variances()), ~pair.usable)
    )
    steady = (abs(new - reference) < 3 * np.sqrt(variance) + 0.05 * reference) & (unusable == 0)
    return steady[labels] & (labels > 0)


def sfft(pair):
    """Return the CPU seconds of sfft's subtraction alone, and the filtered difference's S/N.

    These are the two calls of its customized packet. The first compiles its code.
    """
    from sfft.sfftcore.SFFTConfigure import SingleSFFTConfigure
    from sfft.sfftcore.SFFTSubtract import GeneralSFFTSubtract

    backend = {"BACKEND_4SUBTRACT": "Numpy", "NUM_CPU_THREADS_4SUBTRACT": 1, "VERBOSE_LEVEL": 0}
    orders = {"KerHW": 9, "KerPolyOrder": 0, "BGPolyOrder": 0, "ConstPhotRatio": True}
    config = SingleSFFTConfigure.SSC(*pair.new.shape, **orders, **backend)
    images, fitted = [pair.reference.astype(float), pair.new.astype(float)], steady_sources(pair)
    images += [each * fitted for each in images]
    seconds, (_, difference, *_) = timed(
        lambda: GeneralSFFTSubtract.GSS(*images, config, **backend)
    )
    matched = kernel(transform(pair.new_psf).conj())
    variance = convolve(sum(pair.variances()), matched**2)
    return seconds, convolve(difference, matched) / np.sqrt(variance)


PEERS = {"sfft": sfft, "ZOGY": zogy}


def candidates(score, pair, new):
    """Return the peaks of either sign, without those that one pixel explains better than a star.

    The column `starlike` tells whether a star is also a good fit, which is a stricter cut.
    """
    sample = score[pair.usable][::7]
    score = (score - np.median(sample)) / mad_std(sample)
    height = abs(score)
    peaks = (height == ndimage.maximum_filter(height, 5)) & (height > FAINTEST) & pair.usable
    rows, columns = np.add(np.nonzero(peaks[2:-2, 2:-2]), 2)
    dy, dx = np.mgrid[-2:3, -2:3].reshape(2, 1, -1)
    near = rows[:, None] + dy, columns[:, None] + dx
    snr = score[rows, columns]
    stamps = plain_difference(pair)[near] * np.sign(snr)[:, None]
    weights = 1 / sum(pair.variances())[near]
    offsets = np.mgrid[-0.75:0.8:0.125, -0.75:0.8:0.125].reshape(2, -1).T
    models = np.array([new.stamp(32, *each)[14:19, 14:19].ravel() for each in offsets])
    explained = ((stamps * weights) @ models.T).clip(0) ** 2 / (weights @ models.T**2)
    x, y = offsets[explained.argmax(axis=1)].T
    star, squares = explained.max(axis=1), stamps**2 * weights
    table = Table(new.true_wcs(columns + x, rows + y), names=("ra", "dec"))
    table["snr"], table["starlike"] = snr, squares.sum(axis=1) - star < 70 + 0.03 * star
    return table[star > squares.max(axis=1)]


def _measured(name, pair):
    """Return a peer's costs, with the peak memory of this process, and its score."""
    with warnings.catch_warnings(action="ignore"):
        seconds, score = PEERS[name](pair)
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return seconds | {"Peak GB": int(peak[1]) / 1e6}, score


def in_fresh_process(name, pair):
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(_measured, name, pair).result()


def peer_candidates(folder, count):
    """Return each peer's candidates, which are kept in the folder."""
    paths = {name: folder / f"{name}_{count}_references.ecsv" for name in PEERS}
    if missing := [name for name, path in paths.items() if not path.exists()]:
        stars = Table.read(folder / "stars.ecsv")
        exposures = pointings(stars.meta["band"], stars.meta["side"])
        pair = prepare(folder, count, stars, exposures)
        for name in missing:
            _, score = in_fresh_process(name, pair)
            candidates(score, pair, exposures[NEW[count]]).write(paths[name])
    return {name: Table.read(path) for name, path in paths.items()}


if __name__ == "__main__":
    peer_candidates(Path(sys.argv[1]), int(sys.argv[2]))
