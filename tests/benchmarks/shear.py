"""The shear bias that a reconstruction adds, from Level-2 files through pyimcom blocks to AnaCal.

A field holds a grid of bright Sersic galaxies in pairs at right angles. It is observed with a shear
of +0.02 and of -0.02, in six exposures with the same noise and 1.7% bad pixels. AnaCal measures
every galaxy in our block, and again in an ideal image: the true sky through the target PSF, plus
the block's own noise. Shape noise and the estimator's own bias cancel in the difference.

In the case "exact" the PSFs and WCSs are known. In the case "flight" they have the flaws of
tests/flight.py, and the field has unflagged hits and 40 stars for --self-calibrate and --clean.

It needs the package anacal, which is under the GPL and is imported nowhere else.
"""

import argparse
import json
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import anacal
import asdf
import galsim
import numpy as np
from astropy.io import fits
from common import DEC, RA
from reporting import record

# isort: split
import flight
from colored import distortion
from scenes import FWHM, offset

from effortless_roman import Exposure, PSFStamp, mosaic
from effortless_roman._io.imcom import read_imcom_config
from effortless_roman._model import whole
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import CONVERSION, EXPOSURE_TIME, level2_model
from effortless_roman._simulate.painting import Galaxy, Painter

SHEAR, SCALE, SPACING = 0.02, 0.0490196, 2.5
#: AB magnitudes of the galaxies, of the stars, and of the galaxies whose shape noise is given
BRIGHT, STAR, FAINT = 22.0, 18.5, 24.5
#: The sigma in arcseconds of AnaCal's Gaussian kernel
KERNEL = 0.2


def counts(magnitude):
    return flight.ZEROPOINT * 10 ** (-0.4 * magnitude)


class Field:
    """Sources on a grid. Stars take the places of whole pairs of galaxies."""

    def __init__(self, rows, stars, seed):
        rng, pairs = np.random.default_rng([1, seed]), rows**2 // 2
        nodes = SPACING * (np.array(list(np.ndindex(rows, rows))) - (rows - 1) / 2)
        nodes += rng.uniform(-0.11, 0.11, nodes.shape)
        self.ra, self.dec = np.array([offset(*node)[:2] for node in nodes]).T
        self.radii = (0.2 * rng.lognormal(0, 0.45, pairs)).clip(0.07, 0.5).repeat(2)
        self.indices = rng.choice([0.5, 1, 1, 1, 1.5, 2.5, 4], pairs).repeat(2)
        sizes = rng.rayleigh(0.22, pairs).clip(0, 0.6)
        self.shapes = np.outer(sizes * np.exp(2j * np.pi * rng.random(pairs)), [1, -1]).ravel()
        self.is_star = (rng.permutation(pairs) < stars // 2).repeat(2)

    def draw(self, wcs, shape, psf, shear):
        """Return the galaxies, or the stars if `shear` is None, in electrons per (0.11")²."""
        image = np.zeros(shape, np.float32)
        painter = Painter(Exposure(image, wcs, psf))
        pixels, jacobians = place(wcs, shape, self.ra, self.dec)
        for n in np.flatnonzero(self.is_star == (shear is None)):
            flux = counts(STAR if shear is None else BRIGHT) * 0.11**2
            galaxy = None
            if shear is not None:
                axes = self.radii[n] * distortion(shear) @ distortion(self.shapes[n])
                galaxy = Galaxy(self.indices[n], np.linalg.solve(jacobians[n], axes))
            flux /= abs(np.linalg.det(jacobians[n]))
            painter.paint(image, whole(shape), pixels[n], flux, galaxy)
        return image


def true_psf(shot):
    padded = np.pad(shot.transform(0, 0), flight.SIDE // 2)
    samples = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(padded))).real[1:, 1:]
    return PSFStamp(samples / samples.sum(), 4, pixel_response="exact")


def pointings(band, case, size, seed):
    flaws = flight.flight_flaws(seed=seed) if case == "flight" else [flight.Flaws()] * 6
    # A shift that all exposures share is no fault of the image, but would move it off the truth.
    east, north = np.mean([(each.east, each.north) for each in flaws], axis=0)
    flaws = [replace(each, east=each.east - east, north=each.north - north) for each in flaws]
    return flight.shots(band, flaws, size, seed=seed)


def observe(field, shot, case, seed, folder):
    """Write an exposure of the first shear, and beside it its noise and the second shear.

    Cleaning looks at the data, so for flight the second shear is an exposure of its own.
    """
    rng, shape = np.random.default_rng([2, seed, shot.number]), (shot.size, shot.size)
    psf = true_psf(shot)
    stars, *galaxies = (field.draw(shot.true_wcs, shape, psf, g) for g in (None, SHEAR, -SHEAR))
    common = np.maximum(stars + flight.SKY, 0)
    noise = rng.standard_normal(shape, np.float32) * np.sqrt(common + flight.READ_NOISE**2)
    common += noise
    if case == "flight":
        struck = rng.random(shape) < 1e-4
        common[struck] += 10 ** rng.uniform(2, 4.5, struck.sum())
    keywords = {"band": shot.band, "number": shot.number, "bad": rng.random(shape) < 0.017}
    for name, image in zip(["plus", "minus"][: 1 + (case == "flight")], galaxies, strict=False):
        brightness = (common + image) * CONVERSION / EXPOSURE_TIME
        read_noise = flight.READ_NOISE / EXPOSURE_TIME
        model = level2_model(brightness, shot.wcs, read_noise=read_noise, **keywords)
        model.save(folder / f"{name}_{shot.number}_cal.asdf", all_array_compression=None)
    layers = np.array([noise, common + galaxies[1]]) / np.float32(EXPOSURE_TIME)
    tree = {"config": {"NOISE": {"LAYER": ["noise", "minus"]}}, "noise": layers}
    asdf.AsdfFile(tree).write_to(folder / f"plus_{shot.number}_cal_noise.asdf")


def write_config(folder, band, rows, layers):
    config = {
        "FILTER": {"F106": 4, "F158": 2}[band],
        "CTR": [RA, DEC],
        "BLOCK": 1,
        "OUTSIZE": [2 * int(np.ceil((rows + 1) * SPACING / SCALE / 68)), 34, SCALE],
        "OUT": "block1",
        "OUTPSF": "GAUSSIAN",
        "EXTRASMOOTH": FWHM[band] / 0.11 / np.sqrt(8 * np.log(2)),
        "EXTRAINPUT": [f"noise,{name}" for name in layers],
    }
    (folder / "config.json").write_text(json.dumps(config))
    return folder / "config.json"


def coadd(folder, band, case, rows, combine):
    """Return the blocks' images of both shears and of the noise, in electrons without the sky."""

    def block(name, layers):
        stages = dict.fromkeys(["self_calibrate", "clean"], case == "flight")
        manifest = mosaic(
            sorted(folder.glob(f"{name}_?_cal.asdf")),
            flight.model_psf(band),
            folder / name,
            imcom_config=write_config(folder, band, rows, layers),
            combine=combine,
            workers=1,
            threads=1,
            overwrite=True,
            **stages,
        )
        assert not manifest.errors, manifest.errors
        return fits.getdata(folder / name / "block1_00_00.fits")[0].astype(float) * EXPOSURE_TIME

    if case == "flight":
        (plus, noise), (minus,) = block("plus", ["noise"]), block("minus", [])
    else:
        plus, noise, minus = block("plus", ["noise", "minus"])
    return plus - flight.SKY, minus - flight.SKY, noise


def measure(image, places, band):
    """Return e1, e2 and their responses to shear for each galaxy."""
    psf = galsim.Gaussian(fwhm=FWHM[band]).shift(SCALE / 2, SCALE / 2)
    found = anacal.fpfs.process_image(
        fpfs_config=anacal.fpfs.FpfsConfig(sigma_shapelets1=KERNEL),
        pixel_scale=SCALE,
        noise_variance=1.0,
        mag_zero=2.5 * np.log10(flight.ZEROPOINT * (0.11 / SCALE) ** 2),
        gal_array=image,
        psf_array=psf.drawImage(nx=64, ny=64, scale=SCALE, method="no_pixel", dtype=float).array,
        detection=np.rec.fromarrays(places.T[::-1], names="y,x").view(np.ndarray),
    )
    return np.array([found[f"fpfs1_{name}"] for name in ("e1", "e2", "de1_dg1", "de2_dg2")])


@dataclass
class Measured:
    """One field's measurements as (shear's sign, quantity, galaxy)."""

    ours: np.ndarray
    ideal: np.ndarray
    #: With the noise that would make the galaxies faint
    faint: np.ndarray


def run_field(band, case, rows, seed, combinations):
    """Yield each combination with its measurements of one field."""
    field = Field(rows, 40 if case == "flight" else 0, seed)
    size = 2 * round(0.72 * (rows + 2) * SPACING / 0.108)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for shot in pointings(band, case, size, seed):
            observe(field, shot, case, seed, folder)
        grid = read_imcom_config(write_config(folder, band, rows, [])).grid()
        target = galsim.Gaussian(fwhm=FWHM[band] / SCALE)
        samples = target.drawImage(nx=65, ny=65, scale=0.5, method="no_pixel", dtype=float).array
        psf = PSFStamp(samples, 2, pixel_response="exact")
        stars, *skies = (field.draw(grid.wcs, grid.shape, psf, g) for g in (None, SHEAR, -SHEAR))
        places = place(grid.wcs, grid.shape, field.ra, field.dec)[0][~field.is_star]
        for combine in combinations:
            *ours, noise = coadd(folder, band, case, rows, combine)
            ideal = [sky + stars + noise for sky in skies]
            faint = [skies[0] + noise * 10 ** (0.4 * (FAINT - BRIGHT))]
            sets = ([measure(image, places, band) for image in s] for s in (ours, ideal, faint))
            yield combine, Measured(*map(np.array, sets))


def biases(sums):
    """Return m, c1 and c2 from the sums over some galaxies, as (shear's sign, quantity)."""
    (plus, _, _, _), (minus, _, _, _) = sums
    e1, e2, response1, response2 = sums.sum(axis=0)
    return np.array([(plus - minus) / response1 / SHEAR - 1, e1 / response1, e2 / response2])


def summary(fields, case):
    """Return the figures by their names. Errors are by the jackknife."""
    ours, ideal, faint = (
        np.concatenate([getattr(f, name) for f in fields], axis=-1) for name in vars(fields[0])
    )
    # In flight a field's galaxies share the errors of its PSFs, so whole fields are left out.
    count = len(fields) if case == "flight" else ours.shape[-1] // 2
    groups = [each.reshape(2, 4, count, -1).sum(axis=-1) for each in (ours, ideal)]

    def difference(kept):
        return np.subtract(*(biases(each[..., kept].sum(axis=-1)) for each in groups))

    figures = {"galaxies": ours.shape[-1], "m of the ideal image": biases(ideal.sum(axis=-1))[0]}
    spread = [difference(np.arange(count) != n) for n in range(count)] if count > 1 else None
    for n, name in enumerate(("m", "c1", "c2")):
        figures[f"added {name}"] = difference(slice(None))[n]
        if spread:
            figures[f"error of the added {name}"] = np.std(spread, axis=0)[n] * np.sqrt(count - 1)
    response = ours[:, 2:].mean()
    figures[f"shape noise at AB {FAINT}"] = faint[0, :2].std(axis=1).mean() / response
    figures["its part that is pixel noise"] = (faint - ideal)[0, :2].std() / response
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--band", nargs="+", default=["F106", "F158"], choices=["F106", "F158"])
    parser.add_argument(
        "--case", nargs="+", default=["exact", "flight"], choices=["exact", "flight"]
    )
    parser.add_argument("--rows", type=int, default=20, help="an even number of galaxies on a side")
    parser.add_argument("--fields", type=int, default=4, help="independent fields for mean")
    parser.add_argument("--joint-fields", type=int, default=2, help="the same for joint")
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    counts_of = {"mean": args.fields, "joint": args.joint_fields}
    for band in args.band:
        for case in args.case:
            results = {name: [] for name, count in counts_of.items() if count}
            for seed in range(max(counts_of.values())):
                wanted = [name for name, count in counts_of.items() if seed < count]
                for combine, measured in run_field(band, case, args.rows, seed, wanted):
                    results[combine].append(measured)
            for combine, fields in results.items():
                figures = summary(fields, case)
                record("shear", f"{band}, {case}, {combine}", figures, args.record)
    print(f"{time.process_time():.0f} CPU-seconds")


if __name__ == "__main__":
    main()
