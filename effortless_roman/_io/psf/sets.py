"""Sets of PSFs, and how one of them is chosen for an exposure."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import PurePath
from typing import Any, NamedTuple

from ..._model import Exposure, InputError, PSFProvider, PSFStamp, naming, warn
from ..disk import File
from ..survey_names import observation_of_psf, survey_name


@dataclass(frozen=True)
class Request:
    """The exposure for which a PSF is wanted."""

    name: str
    detector: str | None
    band: str | None
    meta: Mapping[str, Any] = field(default_factory=dict)
    #: Returns the arcseconds in one of its pixels
    pixel_scale: Callable[[], float] | None = None

    @property
    def sca(self) -> int | None:
        """The number of its WFI detector."""
        number = re.fullmatch(r"WFI(\d\d)", self.detector or "")
        return int(number[1]) if number else None

    @property
    def observation(self) -> int | None:
        """The lensing survey's number for its observation."""
        named = survey_name(self.name)
        return named.observation if named else None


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


@dataclass(frozen=True)
class ObservationPSFs:
    """A folder of the lensing survey's PSFs, whose names are known without listing it."""

    folder: File
    #: The name of a file, with ``{}`` for the number of its observation
    template: str

    def file_of(self, request: Request) -> File:
        """Return the file of an exposure's observation."""
        if request.observation is None:
            raise InputError(
                f"is not named like sim_L2_H158_123_4.asdf, so its PSF in {self.folder} is "
                "unknown; give --psf"
            )
        return self.folder / self.template.replace("{}", str(request.observation))


def match_psf(psf: Any, request: Request) -> PSFProvider:
    """Return the PSF for an exposure, and refuse one made for another detector or filter."""
    name, detector, band = request.name, request.detector, request.band
    with naming(name):
        while isinstance(psf, PSFSet):
            psf = psf.select(request)
    record = getattr(psf, "provenance", {})
    for key, what, wanted in (("band", "filter", band), ("detector", "detector", detector)):
        if wanted and record.get(key) and record[key] != wanted:
            raise InputError(
                f"{record.get('source') or 'the PSF'}: is for {what} {record[key]}, but {name} is "
                f"for {wanted}; give a PSF for {wanted}, a folder that has one, or 'galsim'"
            )
    own = _observation_in(record)
    if own is not None and request.observation not in (None, own):
        warn(
            f"{name}: is given {record['source']}, the PSF of another observation; give the folder "
            "that holds the PSFs of them all"
        )
    return psf


def _observation_in(record: Mapping[str, Any]) -> int | None:
    return observation_of_psf(PurePath(record.get("source") or "").name)


def warn_of_shared_fits(exposures: Sequence[Exposure]) -> None:
    """Warn if the PSF of one observation serves several, and their names did not show that."""
    users: dict[Any, str] = {}
    for exposure in exposures:
        record = getattr(exposure.psf, "provenance", {})
        numbered = _observation_in(record) is not None
        if not (survey_name(exposure.name) is None if numbered else record.get("format") == "Piff"):
            continue
        key = record["sha256"], record["options"]["psf_chip"], exposure.meta.get("detector")
        if users.setdefault(key, exposure.name) != exposure.name:
            warn(
                f"{record['source'] or 'the Piff model'}: is the PSF of one observation, but "
                f"serves both {users[key]} and {exposure.name}; give a folder with a PSF for each"
            )
            return


class Labels(NamedTuple):
    """What a PSF is for. None fits anything."""

    detector: str | None = None
    band: str | None = None
    exposure: str | None = None
    observation: int | None = None

    def fit(self, request: Request) -> bool:
        """Tell whether the PSF may serve a request."""
        stem, observations = PurePath(request.name).stem, {self.observation, request.observation}
        fitted = f"{stem}_epsf", f"{stem.rpartition('_')[0]}_epsf"  # which may replace a suffix
        return (
            self.detector in (None, request.detector)
            and self.band in (None, request.band)
            and self.exposure in (None, request.name, stem, *fitted)
            and (None in observations or len(observations) == 1)
        )

    @property
    def rank(self) -> int:
        """How closely the labels say what the PSF is for."""
        own = 6 * bool(self.exposure) + 3 * (self.observation is not None)
        return own + bool(self.detector) + bool(self.band)

    def __str__(self) -> str:
        if self.observation is not None:
            return f"observation {self.observation}"
        return self.exposure or " ".join(filter(None, (self.detector, self.band)))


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
    elif request.observation is not None:
        wanted += f" in observation {request.observation}"
    ranks = {n: entry.labels.rank for n, entry in enumerate(entries) if entry.labels.fit(request)}
    if not ranks:
        held = sorted({str(entry.labels) for entry in entries})
        listing = ", ".join(held[:6]) + (", ..." if len(held) > 6 else "")
        raise InputError(f"{name} has no PSF for {wanted}, only for {listing}; add one")
    most = max(ranks.values())
    best = [n for n, rank in ranks.items() if rank == most]
    if len({entries[n].labels.observation for n in best}) > 1:
        raise InputError(
            f"{name} has a PSF for each observation, but only names like sim_L2_H158_123_4.asdf "
            "say which is the exposure's; give its PSF's own file"
        )
    if len(best) > 1:
        first, second = (entries[n].name for n in best[:2])
        raise InputError(f"{name} has both {first} and {second} for {wanted}; keep one")
    return best[0]
