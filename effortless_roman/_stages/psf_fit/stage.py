"""Fitting, applying and saving each exposure's correction."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._io.psf import fitted_hdus, fitted_name
from ..._model import (
    Amendment,
    Exposure,
    Floats,
    InputError,
    amend,
    nodes_of,
    pixels_of,
    with_pixels,
)
from ..stage import Context, History, Record, Stage, StageOptions, latest, warn_once
from ..star_selection import selected_stars, stars_slope
from ..stars import isolated_stars
from . import thresholds
from .correction import CorrectedPSF, Correction
from .fattening import WithoutFattening, pooled_fattening
from .solution import fit_correction, no_correction


class PSFFit(Stage):
    """Fits a correction to each exposure's PSF."""

    name, across_bands = "psf_fit", True

    def wanted(self, options: StageOptions) -> bool:
        return options.calibration.fits_psfs

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        if latest(history, "bright_stars").get("subtract"):
            raise InputError(
                f"{name}: its bright stars were subtracted with the PSF that it has; fit the PSFs "
                "first, and then clean"
            )
        return True

    def examine(self, exposure: Exposure, context: Context) -> Any:
        findings: Record = {"side": max(exposure.shape), "detector": exposure.meta.get("detector")}
        if isinstance(places := selected_stars(exposure), str):
            return findings | {"record": no_correction(places)}
        found = isolated_stars(exposure, context.responses, places)
        record, _ = fit_correction(exposure, found)
        if (slope := stars_slope(exposure)) is not None and record["model"] != "none":
            record["slope"] = slope
        fattening = record.pop("fattening", None)
        charge = {"electron": found.electron * found.sigma, "sky": found.sky * found.sigma}
        return findings | {"record": record, "fattening": fattening and fattening | charge}

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        remedy = "; a catalogue given as --stars may help" if context.catalog is None else ""
        consequences = {
            "none": f"The PSF is left as it was given{remedy}.",
            "blur only": "Only the width and the ellipticity of the PSF are fitted.",
            "uniform": "The correction to the PSF is the same all over the detector.",
        }
        causes: dict[str, list[str]] = {model: [] for model in consequences}
        for name, own in zip(names, findings, strict=True):
            model, stars = own["record"]["model"], own["record"]["stars"]
            is_loss = model != "uniform" or own["side"] > thresholds.SMALL_EXPOSURE
            if model in causes and is_loss:
                reason = own["record"].get("reason", f"has only {stars} stars to fit")
                causes[model].append(f"{name}: {reason}")
        for model, consequence in consequences.items():
            warn_once(causes[model], consequence)
        measured = defaultdict(list)
        for own in (own for own in findings if own.get("fattening")):
            measured[own["detector"]].append(own["fattening"])
        pooled = {detector: pooled_fattening(each) for detector, each in measured.items()}
        return [
            _for_faint_sources(own["record"], own["fattening"], *pooled[own["detector"]])
            if own.get("fattening")
            else own["record"]
            for own in findings
        ]

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        psf = None
        if record["model"] != "none":
            correction = Correction.from_record(record, exposure.shape)
            psf = context.responses.corrected(exposure, CorrectedPSF, correction)
        exposure = amend(exposure, Amendment(self.name, record), psf=psf)
        if not (own := record.get("brighter_fatter", {})).get("per_electron"):
            return exposure
        values = own["per_electron"], own["electron"], own["sky"]
        return with_pixels(exposure, WithoutFattening(pixels_of(exposure), *values))

    def files(self, names: Sequence[str], options: StageOptions, product: str) -> list[Path]:
        if (folder := options.calibration.save_psfs) is None:
            return []
        files = [fitted_name(name) for name in names]
        for file, count in Counter(files).most_common(1):
            if count > 1:
                raise InputError(
                    f"{count} exposures would have their PSF saved as {file}; "
                    "give each its own name"
                )
        return [Path(folder) / file for file in files]

    def write(self, path: Path, number: int, exposures: list[Exposure], cards: Record) -> None:
        exposure = exposures[number]
        hdus = fitted_hdus(
            exposure, *map(_saved_nodes, nodes_of(exposure.psf), exposure.shape[::-1])
        )
        hdus[0].header.update(cards)
        hdus.writeto(path)


def _for_faint_sources(record: Record, own: Record, per_electron: float, error: float) -> Record:
    """Return a record without the part of its correction that is the brighter-fatter effect."""
    found = {"per_electron": per_electron, "error": error} | {
        k: own[k] for k in ("electron", "sky")
    }
    found = {key: float(f"{value:.4g}") for key, value in found.items()}
    coefficients = record["coefficients"] - found["per_electron"] * np.array(own["coefficients"])
    change = [*record["change"].values()] - found["per_electron"] * np.array(own["change"])
    return record | {
        "coefficients": coefficients.round(7) + 0.0,
        "change": dict(zip(record["change"], change.round(6), strict=True)),
        "brighter_fatter": found,
    }


def _saved_nodes(own: Floats | None, size: int) -> Floats:
    """Return a PSF's nodes on the exposure and the points between, since files are bilinear."""
    if own is not None and len(own) == 1:
        return np.zeros(1)
    known = np.linspace(0, size - 1, 3) if own is None else own
    nodes = np.union1d(np.clip(known, 0, size - 1), [0, size - 1])
    return np.union1d(nodes, ((nodes[1:] + nodes[:-1]) / 2)[np.diff(nodes) > size / 4]).astype(
        float
    )
