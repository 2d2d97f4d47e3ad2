"""Giving all exposures the same sky, from their differences where they overlap."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..._core import Pool
from ..._io.product import pack, unpack
from ..._model import Amendment, Box, Exposure, Floats, Pixels, amend, brightness_unit, warn
from ..stage import Context, Record, Stage, StageOptions
from ..stars import medians
from . import thresholds
from .images import in_one_pixel, neighbours_of, unit_size
from .levels import Links, solve_levels
from .overlaps import OVERLAP, Thumbnail, compare_skies, key_of


class SkyMatching(Stage):
    """Subtracts from each exposure the plane by which its sky exceeds the common one."""

    name, seconds = "sky", 0.5
    compares, together = True, 32

    def wanted(self, options: StageOptions) -> bool:
        return options.sky.match_sky is not False

    def examine_some(
        self, exposures: list[Exposure], subjects: Sequence[int], context: Context, pool: Pool
    ) -> list[Any]:
        insist, neighbours = context.options.sky.match_sky, neighbours_of(exposures)
        fixed = [bool(each.meta.get("sky_matched")) and not insist for each in exposures]
        others = {
            row: [n for n in neighbours[row] if not (fixed[row] and fixed[n])] for row in subjects
        }
        needed = sorted(
            {row for row in subjects if others[row] or not fixed[row]}.union(*others.values())
        )
        read = pool.map(lambda n: (key_of(exposures[n]), Thumbnail.of(exposures[n])), needed)
        seen = dict(zip(needed, read, strict=True))

        def findings(row: int) -> Record:
            unit = brightness_unit(exposures[row])
            found = {
                "unit": unit and str(unit),
                "band": exposures[row].band,
                "size": unit_size(exposures[row]),
                "fixed": fixed[row],
            }
            if row not in seen:
                return found | {"key": key_of(exposures[row]), "overlaps": _packed([]), "sky": None}
            key, ours = seen[row]
            # Each overlap is measured once, by the exposure with the lower key. Keys are as good
            # as random, so a few overlaps of each exposure still join all of a deep stack.
            later = sorted(dict(seen[n] for n in others[row] if seen[n][0] > key).items())
            rows = filter(None, (compare_skies(ours, theirs, other) for other, theirs in later))
            sky = (
                [medians(ours.means.ravel()), ours.noise] if np.isfinite(ours.means).any() else None
            )
            return found | {
                "key": key,
                "overlaps": _packed([*islice(rows, thresholds.MOST_OVERLAPS)]),
                "sky": sky,
            }

        return list(pool.map(findings, subjects))

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        # Exposures that are the same in all ways have one key, and get one plane.
        keys, firsts, numbers = np.unique(
            [own["key"] for own in findings], return_index=True, return_inverse=True
        )
        distinct = [findings[n] for n in firsts]
        links, sizes = _links(distinct, keys)
        planes, groups = solve_levels(links, np.array([own["fixed"] for own in distinct]))
        _warn_of_groups([names[n] for n in firsts], distinct, planes[:, 0], sizes, groups)
        counts = np.bincount(np.r_[links.first, links.second], minlength=len(keys))
        rows = (planes / sizes[:, None] + 0.0)[numbers].tolist(), counts[numbers].tolist()
        return [
            {
                "level": level,
                "tilt": tilt,
                "unit": own["unit"],
                "overlaps": count,
                "kept": own["fixed"],
            }
            for own, (level, *tilt), count in zip(findings, *rows, strict=True)
        ]

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        plane = record["level"], *record["tilt"]
        edit = partial(_subtract, exposure, plane) if any(plane) else None
        return amend(exposure, Amendment(self.name, record), edit=edit)


def _packed(rows: list[Any]) -> Record:
    return pack(np.array(rows, OVERLAP).view(np.uint8))


def _links(findings: list[Any], keys: Any) -> tuple[Links, Floats]:
    """Return all overlaps in a unit near their errors, and the size in it of each exposure's."""
    ends = np.cumsum([own["overlaps"]["shape"][0] for own in findings]) // OVERLAP.itemsize
    rows = np.empty(ends[-1], OVERLAP)
    for own, start, end in zip(findings, np.r_[0, ends], ends, strict=False):
        rows[start:end] = unpack(own["overlaps"]).view(OVERLAP)
    first = np.repeat(np.arange(len(ends), dtype=np.int32), np.diff(ends, prepend=0))
    second = np.searchsorted(keys[:-1], rows["other"].astype(np.int64)).astype(np.int32)
    # An exposure that could not be examined has no key here. Two that hold only 0 have no error.
    if not (known := (keys[second] == rows["other"].astype(np.int64)) & (rows["error"] > 0)).all():
        first, second, rows = first[known], second[known], rows[known]
    sizes = np.array([own["size"] for own in findings])
    sizes /= np.median(sizes[first] * rows["error"]) if len(rows) else 1
    rows["error"] *= sizes[first]
    rows["excess"] *= sizes[first, None]
    return Links(first, second, rows), sizes


def _warn_of_groups(
    names: list[str], findings: list[Any], levels: Floats, sizes: Floats, groups: Any
) -> None:
    """Warn if exposures that no overlaps join are left with different skies."""
    rows = np.flatnonzero([own["sky"] is not None and not own["fixed"] for own in findings])
    kinds = {(own["band"], own["unit"]) for own in findings}
    if len(np.unique(groups[rows])) < 2 or len(kinds) > 1:
        return
    skies, noises = np.transpose([findings[row]["sky"] for row in rows]) * sizes[rows]
    means = np.bincount(groups[rows], skies - levels[rows])[groups[rows]]
    means /= np.bincount(groups[rows])[groups[rows]]
    if (noise := np.median(noises)) and np.ptp(means) > thresholds.PLAIN_STEP * noise:
        warn(
            f"{names[rows[means.argmax()]]} has a brighter sky than {names[rows[means.argmin()]]}, "
            f"by {np.ptp(means) / noise:.2g} times a pixel's noise. No overlapping exposures join "
            "the two, so their levels are not matched."
        )


def _subtract(exposure: Exposure, plane: Sequence[float], box: Box, pixels: Pixels) -> None:
    y, x = (
        (np.arange(s.start, s.stop) + 0.5) / n - 0.5
        for s, n in zip(box, exposure.shape, strict=True)
    )
    area = in_one_pixel(exposure, box)
    for part in (plane[0] + plane[2] * y[:, None], plane[1] * x):
        if part.any():
            pixels.data -= area * part.astype(np.float32)
