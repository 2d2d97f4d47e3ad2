"""Self-calibration and cleaning on many random fields, each with up to two faults.

A field is right if its galaxies' mean size and ellipticity are within 1% of the truth, and each
flux within 2%, beyond the noise. A warning that only says what was done with a faulty exposure
does not excuse a wrong image, and does not count against a right one. A warning about the
noise excuses nothing either, and counts against a right image only if that had no stripes.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import common  # noqa: F401
import numpy as np
from reporting import record
from unkind import FAULTS, SIZE, Scene, errors_of, run, uneven_sky

from effortless_roman import EffortlessError

OUTCOMES = "right", "right, with a warning", "wrong, with a warning", "wrong, in silence"


def drawn_scene(seed):
    rng = np.random.default_rng([31, seed])
    chosen = {
        "band": str(rng.choice(["F106", "F158", "F184"])),
        "count": int(rng.integers(1, 13)),
        "density": round(10 ** rng.uniform(1, 3.3)) * bool(rng.random() > 0.1),
        "clouds": int(rng.choice([0, 0, 2, 8])),
        "as_in_flight": bool(rng.integers(2)),
    }
    scene, faults = Scene.draw(seed, **chosen), rng.choice(FAULTS, rng.integers(3), replace=False)
    for fault in faults:
        fault(scene)
    if rng.integers(2):
        uneven_sky(scene, rng)
        faults = [*faults, uneven_sky]
    return scene, " ".join(
        [*(f"{k}={v}" for k, v in chosen.items()), *(f.__name__ for f in faults)]
    )


def outcome_of(seed):
    scene, text = drawn_scene(seed)
    stars = np.count_nonzero(np.hypot(*scene.stars.T[:2]) < 0.108 * SIZE / 2)
    is_rich = bool(len(scene.flaws) >= 4 and stars >= 20)
    try:
        result, said = run(scene)
    except EffortlessError as error:
        return OUTCOMES[2], is_rich, f"{text}: refused: {error}"
    errors, culprits = errors_of(result, scene), tuple(f"r{n + 1}_" for n in scene.culprits)
    said = [s for s in said if not s.startswith(culprits) or "may be" in s or "more fall" in s]
    said = [s for s in said if "errors imply" not in s or "uneven_sky" not in text]
    is_excused = any("errors imply" not in s for s in said)
    outcome = OUTCOMES[bool(said) if errors.is_right else 3 - is_excused]
    figures = " ".join(f"{name}={value:.4f}" for name, value in errors._asdict().items())
    return (
        outcome,
        is_rich,
        f"{text} stars={stars}: {figures}" + "".join(f"\n    {s}" for s in said),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--fields", type=int, default=200)
    parser.add_argument("--record", action="store_true", help="keep the counts for the docs")
    args = parser.parse_args()
    seeds, every, rich = range(args.first, args.first + args.fields), Counter(), Counter()
    with ProcessPoolExecutor() as pool:
        for seed, (outcome, is_rich, text) in zip(seeds, pool.map(outcome_of, seeds), strict=True):
            print(f"{seed} {outcome}{' (rich)' * is_rich}: {text}", flush=True)
            every[outcome] += 1
            rich[outcome] += is_rich
    for row, counts in (("All fields", every), ("Four exposures and twenty stars, or more", rich)):
        record("campaign", row, {name.capitalize(): counts[name] for name in OUTCOMES}, args.record)
