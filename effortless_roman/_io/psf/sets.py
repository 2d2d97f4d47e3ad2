"""Sets of PSFs, and how one of them is chosen for an exposure."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

from ..._model import InputError, PSFProvider, PSFStamp, naming


@dataclass(frozen=True)
class Request:
    """The exposure for which a PSF is wanted."""

    name: str
    detector: str | None
    band: str | None
    meta: Mapping[str, Any] = field(default_factory=dict)

    @property
    def chip(self) -> int | None:
        """The number of the exposure's chip, or of its WFI detector."""
        number = re.fullmatch(r"WFI(\d\d)", self.detector or "")
        return self.meta.get("chip", int(number[1]) if number else None)


class PSFSet:
    """PSFs for many exposures, each read when it is first matched.

    `choose` gives a key for a request, and `load` the PSF, or a smaller set, for a key.
    """

    def __init__(
        self, name: str, choose: Callable[[Request], Hashable], load: Callable[[Any], Any]
    ) -> None:
        self.name, self._choose, self._load = name, choose, load
        self._loaded: dict[Hashable, Any] = {}

    def select(self, request: Request) -> Any:
        """Return the PSF, or a smaller set, for an exposure."""
        key = self._choose(request)
        if key not in self._loaded:
            self._loaded[key] = self._load(key)
        return self._loaded[key]

    def at(self, x: float, y: float) -> PSFStamp:
        """Refuse, since it is not known which PSF is meant."""
        raise InputError(
            f"{self.name} holds many PSFs; choose one with read_psf(..., detector=..., band=...)"
        )


def match_psf(
    psf: Any,
    name: str,
    detector: str | None,
    band: str | None,
    meta: Mapping[str, Any] | None = None,
) -> PSFProvider:
    """Return the PSF for an exposure, and refuse one made for another detector or filter."""
    with naming(name):
        while isinstance(psf, PSFSet):
            psf = psf.select(Request(name, detector, band, meta or {}))
    record = getattr(psf, "provenance", {})
    for key, what, wanted in (("band", "filter", band), ("detector", "detector", detector)):
        if wanted and record.get(key) and record[key] != wanted:
            raise InputError(
                f"{record.get('source') or 'the PSF'}: is for {what} {record[key]}, but {name} is "
                f"for {wanted}; give a PSF for {wanted}, a folder that has one, or 'galsim'"
            )
    return psf


class Labels(NamedTuple):
    """What a PSF is for. None fits anything."""

    detector: str | None = None
    band: str | None = None
    exposure: str | None = None

    def fit(self, request: Request) -> bool:
        """Tell whether the PSF may serve a request."""
        return (
            self.detector in (None, request.detector)
            and self.band in (None, request.band)
            and self.exposure in (None, request.name, PurePath(request.name).stem)
        )

    @property
    def rank(self) -> int:
        """How closely the labels say what the PSF is for."""
        return 3 * bool(self.exposure) + bool(self.detector) + bool(self.band)

    def __str__(self) -> str:
        return self.exposure or " ".join(filter(None, self))


class LabelledPSF(NamedTuple):
    """One PSF of a folder or a mapping."""

    labels: Labels
    name: str
    load: Callable[[], Any]


def listed(name: str, entries: list[LabelledPSF]) -> PSFSet:
    """Return the set of some entries."""
    return PSFSet(name, partial(_best, name, entries), partial(_load, entries))


def _load(entries: list[LabelledPSF], index: int) -> Any:
    return entries[index].load()


def _best(name: str, entries: list[LabelledPSF], request: Request) -> int:
    """Return the index of the entry that fits, preferring one that names more."""
    wanted = f"detector {request.detector or 'unknown'} in filter {request.band or 'unknown'}"
    if any(entry.labels.exposure for entry in entries):
        wanted = f"this exposure ({wanted})"
    ranks = {n: entry.labels.rank for n, entry in enumerate(entries) if entry.labels.fit(request)}
    if not ranks:
        held = sorted({str(entry.labels) for entry in entries})
        listing = ", ".join(held[:6]) + (", ..." if len(held) > 6 else "")
        raise InputError(f"{name} has no PSF for {wanted}, only for {listing}; add one")
    most = max(ranks.values())
    best = [n for n, rank in ranks.items() if rank == most]
    if len(best) > 1:
        first, second = (entries[n].name for n in best[:2])
        raise InputError(f"{name} has both {first} and {second} for {wanted}; keep one")
    return best[0]
