"""The WFI's names and sizes, and the default target and bandlimits of each imaging filter."""

import math
import re

#: The WFI's nominal pixel in arcseconds, to which PSF models are referred.
WFI_PIXEL_SCALE = 0.11
#: Science pixels along a WFI detector's side, and reference pixels outside each edge.
WFI_SIZE, WFI_BORDER = 4088, 4
#: The columns that one amplifier reads
WFI_CHANNEL = 128

#: Target FWHM in arcseconds. F106, F129, F158 and F184 are the paper's. The pixel, not the
#: optics, limits the bluer filters, so they share F106's; F146 takes that of F158, which is
#: a little redder; F213 scales F184's by wavelength.
DEFAULT_FWHM = {
    "F062": 0.220,
    "F087": 0.220,
    "F106": 0.220,
    "F129": 0.231,
    "F146": 0.242,
    "F158": 0.242,
    "F184": 0.253,
    "F213": 0.292,
}

#: The paper's BL_CIRC and BL_INNER in cycles per pixel; 0 stands for no inner bandlimit.
PAPER_BANDLIMITS = {
    "F106": (22.5 * math.sqrt(2) / 32, 0.0),
    "F129": (22.5 * math.sqrt(2) / 32, 0.0),
    "F158": (20.5 * math.sqrt(2) / 32, 22 / 32),
    "F184": (18.5 * math.sqrt(2) / 32, 18 / 32),
}

#: The older name of each filter, which GalSim and the paper use.
LETTER_NAMES = {
    name: letter + name[1:] for name, letter in zip(DEFAULT_FWHM, "RZYJWHFK", strict=True)
}


def band_name(name: str) -> str:
    """Return a filter's name in upper case, with ``Y106`` and its like spelled ``F106``."""
    name = name.strip().upper()
    return next((band for band, old in LETTER_NAMES.items() if old == name), name)


_NIRCAM = [f"NRC{module}{chip}" for module in "AB" for chip in (1, 2, 3, 4, "LONG")]
#: The name that headers give a detector, by JWST's number for it and by its names in STPSF, in the
#: STDPSF libraries and in photutils
_ALIASES = {str(481 + n): name for n, name in enumerate(_NIRCAM)} | {
    alias: name
    for name, aliases in {
        **{name: name[3:] for name in _NIRCAM},
        "NRCALONG": "NRCA5 NRCAL A5",
        "NRCBLONG": "NRCB5 NRCBL B5",
        "MIRIMAGE": "MIRIM MIRI",
        "NIS": "NIRISS",
        "GUIDER1": "FGS1",
        "GUIDER2": "FGS2",
        "IR": "WFC3IR",
        "UVIS": "WFC3UV WFC3UVIS",
        "WFC": "ACSWFC",
        "HRC": "ACSHRC",
    }.items()
    for alias in aliases.split()
}


def detector_name(name: str | int) -> str:
    """Return a detector's usual name, so ``WFI01`` for ``SCA01`` or 1, and ``NRCA1`` for 481."""
    text = str(name).strip().upper()
    number = re.fullmatch(r"(?:WFI|SCA)?[ _-]?(\d{1,2})", text)
    return f"WFI{int(number[1]):02d}" if number else _ALIASES.get(text, text)
