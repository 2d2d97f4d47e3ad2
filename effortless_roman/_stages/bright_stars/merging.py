"""Merging the exposures' fits into one list of stars, and giving each exposure its part of it."""

from __future__ import annotations

import hashlib
import json
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._core import insets
from ..._model import ARCSEC_PER_RADIAN, Floats, by_band, to_angles, to_vectors, unit_ratio, warn
from ..color import slopes_of
from ..stars import FARTHEST_STAR
from . import thresholds
from .thresholds import LEAST_BLUR, LEAST_INSET, MOST_BLUR, MOST_USUAL_BLUR, SAME_AS_LISTED

Columns = dict[str, Any]
#: What all the exposures of one filter say of a source
Star = dict[str, Any]


def merge(findings: list[dict[str, Any]], listed: Floats | None) -> list[dict[str, Any]]:
    """Return each exposure's record of the stars that can spill light onto it.

    `listed` are the unit vectors of a catalogue. If there is one, only its stars are subtracted.
    """
    unit = findings[0]["unit"]
    pixel = max(each["pixel_scale"] for each in findings) / ARCSEC_PER_RADIAN
    fits = _all_fits(findings, unit)
    groups = [{name: fits[name][rows] for name in fits} for rows in _groups(fits, pixel)]
    bands = by_band([each["band"] for each in findings])
    # A star that is bright in one filter is taken in all that have a fit of it.
    parts = [{band: _seen_in(group, rows) for band, rows in bands.items()} for group in groups]
    parts = [own for own in parts if any(map(_is_bright, own.values()))]
    stars, nearby = {}, dict[int, list[int]]()
    for band, rows in bands.items():
        own = {n: part[band] for n, part in enumerate(parts) if len(part[band]["ra"])}
        stars[band], near = _stars(own, [findings[row] for row in rows], unit, pixel)
        nearby |= dict(zip(rows, near, strict=True))
    if len(bands) > 1:
        _share_kinds(stars, len(parts))
        _add_slopes({b: stars[b] for b, rows in bands.items() if b and _has_color(findings, rows)})
    every = [star for own in stars.values() for star in own.values()]
    if listed is not None and every:
        _mark_unlisted(every, listed, pixel)
    mark = hashlib.sha256(json.dumps(every).encode()).hexdigest()[:12]
    records = {
        row: {
            "list": mark,
            "unit": unit,
            "blur": _drawn_blur(findings[row]["stars"]),
            "noise": findings[row]["noise"],
            "stars": [
                _with_color(stars[band][n], findings[row]) | _own(parts[n][band], row)
                for n in nearby[row]
                if stars[band][n]["kind"]
            ],
        }
        for band, rows in bands.items()
        for row in rows
    }
    return [records[row] for row in range(len(findings))]


def _seen_in(group: Columns, exposures: list[int]) -> Columns:
    rows = np.isin(group["exposure"], exposures)
    return {name: column[rows] for name, column in group.items()}


def _is_bright(group: Columns) -> bool:
    return bool(len(group["ra"]) and np.median(group["brightness"]) >= 1)


def _stars(
    groups: dict[int, Columns], findings: list[dict[str, Any]], unit: str | None, pixel: float
) -> tuple[dict[int, Star], list[list[int]]]:
    """Return the numbered stars of one filter, and the numbers of those near each exposure."""
    places = np.reshape([_mean_place(group) for group in groups.values()], (-1, 3))
    nearby = [_insets(places, np.array(each["corners"]), pixel) for each in findings]
    depths, numbers = np.zeros(len(groups), int), np.array([*groups], int)
    fluxes = np.array([np.median(group["flux"]) for group in groups.values()])
    for each, (rows, inset) in zip(findings, nearby, strict=True):
        # A short exposure says nothing of a star that is too faint to be fitted in it.
        least = thresholds.SURELY_FITTED * each["least_flux"] * unit_ratio(each["unit"], unit)
        depths[rows] += (inset > LEAST_INSET) & (fluxes[rows] > least)
    stars = [_star(*each, pixel) for each in zip(groups.values(), places, depths, strict=True)]
    return dict(zip(groups, stars, strict=True)), [numbers[rows].tolist() for rows, _ in nearby]


def _share_kinds(stars: dict[str | None, dict[int, Star]], count: int) -> None:
    """Let the filters vote on whether each source is a star or is extended."""
    for n in range(count):
        voters = [o[n] for o in stars.values() if n in o and o[n]["kind"] in ("star", "extended")]
        is_star = 2 * sum(star["kind"] == "star" for star in voters) >= len(voters)
        for star in voters:
            star["kind"] = "star" if is_star else "extended"


def _has_color(findings: list[dict[str, Any]], rows: list[int]) -> bool:
    return all(findings[row]["psf_slope"] is not None for row in rows)


def _add_slopes(stars: dict[str, dict[int, Star]]) -> None:
    """Give each star its spectral slope in each filter, if it is steady in two or more."""
    count = 1 + max((n for own in stars.values() for n in own), default=0)
    logs = {band: np.full(count, np.nan) for band in stars}
    for band, own in stars.items():
        for n, star in own.items():
            if star["kind"] == "star" and star["flux"] > 0 and not star["variable"]:
                logs[band][n] = np.log(star["flux"])
    for band, own in stars.items():
        slopes = slopes_of(band, logs)
        for n in own.keys() & {*np.flatnonzero(np.isfinite(slopes)).tolist()}:
            own[n]["slope"] = round(float(slopes[n]), 2)


def _with_color(star: Star, findings: dict[str, Any]) -> Star:
    if "slope" not in star:
        return star
    return star | {"color": round(star["slope"] - findings["psf_slope"], 3)}


def _mark_unlisted(stars: list[Star], listed: Floats, pixel: float) -> None:
    places = to_vectors(*np.transpose([(star["ra"], star["dec"]) for star in stars]))
    unlisted = KDTree(listed).query(places)[0] > SAME_AS_LISTED * pixel
    unlisted &= (is_star := np.array([star["kind"] == "star" for star in stars]))
    for n in np.flatnonzero(unlisted):
        stars[n]["kind"] = "unlisted"
    if unlisted.sum() == is_star.sum() >= thresholds.LEAST_ALIKE:
        warn(
            f"the catalogue has none of the {is_star.sum()} bright stars in the exposures, so "
            "none is subtracted; see that it covers the field, and that the WCSs agree with it"
        )


def _all_fits(findings: list[dict[str, Any]], unit: str | None) -> Columns:
    """Return the fits of all exposures as columns, with whether each is `pointlike`."""
    parts = []
    for number, each in enumerate(findings):
        fits = {name: np.array(column, float) for name, column in each["stars"].items()}
        for name in ("flux", "flux_error"):
            fits[name] *= unit_ratio(each["unit"], unit)
        fits["exposure"] = np.full(len(fits["ra"]), number)
        parts.append(fits | {"pointlike": pointlike(fits)})
    fits = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return fits | {"place": to_vectors(fits["ra"], fits["dec"])}


def _usual(fits: Columns) -> tuple[float, float]:
    """Return the `blur` and `misfit` of an exposure's stars, which are 0 if its PSF is right.

    Stars all have the same size. If the compact sources do not, they are taken for galaxies.
    """
    blur = fits["blur"]
    compact = (fits["core"] == 0) & (fits["from_wings"] == 0)
    compact &= (blur > LEAST_BLUR) & (blur < 2 * MOST_USUAL_BLUR)
    if compact.sum() >= thresholds.LEAST_ALIKE:
        middle = float(np.median(blur[compact]))
        alike = compact & (abs(blur - middle) < MOST_BLUR)
        enough = max(thresholds.LEAST_ALIKE, thresholds.SHARE_ALIKE * compact.sum())
        if middle < MOST_USUAL_BLUR and alike.sum() >= enough:
            return max(middle, 0), min(
                float(np.median(fits["misfit"][alike])), thresholds.MOST_USUAL_MISFIT
            )
    return 0.0, 0.0


def _drawn_blur(stars: dict[str, list[float]]) -> float:
    """Return the variance to add to an exposure's PSF, so that its stars subtract cleanly."""
    blur, _ = _usual({name: np.array(column, float) for name, column in stars.items()})
    return round(blur, 4) if blur > thresholds.LEAST_DRAWN_BLUR else 0.0


def pointlike(fits: Columns) -> Any:
    """Return which of one exposure's fits look like its stars."""
    blur, misfit = _usual(fits)
    narrow = (fits["blur"] < blur + MOST_BLUR) & (fits["misfit"] < misfit + thresholds.MOST_MISFIT)
    narrow &= fits["blur"] > LEAST_BLUR
    return np.where(
        fits["core"] > 1, fits["misfit"] < thresholds.SATURATED_MISFIT + misfit / 2, narrow
    )


def _groups(fits: Columns, pixel: float) -> list[Any]:
    """Return the rows of each star's fits, with at most one from each exposure."""
    tree, free, groups = KDTree(fits["place"]), np.ones(len(fits["ra"]), bool), []
    for first in np.lexsort((-fits["flux"], fits["from_wings"])):
        if free[first]:
            radius = SAME_AS_LISTED if fits["core"][first] > 1 else thresholds.SAME_STAR
            rows = np.array(tree.query_ball_point(fits["place"][first], SAME_AS_LISTED * pixel))
            apart = np.linalg.norm(fits["place"][rows] - fits["place"][first], axis=1)
            near = free[rows] & ((apart < radius * pixel) | (fits["from_wings"][rows] > 0))
            rows = rows[near][np.argsort(apart[near])]
            free[rows] = False
            groups.append(rows[np.unique(fits["exposure"][rows], return_index=True)[1]])
    return groups


def _trusted(group: Columns) -> Any:
    """Return which fits of a star are the best kind that it has."""
    if group["from_wings"].all():  # They say most in the exposure that is nearest.
        return group["flux_error"] == group["flux_error"].min()
    rank = 4 * (group["from_wings"] == 0) + 2 * (group["inset"] > LEAST_INSET) + group["pointlike"]
    return rank == rank.max()


def _mean_place(group: Columns) -> Floats:
    total = group["place"][_trusted(group)].sum(axis=0)
    return total / np.linalg.norm(total)


def _insets(places: Floats, corners: Floats, pixel: float) -> tuple[Any, Floats]:
    """Return the rows of the places near an outline, and how many pixels inside it they are."""
    inset = insets(places, corners) / pixel
    rows = np.flatnonzero((inset > -FARTHEST_STAR) & (places @ corners[0] > 0))
    return rows, inset[rows]


def _star(group: Columns, place: Floats, depth: int, pixel: float) -> Star:
    """Return what all exposures say of a source that `depth` of them cover."""
    trusted, seen = _trusted(group), group["from_wings"] == 0
    flux, error = group["flux"][trusted], group["flux_error"][trusted]
    typical = np.median(flux)
    moved = np.linalg.norm(group["place"][trusted] - place, axis=1) > thresholds.MOVES * pixel
    varied = abs(flux - typical) > thresholds.VARIES * typical + thresholds.VARIES_ERRORS * error
    like_star, steady = group["pointlike"][seen], 2 * seen.sum() > depth or not depth
    if steady:
        kind = "star" if 2 * like_star.sum() >= len(like_star) else "extended"
    else:  # What is in few exposures and is not like a star is a hit.
        # A snowball with a flagged core passes for a saturated star, unless the fit must be close.
        close = (group["core"] <= 1) | (group["misfit"] < thresholds.MOST_MISFIT) | (seen.sum() > 1)
        kind = "transient" if (like_star & close[seen]).any() else ""
    ra, dec = to_angles(place)
    return {
        "ra": round(float(ra), 10),
        "dec": round(float(dec), 10),
        "flux": _short(flux.mean()),
        "flux_error": _short(np.linalg.norm(error) / len(error)),
        "fits": int(trusted.sum()),
        "misfit": round(float(np.median(group["misfit"][trusted])), 3),
        "kind": kind,
        "saturated": bool(2 * (group["core"][trusted] > 0).sum() > trusted.sum()),
        "variable": bool(kind == "transient" or (kind == "star" and (moved | varied).any())),
    }


def _own(group: Columns, exposure: int) -> dict[str, Any]:
    """Return an exposure's own fit of a star, as far as it can be relied on."""
    for n in np.flatnonzero((group["exposure"] == exposure) & (group["from_wings"] == 0)):
        own = {"core": float(group["core"][n]), "sky": _short(group["sky"][n])}
        if group["pointlike"][n] and group["inset"][n] > LEAST_INSET:
            place = [round(float(group[name][n]), 10) for name in ("ra", "dec")]
            own["fit"] = [*place, _short(group["flux"][n])]  # type: ignore[assignment]
        return own
    return {}


def _short(value: Any) -> float:
    return float(f"{value:.7g}")
