"""Reading pyimcom's configuration."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from astropy.wcs import WCS

from ..._model import (
    FWHM_PER_SIGMA,
    WFI_PIXEL_SCALE,
    InputError,
    OutputGrid,
    TargetPSF,
    band_name,
    naming,
)
from ..._model.options import LayerOptions, PathLike
from ..disk import File, existing_file
from ..text import read_json

#: pyimcom's filters by their number, with the λ/D in pixels that it gives their Airy discs
_FILTERS = {
    0: ("W146", 1.155), 1: ("F184", 1.456), 2: ("H158", 1.250), 3: ("J129", 1.021),
    4: ("Y106", 0.834), 5: ("Z087", 0.689), 6: ("R062", 0.491), 10: ("K213", 1.685),
}  # fmt: skip
#: The central obscuration of each of its target PSFs that has an Airy disc
_OBSCURATIONS = {"AIRYOBSC": 0.31, "AIRYUNOBSC": 0.0}
_REQUIRED = ("FILTER", "CTR", "BLOCK", "OUTSIZE", "OUT")
#: The other keys that we follow, with pyimcom's defaults
_DEFAULTS = {
    "LONPOLE": 180.0,
    "PAD": 0,
    "PADSIDES": "auto",
    "NOUT": 1,
    "OUTPSF": "AIRYOBSC",
    "EXTRASMOOTH": 1.5 / 2.355,
    "NPIXPSF": 48,
    "EXTRAINPUT": [],
    "OUTMAPS": "USKTN",
    "TILESCHM": "Not_specified",
    "RERUN": "Not_specified",
    "MOSAIC": -1,
}
#: The keys of the masks, with pyimcom's defaults
_MASKS = {"PMASK": None, "CMASK": 0.0, "LABNOISETHRESHOLD": 3.0}
#: The keys that name the inputs, without which pyimcom cannot read a block
_PLACEHOLDERS = {"OBSFILE": "", "INDATA": ["", ""], "INPSF": ["", "", 1]}


@dataclass(frozen=True)
class ImcomConfig:
    """A checked configuration, with pyimcom's defaults for the keys that we follow."""

    path: File
    values: Mapping[str, Any]

    @property
    def followed(self) -> dict[str, Any]:
        """The keys that bear on our blocks."""
        return {key: self.values[key] for key in (*_REQUIRED, *_DEFAULTS)}

    @property
    def ignored(self) -> list[str]:
        """The keys that mean nothing to us."""
        return [
            key
            for key in self.values
            if key not in (*_REQUIRED, *_DEFAULTS, *_MASKS, *_PLACEHOLDERS)
        ]

    @property
    def masks(self) -> list[Any]:
        """PMASK, CMASK and LABNOISETHRESHOLD."""
        return [self.values.get(key, default) for key, default in _MASKS.items()]

    @property
    def recorded(self) -> dict[str, Any]:
        """The configuration as a block holds it, from which pyimcom's readers learn its layout."""
        # With "auto" pyimcom would take the padding as empty, and add the neighbours' to it.
        return _PLACEHOLDERS | dict(self.values) | {"PADSIDES": "all", "OUTMAPS": self.maps}

    @property
    def maps(self) -> str:
        """The letters of the maps to write. K is IMCOM's Lagrange multiplier, which we lack."""
        return self.values["OUTMAPS"].replace("K", "")

    @property
    def filter_name(self) -> str:
        """The filter as pyimcom spells it, such as H158."""
        return _FILTERS[self.values["FILTER"]][0]

    @property
    def band(self) -> str:
        """The filter as Roman's files spell it, such as F158."""
        return band_name(self.filter_name)

    @property
    def layers(self) -> LayerOptions:
        """The options that add the extra layers."""
        return LayerOptions().replace(inject=self.values["EXTRAINPUT"])

    @property
    def count(self) -> int:
        """Blocks along a side of the mosaic."""
        return self.values["BLOCK"]

    @property
    def stamp(self) -> int:
        """Pixels along a side of one of the squares that pyimcom calls postage stamps."""
        return self.values["OUTSIZE"][1]

    @property
    def side(self) -> int:
        """Pixels along a side of a block, without its padding."""
        return self.values["OUTSIZE"][0] * self.stamp

    @property
    def padding(self) -> int:
        """Pixels on each side of a block that it shares with its neighbour."""
        return self.values["PAD"] * self.stamp

    @property
    def folder(self) -> Path:
        """Where the configuration puts the blocks."""
        return Path(self.values["OUT"]).parent

    def file_name(self, ix: int, iy: int) -> str:
        """Return the name of a block's file."""
        return f"{PurePosixPath(self.values['OUT']).name}_{ix:02d}_{iy:02d}.fits"

    def grid(self, ix: int = 0, iy: int = 0, blocks: int = 1) -> OutputGrid:
        """Return the padded grid of a block, or of a square of blocks that starts with it."""
        wcs, scale = WCS(naxis=2), self.values["OUTSIZE"][2] / 3600
        wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---STG", "DEC--STG"], [-scale, scale]
        wcs.wcs.crval, wcs.wcs.lonpole = self.values["CTR"], self.values["LONPOLE"]
        wcs.wcs.crpix = [(self.count / 2 - n) * self.side + self.padding + 0.5 for n in (ix, iy)]
        size = blocks * self.side + 2 * self.padding
        return OutputGrid(wcs, (size, size))

    @property
    def fwhm(self) -> float | None:
        """The width of a Gaussian target in arcseconds, or None for another target."""
        width = self.values["EXTRASMOOTH"] * WFI_PIXEL_SCALE * FWHM_PER_SIGMA
        return width if self.values["OUTPSF"] == "GAUSSIAN" else None

    def airy_target(self) -> tuple[TargetPSF | None, float]:
        """Return a target that is not a Gaussian, and the share of its light that it holds."""
        if self.fwhm:
            return None, 1.0
        import galsim

        values = self.values
        airy = galsim.Airy(
            _FILTERS[values["FILTER"]][1], obscuration=_OBSCURATIONS[values["OUTPSF"]]
        )
        blur = [galsim.Gaussian(sigma=values["EXTRASMOOTH"])] if values["EXTRASMOOTH"] else []
        profile = galsim.Convolve([airy, *blur], gsparams=galsim.GSParams(folding_threshold=1e-3))
        size = 6 * values["NPIXPSF"] - 1
        image = profile.drawImage(nx=size, ny=size, scale=1 / 6, method="no_pixel", dtype=float)
        return TargetPSF(image.array, WFI_PIXEL_SCALE / 6), float(image.array.sum())


def read_imcom_config(source: PathLike) -> ImcomConfig:
    """Read a JSON configuration, and refuse one that we cannot follow."""
    path = existing_file(source)
    given = read_json(path, "a pyimcom configuration")
    with naming(path):
        if missing := [key for key in _REQUIRED if not isinstance(given, dict) or key not in given]:
            raise InputError(f"is no pyimcom configuration, since it lacks {', '.join(missing)}")
        config = ImcomConfig(path, _DEFAULTS | given)
        _check(config.values)
        config.layers.named_layers()
    return config


def _check(values: Mapping[str, Any]) -> None:
    def require(key: str, holds: Any, what: str) -> None:
        if not holds:
            raise InputError(f"{key} must be {what}, not {json.dumps(values[key])}")

    def number(value: Any, least: float = -math.inf, kind: Any = int | float) -> bool:
        return isinstance(value, kind) and not isinstance(value, bool) and least <= value < math.inf

    def numbers(value: Any, count: int) -> bool:
        return isinstance(value, list) and len(value) == count and all(map(number, value))

    center, size, name, maps = (values[key] for key in ("CTR", "OUTSIZE", "OUT", "OUTMAPS"))
    filters = ", ".join(f"{n} for {band_name(name)}" for n, (name, _) in _FILTERS.items())
    require(
        "FILTER", number(values["FILTER"]) and values["FILTER"] in _FILTERS, f"one of {filters}"
    )
    require("CTR", numbers(center, 2) and abs(center[1]) <= 90, "[RA, Dec] in degrees")
    require("LONPOLE", number(values["LONPOLE"]), "a number")
    for key, least in (("BLOCK", 1), ("PAD", 0), ("NPIXPSF", 8)):
        require(key, number(values[key], least, int), f"a whole number from {least} up")
    sound = numbers(size, 3) and all(number(n, 1, int) for n in size[:2]) and size[2] > 0
    require(
        "OUTSIZE",
        sound and size[0] % 2 == 0,
        "[an even number of stamps, pixels along a stamp, arcseconds per pixel]",
    )
    require("OUT", isinstance(name, str) and PurePosixPath(name).name, "the stem of a file's name")
    require("NOUT", values["NOUT"] == 1, "1, so make each target PSF in a run of its own")
    targets = ["GAUSSIAN", *_OBSCURATIONS]
    require("OUTPSF", values["OUTPSF"] in targets, f"one of {', '.join(targets)}")
    least_blur = 1e-3 if values["OUTPSF"] == "GAUSSIAN" else 0
    require("EXTRASMOOTH", number(values["EXTRASMOOTH"], least_blur), "a width in pixels")
    require("EXTRAINPUT", isinstance(values["EXTRAINPUT"], list), "a list of names")
    require("OUTMAPS", isinstance(maps, str) and set(maps) <= set("USKTN"), "letters of USKTN")
    require("PMASK", isinstance(values.get("PMASK"), str | None), "the name of a file")
    require(
        "CMASK", number(values.get("CMASK", 0), 0) and values.get("CMASK", 0) < 1, "from 0 to 1"
    )
    require("LABNOISETHRESHOLD", number(values.get("LABNOISETHRESHOLD", 0), 0), "a number")
    for key in ("TILESCHM", "RERUN", "MOSAIC"):
        label = values[key]
        require(key, isinstance(label, str | int) and str(label).isascii(), "a word or a number")
