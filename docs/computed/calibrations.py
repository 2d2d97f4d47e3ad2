"""The paper's section 6: the errors of stars before and after calibration."""

import functools

import numpy as np
from astropy.table import Table
from scenes import DEC, FWHM, observe, offset, roman_psf

from effortless_roman import Exposure, Settings, average_stars, diagnostics, measure_stars

METHODS = {
    "raw": ("none", 2),
    "KMAX = 1": ("paper", 1),
    "KMAX = 2": ("paper", 2),
    "model": ("model", 2),
}
DITHERS = ((0, 0), (2.3, -1.6), (-1.4, 0.7, 37), (0.2, 3.1, 37))
SNRS = (1000, 300, 100, 30, 10)


@functools.cache
def scene(band, side=9, count=4):
    rng = np.random.default_rng(0)
    nodes = (np.mgrid[:side, :side].reshape(2, -1).T - (side - 1) / 2) * 3.9
    stars = [offset(*place) for place in nodes + rng.uniform(-0.1, 0.1, nodes.shape)]
    size = 38 * side + 140 if count > 1 else 38 * side
    exposures = observe(
        stars, roman_psf(band), size=size, dithers=DITHERS[:count], roll=5, band=band
    )
    return exposures, Table(rows=[star[:2] for star in stars], names=("ra", "dec"))


def measure(exposures, catalog, method, preset="paper"):
    calibration, order = METHODS[method]
    settings = Settings(preset=preset, feature_order=order)
    return measure_stars(exposures, catalog, settings, calibration=calibration)


@functools.cache
def measured(band, method):
    exposures, catalog = scene(band)
    for n, exposure in enumerate(exposures):
        exposure.name = str(n)
    return measure(exposures if method == "KMAX = 2" else exposures[0], catalog, method)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.array(values)))))


def width_errors(table, band):
    return np.array(table["width"]) * np.sqrt(8 * np.log(2)) / FWHM[band] - 1


def errors():
    yield "rms error", "", "amplitude", "place (mas)", "width", "g1", "g2", "m4_real", "m4_imag"
    for band in FWHM:
        for method in METHODS:
            table = measured(band, method)
            table = table[table["usable"] & (table["exposure"] == "0")]
            east = (table["ra"] - table["catalog_ra"]) * np.cos(np.radians(DEC))
            place = 3.6e6 * rms(np.hypot(east, table["dec"] - table["catalog_dec"]))
            shapes = [rms(table[name]) for name in ("g1", "g2", "m4_real", "m4_imag")]
            sizes = rms(table["amplitude"] - 1), place, rms(width_errors(table, band))
            yield band if method == "raw" else "", method, *sizes, *shapes


def averaging():
    yield "rms width error, KMAX = 2", *(f"{n} of {len(DITHERS)}" for n in range(1, 5))
    for band in FWHM:
        table = measured(band, "KMAX = 2")
        means = [average_stars(table[table["exposure"].astype(int) < n]) for n in range(1, 5)]
        yield band, *(rms(width_errors(t[t["count"] == n], band)) for n, t in enumerate(means, 1))


def plot_phases():
    return diagnostics.plot_phase_errors(measured("F106", "raw"))


@functools.cache
def noisy(snr, method):
    (clean,), catalog = scene("F106", 24, 1)
    sigma = np.linalg.norm(clean.data) / np.sqrt(len(catalog)) / snr
    noise = np.random.default_rng(snr).normal(0, sigma, clean.shape)
    variance = np.full(clean.shape, sigma**2)
    exposure = Exposure(clean.data + noise, clean.wcs, clean.psf, variance=variance, band="F106")
    table = measure(exposure, catalog, method, None)
    x, y = clean.wcs.invert(catalog["ra"].data, catalog["dec"].data)
    return table[table["usable"]], np.array([x, y])[:, table["usable"]]


def noise():
    yield "S/N", "", "rms g1", "rms width", "mean width", "wave in g1"
    for snr in SNRS:
        for name, method in (("none", "raw"), ("paper", "KMAX = 2"), ("model", "model")):
            table, places = noisy(snr, method)
            # How much of the raw error's dependence on the true subpixel place is left
            wave = np.cos(2 * np.pi * places[0]) - np.cos(2 * np.pi * places[1])
            (slope, _), covariance = np.polyfit(wave, table["g1"], 1, cov=True)
            widths = width_errors(table, "F106")
            yield (
                snr if name == "none" else "",
                name,
                rms(table["g1"]),
                rms(widths),
                f"{widths.mean():+.4f} ± {widths.std() / len(widths) ** 0.5:.4f}",
                f"{slope:+.4f} ± {covariance[0, 0] ** 0.5:.4f}",
            )
