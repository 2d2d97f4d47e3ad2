"""From the evidence to a verdict on each exposure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._io.product import LEFT_OUT
from ..._model import Floats
from ..sources import match_sources
from ..stage import Record
from . import thresholds
from .evidence import Evidence, Witness, weigh


def judge(witnesses: Sequence[Witness], may_blur: bool) -> list[Record]:
    """Return each exposure's record. Once one is left out, the rest are judged again without it.

    A PSF that was not fitted is given the blur that the others show in it, if `may_blur`.
    """
    records: dict[int, Record] = {}
    rows = list(range(len(witnesses)))
    while True:
        kept = [witnesses[row] for row in rows]
        matches = match_sources([each.sources for each in kept])
        found = {}
        for n, own in enumerate(kept):
            if original := next(
                (kept[m] for m in matches.neighbours[n] if m < n and own.is_copy_of(kept[m])), None
            ):
                found[rows[n]] = _record(LEFT_OUT, f"is the same exposure as {original.name}")
        if not found:
            found = {
                row: _verdict(kept[n], weigh(kept, matches, n), may_blur)
                for n, row in enumerate(rows)
            }
        records |= found
        remaining = [row for row in rows if records.get(row, {}).get("verdict") != LEFT_OUT]
        if len(remaining) in (0, len(rows)):
            break
        rows = remaining
    for row in rows if not remaining else ():  # None of them is better than the others.
        records[row]["verdict"] = "doubtful"
    return [records[row] for row in range(len(witnesses))]


def _record(verdict: str, reason: str, **measured: Any) -> Record:
    rounded = {k: round(float(v), 5) for k, v in measured.items() if np.isfinite(v)}
    unknown = dict.fromkeys(("flux_scale", "flux_scale_error", "blur", "agreement"))
    return {"verdict": verdict, "reason": reason} | unknown | rounded


def _worst(blur: Floats) -> float:
    """Return a blur's variance along the axis where that is farthest from zero."""
    return float(blur[0] + math.copysign(math.hypot(*blur[1:]), blur[0]))


def _verdict(own: Witness, evidence: Evidence, may_blur: bool) -> Record:
    scale, whole = math.exp(evidence.flux), _worst(evidence.whole_blur)
    measured = {
        "flux_scale": scale,
        "flux_scale_error": scale * evidence.flux_error,
        "blur": math.copysign(abs(whole) ** 0.5, whole) / own.sources.pixel_scale,
        "agreement": evidence.agreement,
    }
    if reason := _hopeless(own, evidence):
        return _record(LEFT_OUT, reason, **measured)
    if np.isnan(scale):
        verdict = "doubtful" if (reason := _doubt(own, evidence, False)) else "unchecked"
        return _record(verdict, reason or "shares too few sources with other exposures", **measured)

    mends: Record = {}
    reasons = []
    if abs(evidence.flux) > evidence.flux_allowed and not evidence.is_tied:
        mends["factor"] = round(1 / scale, 6)
        reasons.append(f"its sources have {scale:.3f} times their flux in the other exposures")
    least = max(thresholds.LEAST_MENDED_BLUR * own.sources.width**2, evidence.blur_allowed)
    if may_blur and own.fitted_blur is None and abs(_worst(evidence.blur)) > least:
        mends["added_blur"] = [float(f"{part:.6g}") for part in evidence.blur]
        reasons.append("its PSF is given the width that the other exposures call for")
    doubt = _doubt(own, evidence, "added_blur" in mends)
    verdict = "doubtful" if doubt else "mended" if mends else "good"
    return _record(verdict, "; ".join(filter(None, [doubt, *reasons])), **measured) | mends


def _shows(evidence: Evidence) -> str:
    return (
        f"shows {evidence.agreement:.0%} of the {evidence.expected:.0f} bright sources that the "
        "other exposures have there"
    )


def _lies_off(own: Witness, evidence: Evidence) -> str:
    arcseconds = evidence.offset * own.sources.pixel_scale
    return f'lies {arcseconds:.2g}" off the other exposures, which self_calibrate should mend'


def _hopeless(own: Witness, evidence: Evidence) -> str | None:
    """Return why an exposure must be left out, if it must."""
    if evidence.agreement < thresholds.HOPELESS_AGREEMENT and evidence.is_outvoted:
        return f"{_shows(evidence)}, so it is blank, smeared or pointed far off"
    blur, pixel = _worst(evidence.whole_blur), own.sources.pixel_scale
    if blur > max(thresholds.HOPELESS_BLUR * own.sources.width**2, evidence.blur_allowed):
        if math.hypot(*evidence.whole_blur[1:]) > evidence.whole_blur[0] / 2:
            return "is trailed: its sources are drawn out along one direction"
        return f"is blurred by a sigma of {math.sqrt(blur) / pixel:.2f} pixels more than the others"
    if evidence.offset > thresholds.HOPELESS_OFFSET and evidence.is_in_minority:
        return _lies_off(own, evidence)
    if abs(evidence.flux) > evidence.flux_allowed and not evidence.is_tied:
        if abs(evidence.flux) > math.log(thresholds.MOST_RESCALED):
            return f"its sources have {math.exp(evidence.flux):.3g} times their flux in the others"
        if evidence.confirmed < thresholds.LEAST_CONFIRMED:
            return (
                "has sources that the others lack and theirs at another flux, as if exposed twice"
            )
    return None


def _doubt(own: Witness, evidence: Evidence, blur_is_mended: bool) -> str | None:
    """Return what is wrong with an exposure that can be neither mended nor left out."""
    if evidence.agreement < thresholds.DOUBTFUL_AGREEMENT:
        return _shows(evidence)
    if evidence.offset > thresholds.DOUBTFUL_OFFSET:
        return _lies_off(own, evidence)
    if evidence.is_tied:
        return "the exposures there differ in their flux scale, and no majority says which is right"
    blur, least = _worst(evidence.blur), thresholds.DOUBTFUL_BLUR * own.sources.width**2
    if abs(blur) > max(least, evidence.blur_allowed) and not blur_is_mended:
        how = "wider" if blur > 0 else "narrower"
        return f"its sources are {how} than its PSF and the other exposures call for"
    return None
