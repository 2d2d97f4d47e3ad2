"""Choosing a PSF, and how to read it, from what an exposure says of itself."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ..._model import InputError, PSFProvider, warn
from ..._model.options import PSFOptions
from ..roman_file import lookup
from .epsf import from_epsf_file
from .openuniverse import PIFF_CUBE
from .providers import build_provider, galsim_provider, has_galsim_model
from .sets import PSFSet, Request

#: The first romanisim that applies the capacitance; earlier ones drop it by a fault.
_ROMANISIM_WITH_IPC = (0, 16)
#: Where CRDS keeps its files if no variable says otherwise
_CRDS_DEFAULT_CACHE = "/grp/crds/cache"


class _Choice(NamedTuple):
    detector: str | None
    band: str | None
    options: PSFOptions
    epsf: Path | None = None
    #: "romanisim" or "tweakreg", if the exposure's stars or its WCS rest on the epsf's samples
    user: str | None = None


def galsim_set(options: PSFOptions) -> PSFSet:
    """Return GalSim's model for every detector and filter."""
    return PSFSet("GalSim's model", partial(_choose_galsim, options), _load)


def automatic_set(options: PSFOptions) -> PSFSet:
    """Return the set that serves when no PSF is given."""
    return PSFSet("the default PSF", _Automatic(options), _load)


def _load(choice: _Choice) -> PSFProvider:
    if choice.epsf is None:
        return galsim_provider(choice.detector, choice.band, choice.options)
    options = choice.options
    raw = from_epsf_file(choice.epsf, options)
    if choice.user and raw.pixel_response == "box" and not options.pixel_response:
        # Both take a newer file's samples as they stand, with the star in the middle.
        middle = [(size - 1) / 2 for size in raw.planes.shape[:0:-1]]
        options = options.replace(
            stamp_center=options.stamp_center or middle,
            pixel_response="exact" if choice.user == "romanisim" else None,
        )
        raw = from_epsf_file(choice.epsf, options)
    return build_provider(raw, options, choice.epsf)


def _user_of_epsf(request: Request) -> str | None:
    if "romanisim" in request.meta:
        return "romanisim"
    return "tweakreg" if lookup(request.meta, "roman.cal_step.tweakreg") == "COMPLETE" else None


def _choose_galsim(options: PSFOptions, request: Request) -> _Choice:
    frame = options.galsim_frame or _galsim_frame(request)
    return _Choice(request.detector, request.band, options.replace(galsim_frame=frame))


def _galsim_frame(request: Request) -> str:
    """Return the frame in which the exposure's stars were drawn, or that of real data."""
    if _drawn_by_romanisim_with_galsim(request):
        return "romanisim-chromatic" if request.meta["romanisim"].get("chromatic") else "romanisim"
    if "OpenUniverse" in str(lookup(request.meta, "conventions.format")):
        return "galsim"
    return "level2"


def _drawn_by_romanisim_with_galsim(request: Request) -> bool:
    simulation = request.meta.get("romanisim")
    return simulation is not None and simulation.get("psftype", "galsim") == "galsim"


class _Automatic:
    """Takes the epsf that an exposure names if it is at hand, and otherwise GalSim's model."""

    def __init__(self, options: PSFOptions) -> None:
        self._options = options
        self._warned: set[str] = set()

    def __call__(self, request: Request) -> _Choice:
        if not has_galsim_model(request.detector, request.band):
            raise InputError(
                "a PSF is needed, since this is not known to be an image from Roman's WFI; give "
                "a PSF file or a folder of them"
            )
        options = _with_detector_effects(self._options, request)
        named = lookup(request.meta, "roman.ref_file.epsf")
        named = str(named) if str(named).endswith(".asdf") else None
        if _drawn_by_romanisim_with_galsim(request):
            self._warn(request, "comes from romanisim", options)
        elif path := named and _in_crds_cache(named):
            return _Choice(request.detector, request.band, options, path, _user_of_epsf(request))
        elif named:
            missing = f"names the epsf {PurePosixPath(named).name}, which is not in the CRDS cache"
            self._warn(request, missing, options, kind="missing")
        else:
            self._warn(request, "names no epsf", options)
        return _choose_galsim(options, request)

    def _warn(self, request: Request, reason: str, options: PSFOptions, kind: str = "") -> None:
        """Warn for the first exposure of each kind only."""
        if (kind or reason) in self._warned:
            return
        self._warned.add(kind or reason)
        effects = {"charge diffusion": options.add_diffusion, "capacitance": options.add_ipc}
        added = " and ".join(effect for effect, wanted in effects.items() if wanted) or "nothing"
        advice = "Real stars may be wider, which --self-calibrate corrects"
        if _drawn_by_romanisim_with_galsim(request):
            advice = "If romanisim used another PSF, give that as --psf"
            if options.add_ipc and "version" not in request.meta["romanisim"]:
                advice += ", and if it was older than 0.16, give --no-add-ipc"
        warn(
            f"{request.name}: no PSF was given, and it {reason}. GalSim's model, with {added} "
            f"added, is used for it and any like it. {advice}"
        )


def _with_detector_effects(options: PSFOptions, request: Request) -> PSFOptions:
    """Ask for the effects that the exposure has, where the user has not said."""
    wanted: dict[str, Any] = {"add_diffusion": True, "add_ipc": True}
    if (simulation := request.meta.get("romanisim")) is not None:
        release = tuple(map(int, re.findall(r"\d+", str(simulation.get("version", "")))[:2]))
        wanted = {"add_diffusion": False, "add_ipc": not () < release < _ROMANISIM_WITH_IPC}
    if lookup(request.meta, "conventions.processing.ipc_removed"):
        wanted["add_ipc"] = False
    return options.replace(**{k: v for k, v in wanted.items() if getattr(options, k) is None})


def _in_crds_cache(named: str) -> Path | None:
    """Return where a reference file is, in any layout of a CRDS cache. Nothing is downloaded."""
    if Path(named).is_absolute() and Path(named).is_file():  # a step's override
        return Path(named)
    layouts = {
        "CRDS_REFPATH_SINGLE": "",
        "CRDS_PATH_SINGLE": "references",
        "CRDS_REFPATH": "roman",
        "CRDS_PATH": "references/roman",
        "CRDS_DEFAULT_CACHE": "references/roman",
    }
    folders = {"CRDS_DEFAULT_CACHE": _CRDS_DEFAULT_CACHE, **os.environ}
    places = (
        Path(folders[variable]).expanduser() / folder / instrument / PurePosixPath(named).name
        for variable, folder in layouts.items()
        if folders.get(variable)
        for instrument in ("wfi", "")
    )
    return next((place.absolute() for place in places if os.path.isfile(place)), None)


def warn_of_capacitance(psf: PSFProvider, meta: Mapping[str, Any], name: str) -> None:
    """Warn if a PSF has the capacitance that has been taken out of an exposure."""
    record = getattr(psf, "provenance", {})
    own = record.get("format") in ("Piff", PIFF_CUBE) or lookup(record, "conventions.fitted_to")
    held = lookup(record, "conventions.has_ipc") or lookup(record, "options.add_ipc")
    if held and not own and lookup(meta, "conventions.processing.ipc_removed"):
        warn(
            f"{name}: the lensing survey has removed its inter-pixel capacitance, but its PSF has "
            "that, so the output is too narrow; give a PSF without it, and leave add_ipc unset"
        )
