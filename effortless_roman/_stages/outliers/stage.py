"""Recording, applying and saving each exposure's outliers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._core import Pool
from ..._io.product import history_of, pack, unpack
from ..._model import (
    Amendment,
    Exposure,
    FlaggedRegions,
    Floats,
    OutputFlag,
    OutputGrid,
    amend,
    around,
    bright_sources,
    on_image,
    sky_of,
    warn,
)
from ..._model.options import removes_wings
from ..prediction import compare_cells
from ..stage import Context, Record, Stage, StageOptions, latest, mask_pixels, near_grid
from . import thresholds
from .detection import CellOutliers, OutlierDetector
from .persistence import find_afterimages, traces

#: The arrays of a record, each with rows of x and y
_ARRAYS = "masked", "changed"


class Outliers(Stage):
    """Masks what the other exposures do not show, unless it has the shape of a source."""

    name, seconds = "outliers", 9.0
    compares = local = cleans = once = True

    def wanted(self, options: StageOptions) -> bool:
        return options.cleaning.wants("flag_outliers")

    def examine_some(
        self, exposures: list[Exposure], subjects: Sequence[int], context: Context, pool: Pool
    ) -> list[Any]:
        options = context.options.cleaning
        chosen = {"threshold": options.outlier_threshold, "tolerance": options.psf_tolerance}
        halo = removes_wings(context.settings)
        detector = OutlierDetector(**chosen, responses=context.responses, halo=halo)
        found = compare_cells(detector.judge, detector.read, exposures, subjects, context, pool)
        return [
            chosen | _findings(exposures[row], cells)
            for row, cells in zip(subjects, found, strict=True)
        ]

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        counts, messages = [record["counts"] for record in findings], []
        if context.settings.ignore_mask:
            messages.append(
                "ignore_mask also ignores the outliers that were found; turn one of them off"
            )
        if 2 * sum(own["checked_alone"] for own in counts) > sum(own["checked"] for own in counts):
            messages.append(
                "fewer than three exposures overlap in most places, so only outliers that are "
                "sharper than any source could be are masked there; faint and broad ones remain"
            )
        for name, own in zip(names, counts, strict=True):
            diffuse = own["in_halos_and_trails"]
            shares = np.array([own["masked"] - diffuse, diffuse]) / max(own["checked"], 1)
            if (shares > thresholds.MOST_OUTLIERS).any():
                messages.append(
                    f"{name}: {own['masked'] / own['checked']:.0%} of its pixels disagree with the "
                    "other exposures and are masked; check its WCS, its flux scale and its variance"
                )
        for message in messages:
            warn(message)
        afterimages = find_afterimages(
            *([own[key] for own in findings] for key in ("traces", "masked"))
        )
        return [_record(*each) for each in zip(findings, afterimages, strict=True)]

    def cropped(self, record: Record, exposure: Exposure, grid: OutputGrid) -> Record:
        def near(places: NDArray[Any]) -> Record:
            return pack(places[near_grid(sky_of(exposure).vectors(*places.T), exposure, grid)])

        return record | {key: near(unpack(record[key])) for key in _ARRAYS}

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        masked, changed = (unpack(record[key]) for key in _ARRAYS)
        flagged = FlaggedRegions(OutputFlag.VARIABLE, changed, 0, thresholds.FLAGGED_WIDTHS)
        amendment = Amendment(
            self.name, record, flagged=[flagged], findings=record["counts"], searched=context.region
        )
        return amend(exposure, amendment, edit=partial(mask_pixels, masked))

    def files(self, names: Sequence[str], options: StageOptions, product: str) -> list[Path]:
        folder = options.cleaning.save_masks
        return [] if folder is None else [Path(folder) / f"{product}_outliers.fits"]

    def write(self, path: Path, number: int, exposures: list[Exposure], cards: Record) -> None:
        """Write one compressed image for each exposure, which is 1 at its outliers."""
        fits.PrimaryHDU(header=fits.Header(cards)).writeto(path)
        for version, exposure in enumerate(exposures, 1):
            mask = np.zeros(exposure.shape, np.uint8)
            if record := latest(history_of(exposure), self.name):
                mask[*unpack(record["masked"]).T[::-1]] = 1
            image = fits.CompImageHDU(mask, name="OUTLIERS")
            image.ver = version
            image.header["EXPOSURE"] = exposure.name.encode("ascii", "backslashreplace").decode()
            with fits.open(path, mode="append") as file:
                file.append(image)


def _findings(exposure: Exposure, cells: list[CellOutliers]) -> Record:
    masked, changed = (
        np.concatenate([np.empty((0, 2)), *(getattr(cell, key) for cell in cells)]).astype(np.int32)
        for key in _ARRAYS
    )
    counts = {
        "checked": sum(cell.checked for cell in cells),
        "checked_alone": sum(cell.alone for cell in cells),
        "masked": len(masked),
        "in_halos_and_trails": sum(cell.diffuse for cell in cells),
    }
    sources = bright_sources(exposure)
    assert sources is not None
    stars = sources.models[[entry["kind"] == "star" for entry in sources.listing], :2]
    stars = stars[on_image(stars, exposure.shape)]
    struck = KDTree(masked).query(stars)[0] < thresholds.ON_STAR
    counts |= {"bright_stars": len(stars), "bright_stars_masked": int(struck.sum())}
    spots, strong = (
        np.concatenate([np.empty((0, 4)), *(getattr(cell, key) for cell in cells)])
        for key in ("spots", "strong")
    )
    return {
        "masked": pack(masked),
        "changed": pack(changed),
        "counts": counts,
        "traces": traces(exposure, spots, strong),
    }


def _record(findings: Record, afterimages: Floats) -> Record:
    """Return the findings with some afterimages, as x, y and radius, masked and not sources."""
    masked, changed = (unpack(findings[key]) for key in _ARRAYS)
    discs = []
    for x, y, radius in afterimages:
        places = np.mgrid[around(x, y, radius + 1)].reshape(2, -1)[::-1].T.astype(np.int32)
        discs.append(places[np.hypot(*(places - (x, y)).T) <= radius])
        changed = changed[np.hypot(*(changed - (x, y)).T) > radius]
    if discs:
        masked = np.unique(np.concatenate([masked, *discs]), axis=0)
        masked = masked[on_image(masked, findings["traces"]["shape"])]
    counts = {
        "masked": len(masked),
        "changed_sources": len(changed),
        "in_afterimages": len(masked) - findings["counts"]["masked"],
    }
    record = {key: value for key, value in findings.items() if key != "traces"}
    return record | {
        "masked": pack(masked),
        "changed": pack(changed),
        "counts": record["counts"] | counts,
    }
