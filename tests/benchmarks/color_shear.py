"""The shear bias from the colours of galaxies, without and with the correction for it.

A field has a grid of galaxies in pairs at right angles, and 40 stars. Each filter has six exposures
with the flaws of tests/flight.py, which are self-calibrated and cleaned together. The other skies,
with other shears, colours and brightnesses, go through the same weights as layers. Each then takes
the place of the data, and is corrected on its own. As in shear.py, AnaCal measures our image and an
ideal one with the same noise, and the difference is the bias that we add.

The galaxies have the four spectra of Coleman, Wu and Weedman (1980) that come with GalSim. The
stars have those of Pickles (1998), from the files uk*.dat of the CDS's catalogue J/PASP/110/863.
"""

import argparse
import copy
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import anacal
import galsim
import numpy as np
from common import DEC, RA
from reporting import record
from shear import KERNEL, SCALE, SHEAR, SPACING, biases

# isort: split
import colored
import flight
from scenes import offset

import effortless_roman as er
from effortless_roman._simulate.drawing import place

STARS = "f5v g2v g8v k2v k5v m0v m1v m2v m3v m4v"
KINDS, REDSHIFTS = ("E", "Sbc", "Scd", "Im"), (0.3, 0.5, 0.7, 0.85, 1.0, 1.15, 1.3, 1.5, 1.8, 2.2)
#: The S/N of the galaxies in F129 as they are drawn, and the star whose colour is near the mean
BRIGHT, MIDDLE_STAR, FWHM = 200, "m0v", 0.242
#: Each row's sky and S/N
CASES = {
    "bright": ("real", BRIGHT),
    "S/N 20": ("real", 20),
    "red bulges": ("two-part", BRIGHT),
    "red bulges, S/N 20": ("two-part", 20),
    "equal colours": ("equal", BRIGHT),
    "equal colours, S/N 20": ("equal", 20),
}


def skies(rows, seed, spectra):
    """Return the stars, and each sky as a list of the parts of each galaxy."""
    rng, pairs = np.random.default_rng([1, seed]), rows**2 // 2
    nodes = SPACING * (np.array(list(np.ndindex(rows, rows))) - (rows - 1) / 2)
    nodes = (nodes + rng.uniform(-0.11, 0.11, nodes.shape)).reshape(pairs, 2, 2)[
        rng.permutation(pairs)
    ]
    files = [spectra / f"uk{kind}.dat" for kind in STARS.split()]
    stars = [
        colored.Source(tuple(node), rng.uniform(18, 19.5), files[n % len(files)])
        for n, node in enumerate(nodes[:20].reshape(-1, 2))
    ]
    found = {"real": [], "two-part": [], "equal": []}
    for pair in nodes[20:]:
        radius = float(np.clip(0.2 * rng.lognormal(0, 0.45), 0.07, 0.5))
        shape = min(rng.rayleigh(0.22), 0.6) * np.exp(2j * np.pi * rng.random())
        kind, redshift = str(rng.choice(KINDS)), float(rng.choice(REDSHIFTS))
        index, young = rng.choice([0.5, 0.5, 0.5, 0.0, -0.6]), str(rng.choice(KINDS[2:]))
        for node, own in zip(pair, (shape, -shape), strict=True):
            one = colored.galaxy(node, 0.0, (kind, redshift), radius, own, index)
            bulge = colored.galaxy(node, 1.3, ("E", redshift), 0.4 * radius, own, -0.6)
            disc = colored.galaxy(node, 0.4, (young, redshift), 1.3 * radius, own)
            found["real"].append(with_signal([one]))
            found["two-part"].append(with_signal([bulge, disc]))
            equal = replace(found["real"][-1][0], spectrum=spectra / f"uk{MIDDLE_STAR}.dat")
            found["equal"].append([equal])
    return stars, found


def with_signal(parts, shot=colored.shots("F129", 64, 1, flawed=True)[0]):  # noqa: B008
    """Return a galaxy with the brightness at which a matched filter on six exposures has BRIGHT."""
    image = colored.observed([replace(part, place=(0, 0)) for part in parts], shot, 48)
    signal = np.linalg.norm(image.astype(float)) * np.sqrt(6 / (flight.SKY + flight.READ_NOISE**2))
    return [replace(p, magnitude=p.magnitude + 2.5 * np.log10(signal / BRIGHT)) for p in parts]


def reconstructed(bands, stars, layers, rows, seed, psf):
    """Return the results in each filter. Their data hold the first of the layers."""
    exposures, size = [], 2 * round(0.72 * (rows + 2) * SPACING / 0.108)
    for band in bands:
        given = colored.Model(band) if psf == "model" else colored.stamp(0, band)
        for shot in colored.shots(band, size, 6, seed, flawed=True):
            images = {name: colored.observed(own, shot) for name, own in layers.items()}
            light = colored.observed(stars, shot) + next(iter(images.values()))
            rng = np.random.default_rng([3, shot.number])
            sky_noise = np.sqrt(flight.SKY + flight.READ_NOISE**2)
            images |= {f"noise {n}": sky_noise * rng.standard_normal(light.shape) for n in (0, 1)}
            exposures.append(colored.expose(shot, light, given, layers=images))
    side = 2 * round((rows + 1) * SPACING / SCALE / 2)
    grid = er.OutputGrid.centered(RA, DEC, shape=(side, side), pixel_scale=SCALE)
    exposures = er.clean(er.self_calibrate(exposures, threads=1), settings=er.Settings(threads=1))
    settings = er.Settings(fwhm=FWHM, threads=1)
    return [er.reconstruct([e for e in exposures if e.band == b], grid, settings) for b in bands]


def measure(image, noise, places):
    """Return e1, e2 and their responses to shear, with AnaCal's correction for noise."""
    psf = galsim.Gaussian(fwhm=FWHM).shift(SCALE / 2, SCALE / 2)
    found = anacal.fpfs.process_image(
        fpfs_config=anacal.fpfs.FpfsConfig(sigma_shapelets1=KERNEL),
        pixel_scale=SCALE,
        noise_variance=1.0,
        mag_zero=2.5 * np.log10(flight.ZEROPOINT * (0.108 / SCALE) ** 2 / 100),
        gal_array=np.nan_to_num(image / colored.BRIGHTNESS / 100).astype(float),
        noise_array=np.nan_to_num(np.rot90(noise) / colored.BRIGHTNESS / 100).astype(float).copy(),
        psf_array=psf.drawImage(nx=64, ny=64, scale=SCALE, method="no_pixel", dtype=float).array,
        detection=np.rec.fromarrays(places.T[::-1], names="y,x").view(np.ndarray),
    )
    return np.array([found[f"fpfs1_{name}"] for name in ("e1", "e2", "de1_dg1", "de2_dg2")])


def with_sky(result, name, share):
    """Return a result whose data are another sky, with noise but without the stars."""
    other = copy.copy(result)
    other.data = share * result.layers[name] + result.layers["noise 0"]
    other.layers = {"noise 1": result.layers["noise 1"]}
    return other


def run_field(args, seed):
    """Return by case and filter the galaxies' colours and their measurements in three images."""
    warnings.simplefilter("ignore", er.EffortlessWarning)
    stars, galaxies = skies(args.rows, seed, args.spectra)
    layers = {
        f"{name} {g}": colored.sheared([part for each in own for part in each], g)
        for name, own in galaxies.items()
        for g in (SHEAR, -SHEAR)
    }
    results = reconstructed(args.bands, stars, layers, args.rows, seed, args.psf)
    return measured(results, galaxies, layers)


def measured(results, galaxies, layers):
    grid, found = results[0].grid, {}
    on_sky = np.transpose([offset(*parts[0].place)[:2] for parts in galaxies["real"]])
    places = place(grid.wcs, grid.shape, *on_sky)[0]
    bands = [result.exposures[0].band for result in results]
    ideals = {(n, b): colored.ideal(s, b, grid, FWHM) for n, s in layers.items() for b in bands}
    for case, (sky, signal) in CASES.items():
        colors = [
            sum(
                10 ** (-0.4 * (part.magnitude + colored.color(part.spectrum, band)))
                for part in parts
            )
            for band in ("F158", "F106")
            for parts in galaxies[sky]
        ]
        own = {band: [] for band in bands}
        for name in (f"{sky} {g}" for g in (SHEAR, -SHEAR)):
            plain = [with_sky(result, name, signal / BRIGHT) for result in results]
            for band, result, *ours in zip(
                bands, results, plain, er.correct_colors(plain), strict=True
            ):
                ideal = signal / BRIGHT * ideals[name, band] + result.layers["noise 0"]
                pairs = [
                    (ideal, result.layers["noise 1"]),
                    *((r.data, r.layers["noise 1"]) for r in ours),
                ]
                own[band].append([measure(*pair, places) for pair in pairs])
        for band in bands:
            found[case, band] = (
                np.divide(*np.reshape(colors, (2, -1))),
                np.swapaxes(own[band], 0, 1),
            )
    return found


def summary(fields):
    """Return the figures of one case and filter. Errors are by a jackknife over the fields."""
    limits = np.percentile(np.concatenate([colors for colors, _ in fields]), [100 / 3, 200 / 3])
    chosen = {
        "": lambda colors: colors > 0,
        ", bluest third": lambda colors: colors < limits[0],
        ", reddest third": lambda colors: colors > limits[1],
    }
    figures = {"galaxies": sum(len(colors) for colors, _ in fields)}

    def added(sums):
        ideal, plain, corrected = map(biases, sums.sum(axis=0))
        return np.array([plain - ideal, corrected - ideal, corrected - plain])[:, 0]

    for part, rule in chosen.items():
        if not any(rule(colors).any() for colors, _ in fields):  # All have the same colour.
            continue
        sums = np.array([values[..., rule(colors)].sum(axis=-1) for colors, values in fields])
        spread = [added(np.delete(sums, n, 0)) for n in range(len(sums))] if fields[1:] else 0
        errors = np.broadcast_to(np.std(np.atleast_2d(spread), axis=0) * np.sqrt(len(sums) - 1), 3)
        for name, value, error in zip(
            ("without", "with", "change"), added(sums), errors, strict=True
        ):
            figures |= {f"{name}{part}": value, f"error {name}{part}": error}
    _, plain, corrected = np.concatenate([values for _, values in fields], axis=-1)
    figures["change of the shape noise"] = (
        corrected[:, :2].std()
        / plain[:, :2].std()
        * (plain[:, 2:].mean() / corrected[:, 2:].mean())
        - 1
    )
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spectra", type=Path, help="a folder with Pickles's files")
    parser.add_argument("--bands", nargs="+", default=["F106", "F129", "F158", "F146"])
    parser.add_argument(
        "--psf", choices=["model", "stamp"], default="model", help="a stamp has no derivative"
    )
    parser.add_argument("--rows", type=int, default=20, help="an even number of sources on a side")
    parser.add_argument("--fields", type=int, default=8)
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        fields = list(pool.map(run_field, [args] * args.fields, range(args.fields)))
    for case, band in fields[0]:
        figures = summary([each[case, band] for each in fields])
        record(f"color_shear_{args.psf}", f"{band}, {case}", figures, args.record)


if __name__ == "__main__":
    main()
