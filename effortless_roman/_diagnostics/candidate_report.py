"""A page with the new, reference and difference stamps of a subtraction's candidates."""

from __future__ import annotations

import io
from collections import Counter
from pathlib import Path
from typing import Any

import matplotlib.image
import numpy as np
from astropy.table import Table

from .._io import existing_file, protect_inputs
from .._io.catalogs import CANDIDATES, SIGHTINGS, read_candidates
from .._io.product import open_arrays
from .._model import DifferenceFlag, around, intersect, whole, within
from .._model.options import PathLike
from .pages import Markup, html_image, html_table, save_page

#: The half side of a stamp in pixels
_HALF = 12
#: The most doubted candidates of each kind that are shown. All believed ones are.
_MOST_DOUBTED = 200
_COLUMNS = (
    "id",
    "New, reference, difference",
    "RA",
    "Dec",
    "Flux",
    "S/N",
    "Moved",
    "Seen in",
    "Flags",
    "At",
)


def write_candidate_report(folder: Path, only: str | None, path: PathLike, overwrite: bool) -> Path:
    """Write the page of all differences in a folder, or `only` of the one with some file name."""
    tables = [folder / CANDIDATES, folder / SIGHTINGS]
    candidates, sightings = (read_candidates(existing_file(each)) for each in tables)
    record = candidates.meta["effortless"]
    files = {row["name"]: row["file"] for row in record["exposures"] if only in (None, row["file"])}
    protect_inputs([path], [*tables, *(folder / file for file in files.values())])
    sightings = sightings[np.isin(sightings["exposure"], list(files))]
    # Each candidate is shown in its best sighting.
    sightings = sightings[np.lexsort((-abs(sightings["significance"]), sightings["flag"] > 0))]
    sightings = sightings[np.unique(sightings["id"], return_index=True)[1]]
    candidates = candidates[np.isin(candidates["id"], sightings["id"])]
    candidates.sort("id")
    reasons = np.array([flag & -flag for flag in candidates["flag"].tolist()])  # the first of each
    counts, sections = Counter(reasons.tolist()), {}
    for flag in sorted(counts, key=lambda flag: (flag > 0, counts[flag])):
        sections[flag] = np.flatnonzero(reasons == flag)[: _MOST_DOUBTED if flag else None]
    shown = sightings[np.concatenate([np.empty(0, int), *sections.values()])]
    stamps: dict[int, Markup] = {}
    for name, file in files.items():
        stamps |= _stamps(folder / file, shown[shown["exposure"] == name])
    summary: list[list[Any]] = [["Differences", ", ".join(files.values())], ["Believed", counts[0]]]
    summary += [[f"Doubted as {DifferenceFlag(f).name}", counts[f]] for f in sections if f]
    summary += [["Reference left out", f"{name} {why}"] for name, why in record["left_out"].items()]
    body = html_table([], summary + [["Not done", error] for error in record["errors"]])
    body += "\n<p>A candidate's three stamps share one scale. Bad and struck pixels are blue.</p>\n"
    for flag, rows in sections.items():
        title = f"Doubted as {DifferenceFlag(flag).name}" if flag else "Believed"
        part = f", the strongest {len(rows)} of {counts[flag]}" * (len(rows) < counts[flag])
        lines = [_line(candidates[n], sightings[n], stamps[candidates["id"][n]]) for n in rows]
        body += (
            f'<h2>{title}{part}</h2>\n<div class="stamps">{html_table([*_COLUMNS], lines)}</div>\n'
        )
    return save_page(only or folder.absolute().name, body, path, overwrite)


def _stamps(path: Path, sightings: Table) -> dict[int, Markup]:
    """Return the picture of each of one difference's sightings, by its candidate."""
    found, colours = {}, matplotlib.colormaps["gray"].with_extremes(bad="#4a76b8")
    with open_arrays(existing_file(path)) as arrays:
        planes = [np.asarray(arrays[name]) for name in ("data", "reference", "err")]
        for number, x, y in sightings.iterrows("id", "x", "y"):
            box = around(x, y, _HALF)
            part, stamps = (
                intersect(box, whole(planes[0].shape)),
                np.full((3, *[2 * _HALF + 1] * 2), np.nan),
            )
            stamps[:, *within(part, box)] = [plane[part] for plane in planes]
            difference, reference, error = stamps
            gap = np.full((len(error), 1), np.inf)
            strip = np.hstack([reference + difference, gap, reference, gap, difference])
            strip = np.arcsinh(strip / (2 * np.fmin.reduce(error, None)))
            known = strip[np.isfinite(strip)]
            low, high = known.min(initial=-1), known.max(initial=1.5)
            matplotlib.image.imsave(
                stream := io.BytesIO(), strip.clip(low, high), low, high, colours, "png", "lower"
            )
            found[number] = html_image(stream.getvalue(), f"stamps of candidate {number}")
    return found


def _line(candidate: Any, sighting: Any, stamps: Markup) -> list[Any]:
    unit = candidate.table["flux"].unit or ""
    return [
        candidate["id"],
        stamps,
        f"{candidate['ra']:.6f}",
        f"{candidate['dec']:+.6f}",
        f"{candidate['flux']:.3g} {unit}",
        f"{candidate['snr']:.1f}",
        f'{candidate["moved"]:.3f}"' if np.isfinite(candidate["moved"]) else "",
        f"{candidate['sightings']} of {candidate['exposures']}",
        ", ".join(str(each.name) for each in DifferenceFlag(int(candidate["flag"]))),
        f"x={sighting['x']:.1f}, y={sighting['y']:.1f} in {sighting['exposure']}",
    ]
