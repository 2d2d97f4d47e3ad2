"""The verdicts on a product's exposures, as people read them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

#: The "verdict" in a stage's record after which an exposure takes part in nothing more
LEFT_OUT = "left out"
VERDICT_COLUMNS = "Exposure", "Verdict", "Flux scale", "Blur", "Agreement", "Reason"
_FORMATS = {"flux_scale": ".3f", "blur": "+.2f", "agreement": ".0%"}

Steps = Sequence[Mapping[str, Any]]


def why_left_out(history: Steps) -> str | None:
    """Return the reason for which the stages left an exposure out, if they did."""
    own = verdict_of(history)
    return own["reason"] if own.get("verdict") == LEFT_OUT else None


def left_out_line(reasons: Mapping[str, str], count: int) -> str:
    """Return one line about the exposures of some names that were left out, of so many."""
    name, more = min(reasons), f", and {len(reasons) - 1} more" * (len(reasons) > 1)
    return f"left out {len(reasons)} of {count} exposures: {name} ({reasons[name]}){more}"


def verdict_of(history: Steps) -> Mapping[str, Any]:
    """Return the record of an exposure's verdict, or an empty one if it was not judged."""
    records = [step["record"] for step in history if step["name"] == "verdicts"]
    # An exposure that was mended is good when it is judged again.
    notable = [own for own in records if own["verdict"] != "good"]
    return (notable or records or [{}])[-1]


def verdict_rows(provenance: Mapping[str, Any]) -> list[list[str]]:
    """Return the `VERDICT_COLUMNS` of each exposure that was judged."""
    rows = []
    for entry in provenance["inputs"]:
        if own := verdict_of(entry.get("stages", ())):
            figures = [
                "-" if own[key] is None else f"{own[key]:{spec}}" for key, spec in _FORMATS.items()
            ]
            rows.append([entry["name"], own["verdict"], *figures, own["reason"]])
    return rows
