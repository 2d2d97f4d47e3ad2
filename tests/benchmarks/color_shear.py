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
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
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
#: The S/N of the galaxies in F129 as they are drawn, and the target
BRIGHT, FWHM = 200, 0.242
#: Each row's sky and S/N. In the sky "equal", all stars and galaxies have one spectrum.
CASES = {
    "bright": ("real", BRIGHT),
    "S/N 20": ("real", 20),
    "red bulges": ("two-part", BRIGHT),
    "red bulges, S/N 20": ("two-part", 20),
    "equal colours": ("equal", BRIGHT),
    "equal colours, S/N 20": ("equal", 20),
}


def skies(rows, seed, spectra, equal):
    """Return the stars, and each sky as a list of the parts of each galaxy."""
    rng, grid = np.random.default_rng([1, seed]), np.array(list(np.ndindex(rows, rows)))
    nodes = SPACING * (grid - (rows - 1) / 2) + rng.uniform(-0.11, 0.11, grid.shape)
    # Stars lie 7.5" apart or more. At 2.5" their wings would bias each other's fit.
    chosen = rng.permutation(np.flatnonzero((grid % 3 == 1).all(axis=1)))[:40]
    others = rng.permutation(np.delete(nodes, chosen, 0))
    files = [spectra / f"uk{kind}.dat" for kind in (["k5v"] if equal else STARS.split())]
    stars = [
        colored.Source(tuple(node), rng.uniform(18, 19.5), files[n % len(files)])
        for n, node in enumerate(nodes[chosen])
    ]
    found = defaultdict(list)
    for pair in zip(others[::2], others[1::2], strict=False):
        radius = float(np.clip(0.2 * rng.lognormal(0, 0.45), 0.07, 0.5))
        shape = min(rng.rayleigh(0.22), 0.6) * np.exp(2j * np.pi * rng.random())
        kind, redshift = str(rng.choice(KINDS)), float(rng.choice(REDSHIFTS))
        index, young = rng.choice([0.5, 0.5, 0.5, 0.0, -0.6]), str(rng.choice(KINDS[2:]))
        # Each part has a magnitude, a spectrum, a half-light radius and an index.
        designs = (
            {"equal": [(0.0, files[0], radius, index)]}
            if equal
            else {
                "real": [(0.0, (kind, redshift), radius, index)],
                "two-part": [
                    (1.3, ("E", redshift), 0.4 * radius, -0.6),
                    (0.4, (young, redshift), 1.3 * radius, 0.5),
                ],
            }
        )
        for name, parts in designs.items():
            dimming = dimming_for(
                [colored.galaxy((0, 0), m, s, r, shape, n) for m, s, r, n in parts]
            )
            found[name] += [
                [colored.galaxy(node, m + dimming, s, r, own, n) for m, s, r, n in parts]
                for node, own in zip(pair, (shape, -shape), strict=True)
            ]
    return stars, found


def dimming_for(parts, shot=colored.shots("F129", 64, 1, flawed=True)[0]):  # noqa: B008
    """Return the magnitudes that give a galaxy an S/N of BRIGHT in a filter matched to it."""
    image = colored.observed(parts, shot, 48)
    signal = np.linalg.norm(image.astype(float)) * np.sqrt(6 / (flight.SKY + flight.READ_NOISE**2))
    return 2.5 * np.log10(signal / BRIGHT)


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


def with_sky(result, name, share, sign):
    """Return a result whose data are another sky, with noise but without the stars."""
    other = copy.copy(result)
    other.data = share * result.layers[name] + sign * result.layers["noise 0"]
    other.layers = {"noise 1": sign * result.layers["noise 1"]}
    return other


def run_field(args, seed):
    """Return by case and filter the galaxies' colours and their measurements in three images."""
    warnings.simplefilter("ignore", er.EffortlessWarning)
    stars, galaxies = skies(args.rows, seed, args.spectra, args.equal)
    layers = {
        f"{name} {g}": colored.sheared([part for each in own for part in each], g)
        for name, own in galaxies.items()
        for g in (SHEAR, -SHEAR)
    }
    results = reconstructed(args.bands, stars, layers, args.rows, seed, args.psf)
    grid, found = results[0].grid, {}
    ideals = {n: [colored.ideal(s, b, grid, FWHM) for b in args.bands] for n, s in layers.items()}
    for case, (sky, signal) in ((c, own) for c, own in CASES.items() if own[0] in galaxies):
        on_sky = np.transpose([offset(*parts[0].place)[:2] for parts in galaxies[sky]])
        places, share = place(grid.wcs, grid.shape, *on_sky)[0], signal / BRIGHT
        names = [f"{sky} {g}" for g in (SHEAR, -SHEAR)]
        # Noise of both signs cancels whatever is of first order in it, and leaves its bias.
        values = np.mean(
            [
                [measured(results, ideals[name], name, share, sign, places) for name in names]
                for sign in (1, -1)[: 1 + (share < 1)]
            ],
            axis=0,
        )
        colors = np.array([flux(parts, "F158") / flux(parts, "F106") for parts in galaxies[sky]])
        plain = [with_sky(result, names[0], share, 1) for result in results]
        for n, (band, after) in enumerate(zip(args.bands, er.correct_colors(plain), strict=True)):
            before = plain[n].layers["noise 1"]
            noise = np.nanstd(after.layers["noise 1"]) / np.nanstd(before) - 1
            found[case, band] = colors, values[:, n].swapaxes(0, 1), noise
    return found


def flux(parts, band):
    return sum(10 ** (-0.4 * (p.magnitude + colored.color(p.spectrum, band))) for p in parts)


def measured(results, ideals, name, share, sign, places):
    """Return for each filter the measurements in the ideal image, ours, and ours corrected."""
    plain, found = [with_sky(result, name, share, sign) for result in results], []
    for result, ideal, *ours in zip(results, ideals, plain, er.correct_colors(plain), strict=True):
        images = [(share * ideal + sign * result.layers["noise 0"], ours[0].layers["noise 1"])]
        images += [(each.data, each.layers["noise 1"]) for each in ours]
        found.append([measure(*each, places) for each in images])
    return found


def summary(fields):
    """Return the figures of one case and filter. Errors are by a jackknife over the fields."""
    colors, values, noise = zip(*fields, strict=True)
    blue, red = np.percentile(colors, [100 / 3, 200 / 3])
    chosen = {"": np.greater(colors, 0)}
    if red > 1.01 * blue:
        chosen |= {", bluest": np.less(colors, blue), ", reddest": np.greater(colors, red)}
    figures = {"galaxies": np.size(colors), "change of the noise": np.mean(noise)}

    def added(sums):
        ideal, plain, corrected = map(biases, sums.sum(axis=0))
        return np.array([plain - ideal, corrected - ideal, corrected - plain])[:, 0]

    for part, which in chosen.items():
        sums = np.array([v[..., w].sum(axis=-1) for v, w in zip(values, which, strict=True)])
        spread = [added(np.delete(sums, n, 0)) for n in range(len(sums))]
        errors = np.std(spread, axis=0) * np.sqrt(len(sums) - 1)
        for name, *pair in zip(("without", "with", "change"), added(sums), errors, strict=True):
            figures |= dict(zip((f"{name}{part}", f"error {name}{part}"), pair, strict=True))
    return figures


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("spectra", type=Path, help="a folder with Pickles's files")
    parser.add_argument("--bands", nargs="+", default=["F106", "F129", "F158", "F146"])
    parser.add_argument(
        "--psf", choices=["model", "stamp"], default="model", help="a stamp has no derivative"
    )
    parser.add_argument("--rows", type=int, default=20, help="an even number of sources on a side")
    parser.add_argument("--fields", type=int, default=8, help="two or more")
    parser.add_argument("--equal", action="store_true", help="give all sources one spectrum")
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        fields = list(pool.map(run_field, [args] * args.fields, range(args.fields)))
    for case, band in fields[0]:
        figures = summary([each[case, band] for each in fields])
        record(f"color_shear_{args.psf}", f"{band}, {case}", figures, args.record)


if __name__ == "__main__":
    main()
