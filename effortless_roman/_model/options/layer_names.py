"""Layers as pyimcom names them, such as ``gsext14,seed=100,shear=0.02:0``."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

#: The HEALPix orders that sources may be placed on
ORDERS = range(8, 19)
_KNOWN = "gsstar, cstar, nstar, gsext, whitenoise, 1fnoise, noise, labnoise and truth"


@dataclass(frozen=True, kw_only=True)
class Injection:
    """What a layer's name asks for. Each kind uses only some of the fields."""

    name: str
    #: "stars", "noisy stars", "galaxies", "truth", or "white", "1/f", "stored" or "lab" and "noise"
    kind: str
    #: The HEALPix order of the sources, or None if the layer has none
    order: int | None = None
    seed: int = 0
    #: The flux of each source, or the factor that a stored truth image is multiplied by
    flux: float = 1.0
    #: The sky whose photon noise goes with noisy stars, in counts per pixel
    background: float = 0.0
    sersic_index: float = 1.0
    #: A galaxy's half-light radius in arcseconds and its own shear, or None for random ones
    radius: float | None = None
    shape: tuple[float, float] | None = None
    #: Degrees by which a galaxy is turned before it is sheared
    rotation: float = 0.0
    shear: tuple[float, float] = (0.0, 0.0)
    #: The name of a noise realisation in the files beside the exposures
    label: str = ""


def parse_layer(name: str) -> Injection:
    """Return what a layer's name means, or refuse it."""
    try:
        return Injection(name=name, **_fields(name))
    except ValueError as error:
        raise InputError(f"the layer {name!r} cannot be made: {error}") from None


def _fields(name: str) -> dict[str, Any]:
    if not re.fullmatch("[!-~]+", name):
        raise ValueError("a name must be ASCII without spaces")
    head, *arguments = name.split(",")
    parts = re.fullmatch(r"(.*?)(\d*)", head.lower())
    assert parts is not None
    match parts[1], parts[2], arguments:
        case "gsstar" | "cstar", order, [] if order:
            return {"kind": "stars", "order": _order(order)}
        case "nstar", order, [flux, background, seed] if order:
            return {
                "kind": "noisy stars",
                "order": _order(order),
                "flux": _number(flux, "the flux", 0),
                "background": _number(background, "the background", 0),
                "seed": _seed(seed),
            }
        case "gsext", order, _ if order:
            chosen = dict(map(_galaxy_argument, arguments))
            return {"kind": "galaxies", "order": _order(order), "seed": 4096} | chosen
        case "whitenoise", seed, [] if seed:
            return {"kind": "white noise", "seed": _seed(seed)}
        case "1fnoise", seed, [] if seed:
            return {"kind": "1/f noise", "seed": _seed(seed)}
        case "noise", "", [first, *_] if first:
            return {"kind": "stored noise", "label": ",".join(arguments)}
        case "labnoise", "", []:
            return {"kind": "lab noise"}
        case "truth", "", [] | [_]:
            return {"kind": "truth", "flux": _number([*arguments, "1"][0], "the factor")}
    raise ValueError(
        f"the layers are {_KNOWN}, written like gsstar14, nstar14,2e5,86,3 or whitenoise10"
    )


def _galaxy_argument(text: str) -> tuple[str, Any]:
    readers: dict[str, tuple[str, Callable[[str], Any]]] = {
        "seed": ("seed", _seed),
        "n": ("sersic_index", lambda value: _number(value, "n", 0.3, 6.2)),
        "hlr": ("radius", lambda value: _number(value, "hlr", 0, 2)),
        "shape": ("shape", _shear),
        "rot": ("rotation", lambda value: _number(value, "rot")),
        "shear": ("shear", _shear),
    }
    key, _, value = text.partition("=")
    if key.lower() not in readers:
        raise ValueError(f"gsext takes {', '.join(readers)}, not {key!r}")
    field, read = readers[key.lower()]
    return field, read(value)


def _number(text: str, what: str, least: float = -math.inf, most: float = math.inf) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{what} must be a number, not {text!r}")
    if not least <= number <= most:
        raise ValueError(f"{what} must be from {least:g} to {most:g}, not {text}")
    return number


def _shear(text: str) -> tuple[float, float]:
    first, _, second = text.partition(":")
    shear = _number(first, "g1 of g1:g2"), _number(second, "g2 of g1:g2")
    if math.hypot(*shear) > 0.8:
        raise ValueError(f"a shape or shear must be at most 0.8 in size, not {text}")
    return shear


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise ValueError(f"a seed must be a whole number, not {text!r}")
    return int(text)


def _order(text: str) -> int:
    if int(text) not in ORDERS:
        raise ValueError(f"the HEALPix order must be from {ORDERS[0]} to {ORDERS[-1]}, not {text}")
    return int(text)
