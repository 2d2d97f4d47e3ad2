"""Sky levels and stripes on whole detectors, beside romancal's skymatch and pyimcom's imdestripe.

    python sky.py peers FOLDER    four files through both programs and through ours
    python sky.py lensing         what destriping does to faint galaxies
    python sky.py survey          the levels of 300,000 exposures, from simulated overlaps

The peers need Python 3.12. Their files are kept in FOLDER, and so are imdestripe's results, which
take over an hour. Times are CPU seconds on one thread.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from common import DETECTOR, cpu_time
from reporting import record

# isort: split
import skies
from offline import offline_crds
from pyimcom_peer import PRODUCTION
from sky_overlaps import Survey

import effortless_roman as er
from effortless_roman._io.product import fits_header, plain
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model
from effortless_roman._simulate.survey_field import ELECTRON, SKY, flux_of
from effortless_roman._stages import Context
from effortless_roman._stages.sky import SkyMatching

ROLLS = 25, 25, 192, 192
LEVELS = np.array([0.925, 1.075, 1.025, 0.975])


def write_files(folder):
    """Write each exposure as a Level-2 file, and as the FITS file that imdestripe reads."""
    rng, sources = np.random.default_rng(0), skies.deep_field(780)
    centers = 55 * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)]) + rng.uniform(-5, 5, (4, 2))
    for n, (center, roll) in enumerate(zip(centers, ROLLS, strict=True)):
        grid = er.OutputGrid.centered(
            *skies.angles_of(*center), shape=DETECTOR, pixel_scale=skies.PIXEL, rotation=roll
        )
        light = skies.draw(sources, grid.wcs, DETECTOR) + SKY * LEVELS[n]
        stripes, bad = skies.stripes(DETECTOR, 3, rng), rng.random(DETECTOR) < 0.017
        model = level2_model(light, grid.wcs, number=n + 1, bad=bad, read_noise=0.05, rng=rng)
        model.data += (stripes / model.meta.photometry.conversion_megajanskys).astype("f4")
        model.save(path := folder / f"{n}_cal.asdf")
        np.save(folder / f"stripes_{n}.npy", stripes.astype("f4"))
        image = fits.PrimaryHDU(er.read_exposure(path, skies.psf()).data, fits_header(grid))
        mask = fits.ImageHDU(bad.view(np.uint8), name="MASK")
        fits.HDUList([image, mask]).writeto(folder / f"sim_H158_{n}_1.fits")


def imdestripe(folder):
    """Return its seconds and the offsets of the rows, with the team's usual settings.

    Each iteration counts as long as the quickest, so that a busy machine does not count against it.
    """
    out = folder / "imdestripe"
    if not (out / "final_params.fits").exists():
        (out / "interpolations").mkdir(parents=True, exist_ok=True)
        config = PRODUCTION | {
            "OBSFILE": "none",
            "INDATA": [str(folder), "anlsim"],
            "INPSF": [str(folder), "dc2_imsim", 6],
            "DSOBSFILE": f"{folder}/sim_",
            "DSOUT": [f"{out}/", "log.txt"],
            "DSMODEL": ["constant", DETECTOR[0]],
            "CGMODEL": ["PR", 12, 1e-3],
            "DSCOST": ["quadratic", 0, 0],
        }
        (out / "config.json").write_text(json.dumps(config))
        code = "from pyimcom import imdestripe; imdestripe.main('config.json')"
        one = {"SLURM_CPUS_PER_TASK": "1", "OMP_NUM_THREADS": "1", "TMPDIR": str(out)}
        subprocess.run(
            [sys.executable, "-u", "-c", code], cwd=out, env=os.environ | one, check=True
        )
    minutes = Table.read(out / "cg_log.csv")["Time (min)"]
    return 60 * len(minutes) * minutes.min(), fits.getdata(out / "final_params.fits")


def skymatch(paths):
    """Return the CPU seconds of romancal's step, and its levels in MJy/sr."""
    from romancal.datamodels import ModelLibrary
    from romancal.skymatch import SkyMatchStep

    def run():
        library = SkyMatchStep().run(ModelLibrary([str(path) for path in paths]))
        return list(library.map_function(lambda model, _: model.meta.background.level, False))

    seconds, levels = cpu_time(run)
    return seconds, np.multiply(levels, CONVERSION)


def beside_peers(folder, keep):
    if not (folder / "stripes_3.npy").exists():
        folder.mkdir(exist_ok=True)
        write_files(folder)
    os.environ.update(offline_crds(folder))
    paths = sorted(folder.glob("?_cal.asdf"))
    er.match_sky(er.destripe(skies.Visit.of(256).exposures()))  # which compiles the code
    stripes = [np.load(folder / f"stripes_{n}.npy") for n in range(len(paths))]

    seconds, destriped = cpu_time(
        lambda: er.destripe(er.read_exposures(paths, skies.psf()), threads=1)
    )
    pairs = zip(er.read_exposures(paths, skies.psf()), destriped, strict=True)
    ours = seconds, [before.data - after.data for before, after in pairs]
    theirs, rows = imdestripe(folder)
    for name, (seconds, offsets) in {
        "ours": ours,
        "imdestripe": (theirs, rows[..., None]),
    }.items():
        figures = {"CPU seconds": seconds}
        for what, width in (("whole rows", None), ("the rows of each channel", 128)):
            before = sum(skies.stripe_power(each, width) for each in stripes)
            after = sum(
                skies.stripe_power(a - b, width) for a, b in zip(stripes, offsets, strict=True)
            )
            figures[f"Fall in the power of {what}"] = before / after
        record("sky", f"stripes, {name}", figures, keep)

    seconds, matched = cpu_time(
        lambda: er.match_sky(er.read_exposures(paths, skies.psf()), threads=1)
    )
    given = er.read_exposures(paths, skies.psf())
    ours = seconds, [before.data - after.data for before, after in zip(given, matched, strict=True)]
    for name, (seconds, offsets) in {"ours": ours, "skymatch": skymatch(paths)}.items():
        left = [
            SKY * own[0] + own[1] - own[2] for own in zip(LEVELS, stripes, offsets, strict=True)
        ]
        figures = {
            "CPU seconds": seconds,
            "Rms step over an overlap, in electrons": steps(given, left),
        }
        record("sky", f"levels, {name}", figures, keep)


def steps(exposures, skies_left):
    """Return the rms over all pairs of exposures of their mean difference where they overlap."""
    x, y = np.random.default_rng(0).integers(DETECTOR[0], size=(2, 300_000))
    found = []
    for (one, ours), (other, theirs) in combinations(zip(exposures, skies_left, strict=True), 2):
        i, j = np.round(other.wcs.invert(*one.wcs(x, y), with_bounding_box=False)).astype(int)
        on = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < DETECTOR[0])
        found.append(np.mean(ours[y[on], x[on]] - theirs[j[on], i[on]]))
    return np.sqrt(np.mean(np.square(found))) / ELECTRON


def lensing(name, rolls, keep):
    """What destriping does to round galaxies of AB 23.5 to 25, and to exposures without stripes.

    The galaxies are taken out for a second run, so that the noise of the fit cancels.
    """
    sources = skies.deep_field(780)
    chosen = (sources[:, 3] > 0) & (abs(np.log10(sources[:, 2] / flux_of(24.25))) < 0.3)
    visit = skies.Visit.of(DETECTOR[0], rolls, sources=sources)
    pairs = zip(er.destripe(visit.exposures()), visit.pixels, strict=True)
    changed = [(after.data != before.astype("f4")).mean() for after, before in pairs]
    figures = {"Share of the pixels that change without stripes": np.mean(changed)}

    stripes, lights = (
        visit.stripes(),
        [skies.draw(sources[chosen], w, DETECTOR) for w in visit.wcss],
    )
    both = (
        er.destripe(visit.exposures(stripes)),
        er.destripe(visit.exposures(stripes, np.negative(lights))),
    )
    y, x = np.mgrid[-12:13, -12:13]
    weights = np.exp(-(x**2 + y**2) / (2 * 2.5**2)) * np.array(
        [1 + 0 * x, x**2 + y**2, x**2 - y**2]
    )
    moments = []
    for wcs, light, present, absent in zip(visit.wcss, lights, *both, strict=True):
        places = np.round(wcs.invert(*skies.angles_of(*sources[chosen, :2].T))).T
        images = np.array([light, present.data - absent.data - light])
        for i, j in places[(abs(places - 2044) < 2000).all(axis=1)].astype(int):
            moments.append(np.tensordot(images[:, j + y, i + x], weights, ((1, 2), (1, 2))))
    # Each galaxy counts alike. A shear changes the ratio of the last two moments by about twice it.
    light, change = np.transpose(moments, (1, 2, 0))
    for what, values in {
        "flux": change[0] / light[0],
        "shear along the rows": change[2] / light[1] / 2,
    }.items():
        figures |= {
            f"Change in {what}": values.mean(),
            f"Error of the change in {what}": values.std() / len(values) ** 0.5,
        }
    record("sky", f"lensing, {name}", figures, keep)


def survey(keep):
    field = Survey.of(300_000)
    findings = json.loads(json.dumps(list(field.findings())))  # as they come from their files
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak of the memory
    seconds, records = cpu_time(
        lambda: plain(SkyMatching().decide([""] * len(findings), findings, Context()))
    )
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    seam, drift = field.score(records)
    figures = {"Exposures": len(records), "Overlaps": sum(r["overlaps"] for r in records) / 2}
    figures |= {"CPU seconds": seconds, "Peak GB": int(peak[1]) / 1e6}
    record(
        "sky", "survey", figures | {"Steps in electrons": seam, "Drift in electrons": drift}, keep
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["peers", "lensing", "survey"])
    parser.add_argument("folder", type=Path, nargs="?", help="for the files of the part peers")
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    if args.part == "peers":
        beside_peers(args.folder.absolute(), args.record)
    elif args.part == "lensing":
        lensing("two rolls", ROLLS, args.record)
        lensing("one roll", ROLLS[:1] * 4, args.record)
    else:
        survey(args.record)


if __name__ == "__main__":
    main()
