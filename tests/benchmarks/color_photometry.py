"""The colours of stars in four filters, when the PSF that is given is a fifth too narrow.

It needs romancal. Both programs get the same Level-2 files and the same epsf for each filter. Ours
runs with --self-calibrate --clean --chromatic, and is measured in plain apertures. romancal
drizzles each filter, and its multiband catalogue matches their PSFs.

In the case "blurred" the stars are wider than the epsf by a blur, as in flight. In the case
"shrunk" the whole epsf is too small, rings and halo included.
"""

import argparse
import json
import os
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import common  # noqa: F401
import numpy as np
import roman_datamodels as rdm
from offline import offline_crds
from photutils.aperture import ApertureStats, CircularAnnulus, CircularAperture
from reporting import record

# isort: split
import colored
import flight
from scenes import DEC, RA, offset

from effortless_roman import write_references
from effortless_roman._cli.entry import main as command

BANDS, SIZE, SIDE, SCALE = ("F106", "F129", "F158", "F184"), 900, 1200, 0.055
STARS = "a0v f5v g2v g8v k2v k5v m0v m1v m2v m3v m4v m5v"
#: Electrons at which a pixel saturates, and the magnitudes of the stars that are measured
WELL, MEASURED = 1e5, (18.0, 20.0)


def sky(spectra, seed):
    """Return 100 stars of AB 15 to 22, and 150 galaxies that keep 1.5" from them."""
    rng = np.random.default_rng([41, seed])
    places = flight.scattered(250, 42.0, rng, apart=3.0)
    magnitudes = np.r_[rng.uniform(15, 18, 10), rng.uniform(*MEASURED, 50), rng.uniform(20, 22, 40)]
    stars = [
        colored.Source(tuple(place), magnitude, spectra / f"uk{rng.choice(STARS.split())}.dat")
        for place, magnitude in zip(places, magnitudes, strict=False)
    ]
    galaxies = [
        colored.galaxy(place, rng.uniform(21, 25), ("Sbc", 1.0), rng.uniform(0.1, 0.4))
        for place in places[100:]
    ]
    return stars, galaxies


def observe(sources, spectra, case, seed, folder):
    """Write the exposures and the epsfs, and return the exposures of each filter."""
    files, kinds = {}, [spectra / f"uk{kind}.dat" for kind in ("a0v", "g2v", "m2v")]
    (folder / "psfs").mkdir()
    for band in BANDS:
        scale = 0.8 if case == "shrunk" else 1.0
        colored.write_epsf(folder / "psfs", band, kinds, 90, 256, scale=scale, pupil_bin=4)
        for shot in colored.shots(band, SIZE, 6, seed, flawed=True):
            if case == "shrunk":
                shot = replace(shot, flaws=replace(shot.flaws, blur=0.0))
            light = colored.observed(sources, shot, 384, pupil_bin=4)
            exposure = colored.expose(shot, light, colored.stamp(0, band), well=WELL)
            files.setdefault(band, []).append(colored.save(exposure, shot.number, folder))
    return files


def aperture_fluxes(path, ra, dec, radius):
    with rdm.open(path) as model:
        places, image = np.transpose(model.meta.wcs.invert(ra, dec)), np.array(model.data, float)
    sky = ApertureStats(image, CircularAnnulus(places, 1.0 / SCALE, 1.5 / SCALE)).median
    return ApertureStats(image, CircularAperture(places, radius / SCALE), local_bkg=sky).sum


def ours(files, ra, dec, *flags):
    """Return the fluxes in each filter by the aperture's radius."""
    grid = "--center", RA, DEC, "--shape", SIDE, SIDE, "--pixel-scale", SCALE
    inputs = [file for own in files.values() for file in own]
    words = "reconstruct", *inputs, "--psf", "psfs", *grid, "-o", "{band}.asdf", "--overwrite"
    assert command([*map(str, words), *flags]) == 0
    return {
        radius: [aperture_fluxes(f"{band}.asdf", ra, dec, radius) for band in BANDS]
        for radius in (0.15, 0.2, 0.3, 0.4)
    }


def romancals(files, ra, dec):
    """Return the PSF-matched fluxes of romancal's multiband catalogue in the same way."""
    from romancal.multiband_catalog import MultibandCatalogStep
    from romancal.step import FluxStep, ResampleStep

    def association(name, members):
        listed = [{"expname": str(file), "exptype": "science"} for file in members]
        table = {"asn_id": "a1", "products": [{"name": name, "members": listed}]}
        Path(f"{name}.json").write_text(json.dumps(table))
        return f"{name}.json"

    grid = {"crval": [RA, DEC], "output_shape": [SIDE] * 2, "pixel_scale": SCALE, "rotation": 0.0}
    grid |= {"crpix": [(SIDE - 1) / 2] * 2, "resample_on_skycell": False}
    mosaics = [
        ResampleStep(**grid).run(FluxStep().run(association(b, files[b]))).save(f"{b}_coadd.asdf")
        for b in BANDS
    ]

    class Offline(MultibandCatalogStep):
        prefetch_references = False

        def get_reference_file(self, model, kind):
            band = model.meta.instrument.optical_element
            if kind == "epsf":
                return f"psfs/{band}_epsf.asdf"
            # The aperture corrections only go into the catalogue's metadata.
            return str(write_references(f"{band}.asdf", band, overwrite=True)[kind])

    catalog = (
        Offline(fit_psf=False, deblend=True).run(association("all", mosaics))[0].source_catalog
    )
    east = np.subtract.outer(ra, np.array(catalog["ra"])) * np.cos(np.radians(DEC))
    rows = catalog[np.hypot(east, np.subtract.outer(dec, np.array(catalog["dec"]))).argmin(axis=1)]
    names = [band.lower() + "m" * (band != BANDS[-1]) for band in BANDS]
    return {r: [np.array(rows[f"aper0{10 * r:.0f}_{n}_flux"]) for n in names] for r in (0.2, 0.4)}


def figures(fluxes, stars):
    """Return the errors in mmag of the colours against F129, and of the worst pair of filters."""
    true = [[colored.color(star.spectrum, band) for star in stars] for band in BANDS]
    errors = 1000 * (-2.5 * np.log10(fluxes) - true)
    pairs = errors[:, None] - errors
    means = np.nanmedian(pairs, axis=-1)
    scatter = 1.4826 * np.nanmedian(abs(pairs - means[..., None]), axis=-1)
    measured = np.isfinite(errors).all(axis=0).sum()
    named = {f"{band} - F129": means[n, 1] for n, band in enumerate(BANDS) if n != 1}
    return named | {"worst colour": means.max(), "scatter": scatter.max(), "stars": measured}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spectra", type=Path, help="a folder with the files of Pickles (1998)")
    parser.add_argument("--case", choices=["blurred", "shrunk"], default="blurred")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    stars, galaxies = sky(spectra := args.spectra.absolute(), args.seed)
    inside = [star for star in stars if abs(np.array(star.place)).max() < SIDE * SCALE / 2 - 2]
    measured = [star for star in inside if MEASURED[0] < star.magnitude < MEASURED[1]]
    ra, dec = np.transpose([offset(*star.place)[:2] for star in measured])
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        os.environ.update(offline_crds(Path(name)))
        files = observe(stars + galaxies, spectra, args.case, args.seed, Path(name))
        found = {
            "ours, PSF as given": ours(files, ra, dec),
            "ours": ours(files, ra, dec, "--self-calibrate", "--clean", "--chromatic"),
            "romancal": romancals(files, ra, dec),
        }
    for program, by_radius in found.items():
        for radius, fluxes in by_radius.items():
            row = f'{args.case}, {program}, {radius}"'
            record("color_photometry", row, figures(np.array(fluxes), measured), args.record)


if __name__ == "__main__":
    main()
