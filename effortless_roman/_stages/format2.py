"""Bringing the records of a product of format 2 up to date, for ``rerun``."""

from __future__ import annotations

import copy
import dataclasses
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._io.product import history_of
from .._model import Exposure, sky_of, to_angles, to_vectors, warn
from .._model.options import CleaningOptions
from .bright_stars import BrightStars
from .outliers import Outliers
from .sequence import apply_histories, run_stages
from .spikes import Spikes
from .stage import Context, History, StageOptions, latest

#: The stages whose decisions format 2 does not hold
_UNRECORDED = Outliers.name, Spikes.name


def complete_histories(
    exposures: list[Exposure], product: str, inputs: Sequence[Mapping[str, Any]], context: Context
) -> list[History]:
    """Return the histories of a product's inputs, with what they lack decided again."""
    waiting = [copy.deepcopy(entry["stages"]) for entry in inputs]
    _restore_as_then(exposures, waiting, [entry["weight"] for entry in inputs])
    names = dict.fromkeys(step["name"] for own in waiting for step in own)
    if again := [name for name in names if name in _UNRECORDED]:
        warn(
            f"{product}: is of format 2, which does not record its {' or '.join(again)}, so they "
            "are found again, by today's method and among its own exposures, and the pixels may "
            "differ"
        )
    while True:
        recorded: list[History] = [[] for _ in waiting]
        for own, steps in zip(recorded, waiting, strict=True):
            while steps and steps[0]["name"] not in _UNRECORDED:
                own.append(steps.pop(0))
        exposures = apply_histories(exposures, recorded, context)
        if not (step := next((steps[0] for steps in waiting if steps), None)):
            return list(map(history_of, exposures))
        rows = [n for n, steps in enumerate(waiting) if steps[:1] == [step] and steps.pop(0)]
        old = {"outlier_threshold": "threshold", "psf_tolerance": "tolerance"}
        chosen = {key: step["record"][then] for key, then in old.items() if then in step["record"]}
        options = StageOptions(cleaning=CleaningOptions(**chosen))
        run = dataclasses.replace(context, options=options)
        # Spikes were then only flagged.
        stage = Spikes(masks=False) if step["name"] == Spikes.name else Outliers()
        exposures = run_stages(exposures, run, rows, [stage])


def _restore_as_then(
    exposures: list[Exposure], histories: list[History], weights: list[float]
) -> None:
    """Note in each star's rows that format 2 put it back as the weighted mean of its fits."""
    stars = defaultdict(list)
    for exposure, history, weight in zip(exposures, histories, weights, strict=True):
        record, area = latest(history, BrightStars.name), sky_of(exposure).pixel_scale ** 2
        for row in record.get("stars", ()):
            stars[row["ra"], row["dec"]].append((weight, record["blur"] * area, area, row))
    for seen in stars.values():
        shares, blurs, areas, rows = zip(*seen, strict=True)
        fits = [(w, *row["fit"]) for w, row in zip(shares, rows, strict=True) if w and "fit" in row]
        own, ra, dec, flux = np.transpose(fits or [(1, *map(rows[0].get, ("ra", "dec", "flux")))])
        mean = [*map(float, to_angles(own * flux @ to_vectors(ra, dec))), own @ flux / own.sum()]
        blur = np.average(blurs, weights=np.add(shares, 1e-300))
        for row, area in zip(rows, areas, strict=True):
            row["restored"] = [*mean, blur / area]
