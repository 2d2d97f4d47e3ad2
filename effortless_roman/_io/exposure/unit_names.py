"""Units as headers spell them."""

from __future__ import annotations

import re
import warnings
from typing import Any

import astropy.units as u

from ..._model import FOREIGN, InputError

#: The units that add up over an exposure
COUNTS = (u.electron, u.ct, u.DN, u.adu, u.photon)
#: astropy's name for each word, which is matched in any case. Left to itself, astropy would take
#: the S of DN/S for siemens.
_WORDS = {
    "electron": "e|el|elec|electrons?",
    "ct": "cts?|counts?",
    "DN": "dns?",
    "adu": "adus?",
    "ph": "ph|photons?",
    "s": "s|secs?|seconds?",
    "pix": "px|pix|pixels?",
    "sr": "sr|ster|sterad|steradians?",
    "arcsec": "arcsec|arcsecs|arcseconds?",
    "deg": "deg|degrees?",
    "beam": "beam",
    "Jy": "jy|janskys?|janskies",
    "MJy": "mega(jy|janskys?)",
    "mJy": "milli(jy|janskys?)",
    "uJy": "(u|mu|micro)(jy|janskys?)",
    "nJy": "(n|nano)(jy|janskys?)",
    "nmgy": "nmgy|nanomaggy|nanomaggies",
    "mgy": "mgy|maggy|maggies",
    "erg": "ergs?",
    "cm": "cm",
    "Angstrom": "a|aa|ang|angstroms?",
    "Hz": "hz",
}
_NO_UNIT = ("", "UNITLESS", "NONE", "N/A", "UNKNOWN", "UNDEFINED", "DATA VALUE")
#: A maggy is the flux of magnitude 0 in the AB system.
_MAGGY = u.Unit((0 * u.ABmag).to(u.Jy))


def parse_unit(text: Any, name: str) -> Any:
    """Return the unit that a text spells, or None if it says that there is none."""
    text = "" if text is None else str(text).strip()
    if text.upper() in _NO_UNIT:
        return None
    tidy = re.sub(r"(?i)\b(e|electrons?)-(?!\d)", "electron", text.strip("[]"))
    tidy = re.sub(r"(?i)\s*\bper\b\s*", "/", re.sub(r"(?i)^cps$", "ct/s", tidy))
    tidy = re.sub(r"(?<![\d.])[A-Za-z]+", lambda word: _spelled(word[0], tidy), tidy)
    with FOREIGN, warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)  # of several slashes
        unit = u.Unit(re.sub(r"\s*([/*])\s*", r"\1", tidy), parse_strict="silent")
    if isinstance(unit, u.UnrecognizedUnit | u.FunctionUnitBase) or u.mag in unit.bases:
        raise InputError(
            f"{name}: its unit {text!r} is not a linear unit that is known here; set input_unit "
            "to the data's unit, such as 'electron/s' or 'MJy/sr'"
        )
    for base in (u.Unit("nmgy"), u.mgy):
        if base in unit.bases:
            return unit / base * u.Unit(base.to(u.mgy) * _MAGGY)
    return unit


def _spelled(word: str, text: str) -> str:
    if word.upper() == "MJY" and word not in ("MJy", "mJy"):
        # Without its case the prefix may be mega or milli. Only mega is used per steradian.
        return "MJy" if re.search(rf"(?i)\b({_WORDS['sr']})\b", text) else "ambiguous"
    return next((n for n, pattern in _WORDS.items() if re.fullmatch(pattern, word.lower())), word)


def is_total_of_counts(unit: Any) -> bool:
    """Return whether a unit is of counts over the whole exposure, and not of a rate."""
    bases = [] if unit is None else unit.bases
    return any(b in COUNTS for b in bases) and not any(b.is_equivalent(u.s) for b in bases)
