"""Self-calibration on whole detectors, beside Piff if that is installed.

The blur varies by a fifth across each detector, which has 200 stars of AB 18 to 22 among 1,500
galaxies. All six exposures have one roll, so that their errors in a corner do not cancel. Piff is
given the very stars that we found and did not hold out. It centres a PSF in its own way, so the
exposures are aligned anew with its PSFs.
"""

import argparse
import importlib.util
import warnings

import galsim
import numpy as np
from common import DEC, DETECTOR, RA, cpu_time
from flight import (
    corner_probes,
    detector_field,
    flight_flaws,
    probe_errors,
    psf_stars,
    shots,
    with_probes,
)

from effortless_roman import (
    OutputGrid,
    PSFStamp,
    Settings,
    align,
    calibration_table,
    check_psf,
    fit_psfs,
    reconstruct,
)

SIZE = DETECTOR[0]


def fit_piff(exposure, places):
    """Fit a grid of half pixels that varies linearly, as the true PSF nearly does."""
    import piff

    wcs = galsim.PixelScale(1.0)
    data, good = exposure.data, ~exposure.mask
    variance = sum(exposure.variances.values())
    sky = float(np.median(data[::16, ::16]))
    stars = []
    for x, y in places:
        i, j = round(x) - 6, round(y) - 6
        box = slice(j, j + 13), slice(i, i + 13)
        parts = (data[box] - sky) * good[box], good[box] / variance[box]
        image, weight = (galsim.ImageD(part, xmin=i, ymin=j, wcs=wcs) for part in parts)
        stars.append(piff.Star(piff.StarData(image, galsim.PositionD(x, y), weight=weight), None))
    psf = piff.SimplePSF(piff.PixelGrid(0.5, 25), piff.BasisPolynomial(1), max_iter=5)
    psf.set_context({0: wcs})
    psf.fit(stars)
    return FromPiff(psf)


class FromPiff:
    nodes = (np.array([0.0, SIZE - 1]),) * 2

    def __init__(self, psf):
        self.psf = psf

    def at(self, x, y):
        profile, method = self.psf.get_profile(x, y)
        data = profile.drawImage(nx=81, ny=81, scale=0.25, method="no_pixel", dtype=float).array
        response = "exact" if method == "no_pixel" else "absent"
        return PSFStamp(data / data.sum(), 4, pixel_response=response)


def score(name, exposures, pointings, combinations):
    corners = corner_probes(pointings[0])
    exposures = with_probes(exposures, pointings, np.concatenate(corners))
    for combine in combinations:
        for number, sources in enumerate(corners, 1):
            errors, discs = probe_errors(exposures, sources, combine), sources[:, 3] > 0
            kinds = {"galaxies": discs} | ({"stars": ~discs} if combine == "joint" else {})
            means = {kind: errors[which].mean(axis=0) for kind, which in kinds.items()}
            text = "   ".join(
                f"{kind}: dT/T {mean[0]:+.1e}, e {np.hypot(*mean[1:]):.1e}"
                for kind, mean in means.items()
            )
            print(f"{name:5} {combine:5} corner {number}   {text}", flush=True)


def time_check(exposure):
    """Time the check beside the least that a run does: one exposure, and no files or imports."""
    grid = OutputGrid.centered(RA, DEC, shape=(5000, 5000), pixel_scale=0.055)

    def run():
        result = reconstruct(exposure, grid, Settings(threads=1))
        _ = result.dq, result.leakage  # Every product has these.
        return result

    running, result = cpu_time(run)
    checking, check = cpu_time(lambda: check_psf(result))
    print(f"the check: {checking:.2f} CPU seconds, {checking / running:.1%} of the reconstruction")
    print(check["summary"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--band", default="F158", choices=["F106", "F158"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-piff", action="store_true")
    args = parser.parse_args()
    flaws = flight_flaws(seed=args.seed, gradient=0.2)
    pointings = shots(args.band, flaws, SIZE, rolls=[0] * 6, seed=args.seed)
    field = detector_field(pointings[0], others=1500, seed=args.seed)
    exposures = [shot.expose(field, seed=args.seed) for shot in pointings]

    fitting, fitted = cpu_time(lambda: fit_psfs(exposures, threads=1))
    aligning, calibrated = cpu_time(lambda: align(fitted, threads=1))
    print(f"CPU seconds an exposure: PSF {fitting / 6:.2f}, alignment {aligning / 6:.2f}")
    table = calibration_table(calibrated)
    table["psf_model", "psf_stars", "held_out_size", "held_out_size_error", "held_out_rms"].pprint()
    planted = np.array([(each.east, each.north) for each in flaws])
    misses = np.c_[table["east"], table["north"]] - planted + planted.mean(axis=0)
    print(f"worst shift: {np.hypot(*misses.T).max():.3f} mas")
    score("ours", calibrated, pointings, ("mean", "joint"))
    time_check(calibrated[0])

    if importlib.util.find_spec("piff") and not args.no_piff:
        places = [own[~held_out] for own, held_out in map(psf_stars, exposures)]
        with warnings.catch_warnings(action="ignore"):
            seconds, psfs = cpu_time(lambda: list(map(fit_piff, exposures, places)))
        ratio = seconds / fitting
        print(f"Piff: {seconds / 6:.1f} CPU seconds an exposure, {ratio:.1f} times our PSF fit")
        theirs = [e.replace(psf=psf) for e, psf in zip(exposures, psfs, strict=True)]
        theirs = align(theirs, threads=1)
        score("Piff", theirs, pointings, ("mean", "joint"))


if __name__ == "__main__":
    main()
