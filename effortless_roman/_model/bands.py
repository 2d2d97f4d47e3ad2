"""The WFI's names and sizes, and the default target and bandlimits of each imaging filter."""

import math
import os
import re
from collections.abc import Iterable, Sequence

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

#: Each filter's mean wavelength in nm, and the width in the logarithm of wavelength of a box with
#: the same variance. They are those of GalSim's passbands, for a source that is flat in f_nu.
PASSBANDS = {
    "F062": (619.2, 0.4408),
    "F087": (865.0, 0.2534),
    "F106": (1050.9, 0.2552),
    "F129": (1283.2, 0.2544),
    "F146": (1369.8, 0.7719),
    "F158": (1566.4, 0.2547),
    "F184": (1834.6, 0.1772),
    "F213": (2117.9, 0.1697),
}

#: The slope within each filter of the spectral types in an epsf, from Pickles (1998). STPSF's M5V
#: is a model of 3500 K, so it gets the mean of his M2V and M3V.
STELLAR_SLOPES = {
    kind: dict(zip(PASSBANDS, slopes, strict=True))
    for kind, slopes in {
        "A0V": (-0.89, -0.65, -1.26, -1.57, -1.47, -1.47, -1.65, -1.76),
        "G2V": (0.97, 0.19, -0.24, -0.26, -0.53, -0.77, -1.57, -1.70),
        "M5V": (4.30, 2.46, 1.23, 0.69, 0.49, 0.33, -0.82, -1.43),
    }.items()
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


def by_band(bands: Sequence[str | None]) -> dict[str | None, list[int]]:
    """Return the rows that have each filter, bluest first. An unknown one joins a lone other."""
    known = sorted({*filter(None, bands)}, key=lambda band: (PASSBANDS.get(band, (0,)), band))
    if len(known) == 1:
        return {known[0]: list(range(len(bands)))}
    rows = {band: [n for n, own in enumerate(bands) if own == band] for band in (*known, None)}
    return {band: own for band, own in rows.items() if own}


def default_fwhm(bands: Iterable[str | None]) -> float | None:
    """Return the target that suits all of some filters, if they are all Roman's."""
    widths = [DEFAULT_FWHM.get(band or "", 0.0) for band in bands]
    return max(widths) if all(widths) else None


def has_band(path: str | os.PathLike[str]) -> bool:
    """Return whether a name stands for one in each filter."""
    return "{band}" in os.fspath(path)


def band_path(path: str | os.PathLike[str], band: str | None) -> str:
    """Return such a name for one filter, with nothing in it that could name another folder."""
    return os.fspath(path).replace("{band}", re.sub(r"[^\w+-]", "_", band or ""))
