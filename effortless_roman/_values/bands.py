"""Default target widths and the paper's bandlimits for the WFI's imaging filters."""

import math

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
