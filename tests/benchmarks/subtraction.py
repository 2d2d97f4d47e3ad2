"""Subtraction on a whole detector, beside sfft and ZOGY. It needs sfft, sep and drizzle.

    python subtraction.py FOLDER [BAND ...]

The scenes and the peers' candidates are kept in FOLDER. Only the area that the new exposure and
all its references cover is scored. Times are CPU seconds on one thread.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import asdf
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from common import DETECTOR
from reporting import record
from scipy import ndimage
from subtraction_peers import in_fresh_process, mask_radius, peer_candidates, prepare, read
from transient_field import JANSKY, NEW, NOISE, PIXEL, REFERENCES, covered, pointings, write_scene

ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("NUMBA", "OMP", "OPENBLAS", "MKL")}
#: The arcseconds within which a candidate is a true source
MATCH = 0.2
#: Runs a command and prints its costs. A child of a large process would inherit its peak memory.
_TIMER = """import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=2).pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_utime, usage.ru_maxrss / 1e6)
sys.exit(status != 0)"""


def nearest(sources, others, nth=1):
    """Return the index of the nearest of some others to each source, and its arcseconds."""
    if len(others) < nth:
        return np.zeros(len(sources), int), np.full(len(sources), np.inf)
    one, other = (SkyCoord(each["ra"], each["dec"], unit="deg") for each in (sources, others))
    index, distance, _ = one.match_to_catalog_sky(other, nth)
    return index, distance.arcsec


class Case:
    """A new exposure with so many references, and the truth about it."""

    def __init__(self, folder, count):
        self.folder, self.count, self.name = folder, count, NEW[count]
        self.out = folder / f"ours_{count}_references"
        self.stars, self.galaxies, self.truth = (
            Table.read(folder / f"{name}.ecsv")
            for name in ("stars", "galaxies", f"{self.name}_truth")
        )
        exposures = pointings(self.stars.meta["band"], self.stars.meta["side"])
        self.new = exposures[self.name]
        self.used = [self.new, *(exposures[name] for name in REFERENCES[:count])]
        self.faint = self.truth[self.truth["kind"] != "supernova"]

    def inside(self, sources):
        return sources[covered(sources, self.used)]

    def area(self, step=16):
        """Return which of the new exposure's pixels are scored, in squares of `step` pixels."""
        side = self.new.side
        y, x = np.mgrid[step // 2 : side + step : step, step // 2 : side + step : step]
        ra, dec = self.new.true_wcs(x.ravel(), y.ravel(), with_bounding_box=False)
        coarse = covered({"ra": ra, "dec": dec}, self.used).reshape(x.shape)
        return coarse.repeat(step, 0).repeat(step, 1)[:side, :side]

    def heights(self, candidates):
        """Return the S/N at which each faint source was found, or else zero."""
        positive = candidates[candidates["snr"] > 0]
        index, distance = nearest(self.faint, positive)
        return np.where(distance < MATCH, np.r_[positive["snr"], 0][index], 0)

    def detection(self, candidates):
        found = self.heights(candidates) > 0
        false = nearest(self.inside(candidates), self.truth)[1] >= MATCH
        return {"False candidates": false.sum(), "Completeness": found.mean()} | {
            f"Completeness, {kind}": found[self.faint["kind"] == kind].mean()
            for kind in ("blank", "host")
        }

    def at_completeness(self, candidates, completeness):
        """Score the candidates above the highest threshold that is as complete, or most so."""
        heights = np.sort(self.heights(candidates))[::-1]
        wanted = max(round(completeness * len(heights)), 1)
        threshold = heights[min(wanted, np.count_nonzero(heights)) - 1]
        kept = candidates[abs(candidates["snr"]) >= threshold]
        return {"Threshold": threshold} | self.detection(kept)

    def at_best(self, candidates, completeness):
        """Score a peer with the masks about saturated stars that suit it best."""
        saturated = self.stars[self.stars["saturated"]]
        offsets = self.new.locate(candidates)[0][:, None] - self.new.locate(saturated)[0]
        radii = mask_radius(saturated["magnitude"].value)
        clearance = (np.linalg.norm(offsets, axis=2) / radii).min(axis=1, initial=np.inf)
        trials = [
            self.at_completeness(candidates[clearance > growth], completeness)
            | {"Growth of the masks": growth}
            for growth in (1, 1.2, 1.4, 1.7, 2, 2.5)
        ]
        return min(trials, key=lambda each: (-each["Completeness"], each["False candidates"]))

    def supernovae(self, candidates):
        truth = self.truth[self.truth["kind"] == "supernova"]
        index, distance = nearest(truth, candidates)
        found, true = candidates[index[distance < MATCH]], truth["flux"].value[distance < MATCH]
        error = np.asarray(found["flux"]) - true
        return {
            "Share of the supernovae found": len(found) / len(truth),
            "Bias of their flux": np.mean(error / true),
            "Error of that bias": np.std(error / true) / len(true) ** 0.5,
            "Scatter of their flux over its error": np.std(error / np.asarray(found["flux_err"])),
        }

    def empty_sky(self, product):
        """Return the scatter of the significance on clean pixels, away from all true light."""
        light = sum(self.new.draw(each) for each in (self.stars, self.galaxies, self.truth))
        empty = ~ndimage.maximum_filter(light > 0.3 * NOISE, 5) & self.area()
        # The filter carries a hit's light to the pixels about it.
        empty &= ~ndimage.maximum_filter(
            (product["dq"] != 0) & read(self.folder, self.name, self.new)[1], 7
        )
        values = product["significance"][empty & (product["dq"] == 0)]
        low, high = np.nanpercentile(values, (15.866, 84.134))
        return {
            "Scatter of the significance on empty sky": np.nanstd(values, dtype=float),
            "Robust scatter of the significance": (high - low) / 2,
        }

    def star_residuals(self, product):
        """Return the difference's sums within 2.5 pixels of stars and from there to 6, by flux.

        As in the alert pipeline, the median from 8 to 12 pixels is taken off, a pixel without a
        value counts as zero, and the figure is the median over the 30 brightest isolated stars.
        Saturated stars are left out. The mean is over all others, weighted by their errors.
        """
        bright = self.galaxies[self.galaxies["magnitude"] < 22]
        others = vstack([each["ra", "dec"] for each in (self.stars, bright, self.truth)])
        stars = self.inside(self.stars[~self.stars["saturated"]])
        stars = stars[nearest(stars, others, 2)[1] > 12 * PIXEL]
        stars.sort("magnitude")
        known = np.isfinite(product["data"]) & np.isfinite(product["err"])
        sums = []
        for flux, pixel, jacobian in zip(stars["flux"], *self.new.locate(stars), strict=True):
            x, y = np.round(pixel).astype(int)[:, None, None] + np.mgrid[-12:13, -12:13]
            radius = np.hypot(x - pixel[0], y - pixel[1])
            data, err = (np.where(known[y, x], product[name][y, x], 0) for name in ("data", "err"))
            data -= np.median(data[(radius >= 8) & (radius < 12)])
            clean, total = product["dq"][y, x] == 0, flux / JANSKY / abs(np.linalg.det(jacobian))
            zones = np.array([radius < 2.5, (radius >= 2.5) & (radius < 6)])
            parts = (zones * [[data], [data * clean], [err.astype(float) ** 2]]).sum(axis=(2, 3))
            sums.append(parts / [[total], [total], [total**2]])
        figures, zones = {}, np.transpose(sums)
        for zone, (every, clean, variance) in zip(("core", "ring"), zones, strict=True):
            weights = np.divide(1, variance, out=np.zeros(len(variance)), where=variance > 0)
            mean = np.average(clean, weights=weights)
            figures |= {
                f"Median residual of bright stars, {zone}": np.median(every[:30]),
                f"Median size of that residual, {zone}": np.median(abs(every[:30])),
                f"Mean residual of stars, {zone}": mean,
                f"Error of that mean, {zone}": np.linalg.norm(weights * (clean - mean))
                / weights.sum(),
            }
        return figures

    def subtract(self, names):
        """Run our command on some new exposures, and return (CPU, user seconds) and peak GB."""
        new, references = (
            [self.folder / f"{name}_cal.asdf" for name in each]
            for each in (names, REFERENCES[: self.count])
        )
        command = ["effortless-roman", "subtract", *new, "--reference", *references]
        command += ["--psf", self.folder / "psf.fits", "--workers", "1", "--threads", "1"]
        costs = subprocess.check_output([sys.executable, "-c", _TIMER, *command, "-o", self.out])
        *seconds, memory = map(float, costs.split())
        return seconds, memory

    def score(self):
        """Return the figures of our products for the new exposure alone."""
        candidates = Table.read(self.out / "candidates.ecsv")
        believed = candidates[candidates["flag"] == 0]
        with asdf.open(self.out / f"{self.name}_diff.asdf") as file:
            names = "data", "err", "significance", "dq"
            product = {name: np.array(file["roman"][name]) for name in names}
        figures = {"Share of the detector scored": self.area().mean()} | self.detection(believed)
        figures |= self.empty_sky(product) | self.star_residuals(product)
        return figures | self.supernovae(believed)

    def ours(self):
        """Return our figures, from a run that starts with nothing."""
        shutil.rmtree(self.out, ignore_errors=True)
        _, memory = self.subtract([self.name])
        return self.score() | {"Peak GB, with the references": memory}

    def costs(self):
        """Alternate sfft and a further detector of ours, and return each one's best run.

        What our command takes when it has nothing to do is taken off, as are sfft's imports.
        """
        exposures = pointings(self.stars.meta["band"], self.stars.meta["side"])
        pair, both = prepare(self.folder, self.count, self.stars, exposures), list(NEW.values())
        (further,), runs = set(both) - {self.name}, []
        self.subtract([self.name])
        for _ in range(3):
            (self.out / f"{further}_diff.asdf").unlink(missing_ok=True)
            (busy, memory), (idle, _) = self.subtract(both), self.subtract(both)
            runs.append(
                ([*np.subtract(busy, idle), memory], in_fresh_process("sfft", pair)[0].values())
            )
        ours, theirs = np.min([[list(each) for each in run] for run in runs], axis=0)
        names = "CPU seconds", "User seconds", "Peak GB"
        rows = {"A further detector of ours": ours, "sfft": theirs, "Ratio": ours / theirs}
        return {name: dict(zip(names, row, strict=True)) for name, row in rows.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("bands", nargs="*", default=["F106", "F158"])
    parser.add_argument("--references", type=int, nargs="+", choices=NEW, default=list(NEW))
    parser.add_argument("--side", type=int, default=DETECTOR[0], help="in pixels")
    parser.add_argument("--cost", action="store_true", help="only time the first case")
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    os.environ.update(ONE_THREAD)
    for band in args.bands:
        label = band if args.side == DETECTOR[0] else f"{band}_{args.side}"
        folder = args.folder.absolute() / label
        if not (folder / "DONE").exists():
            write_scene(folder, band, args.side)
        for count in args.references:
            case = Case(folder, count)
            if args.cost:
                for name, figures in case.costs().items():
                    record("subtraction_cost", name, figures, args.record)
                return
            rows, peers = {"ours": case.ours()}, peer_candidates(folder, count)
            completeness = rows["ours"]["Completeness"]
            for name, table in peers.items():
                rows[name] = case.at_best(table, completeness)
                starlike = table[table["starlike"]]
                rows[f"{name}, good fits only"] = case.at_best(starlike, completeness)
            for name, figures in rows.items():
                record("subtraction", f"{label}, {count} references, {name}", figures, args.record)


if __name__ == "__main__":
    main()
