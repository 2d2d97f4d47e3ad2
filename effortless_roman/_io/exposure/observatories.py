"""What each observatory's FITS headers mean. To support another telescope, add an entry here.

The entries follow the observatories' own software: stdatamodels and jwst for JWST, drizzlepac
and stwcs for HST, MOPEX for Spitzer, and roman_imsim for OpenUniverse2024.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .quality import ROMAN_GOOD_BITS, SATURATED


@dataclass(frozen=True, kw_only=True)
class Observatory:
    """One observatory's conventions. The defaults are those for a telescope that is not known.

    Where several keywords are listed, the first that a header has is used. Patterns are regular
    expressions that must match a whole value, in upper case.
    """

    #: What the provenance calls such a file
    format: str = "FITS"
    #: Patterns of keywords that all match in its headers; a missing keyword is an empty text
    marks: Mapping[str, str] = field(default_factory=dict)
    #: Whether its counts are flux per pixel, and not flat-fielded; None if that is not known
    flux_per_pixel: bool | None = None
    #: The unit of data without BUNIT
    unit: str | None = None
    #: Whether coordinates are ICRS where the header names no frame, whatever its EQUINOX
    icrs: bool = False
    exposure_time: tuple[str, ...] = ("EXPTIME", "EFFEXPTM", "XPOSURE", "EXPOSURE")
    detector: tuple[str, ...] = ("DETECTOR", "DET_NAME", "DETNAME", "DET_ID", "CCDNAME")
    #: Groups of keywords for the wheels. The first group with an element in the beam is used.
    wheels: tuple[tuple[str, ...], ...] = (("FILTER",), ("FILTER1", "FILTER2"), ("FILTNAM",))
    #: Keywords whose values together name the detector and the band, in a camera without wheels
    channel: tuple[str, ...] = ()
    #: Whether a filter in the first wheel sets the band alone, the other only blocking leaks
    first_wheel_wins: bool = False
    #: The pattern of elements in a wheel that are not filters, such as lenses and polarisers
    optics: str = ""
    #: Patterns of keywords, any of which shows that a file is a spectrum or a dark
    not_an_image: Mapping[str, str] = field(default_factory=dict)
    #: Patterns of keywords, any of which shows that the image has been drizzled
    resampled: Mapping[str, str] = field(default_factory=dict)
    #: The keyword of the matched sky level, in the data's unit
    sky_level: str | None = None
    #: The keyword that is true once that level has been subtracted
    sky_subtracted: str | None = None
    #: The keyword, without its axis, of a subarray's first pixel on the detector, counted from 1
    subarray_start: str | None = None
    #: The keywords of a cumulative read's number and time, where a file may hold several reads
    read_number: str | None = None
    read_time: str | None = None
    good_bits: str = "0"
    #: The data-quality flags by name; None stands for Roman's
    flags: Mapping[str, int] | None = None
    #: The flag of a saturated pixel, if there is one
    saturated: int = 0
    #: The roles of extensions whose names mislead
    roles: Mapping[str, str] = field(default_factory=dict)
    #: The pattern of extensions that are in every file, and that nothing is lost by passing over
    routine: str = ""
    #: By how an exposure's name ends, the ends and the roles of the files that go with it
    ancillary: Mapping[str, Mapping[str, str]] = field(default_factory=dict)


_JWST_FLAGS = (
    "DO_NOT_USE SATURATED JUMP_DET DROPOUT OUTLIER PERSISTENCE AD_FLOOR CHARGELOSS RESERVED "
    "NON_SCIENCE DEAD HOT WARM LOW_QE RC TELEGRAPH NONLINEAR BAD_REF_PIXEL NO_FLAT_FIELD "
    "NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK UNRELIABLE_BIAS UNRELIABLE_DARK UNRELIABLE_SLOPE "
    "UNRELIABLE_FLAT OPEN ADJ_OPEN FLUX_ESTIMATED MSA_FAILED_OPEN OTHER_BAD_PIXEL REFERENCE_PIXEL"
)

_JWST = Observatory(
    marks={"TELESCOP": "JWST|WEBB"},
    flux_per_pixel=False,
    icrs=True,
    detector=("DETECTOR", "SCA_NUM"),
    wheels=(("PUPIL", "FILTER"),),
    first_wheel_wins=True,
    optics=r"WL[MP]\d|MASK\w+|NRM|FLENS",
    not_an_image={
        "PUPIL": r"GRISM\w*|GR700XD|GDHS\d+|FLAT|PINHOLES",
        "FILTER": "GR150[CR]|P750L|OPAQUE",
        "EXP_TYPE": r"\w+_(DARK\w*|WFSS|SOSS|\w*GRISM|MRS|LRS-\w+|IFU|MSASPEC|FIXEDSLIT|BRIGHTOBJ)",
    },
    resampled={"S_RESAMP": "COMPLETE"},
    sky_level="BKGLEVEL",
    sky_subtracted="BKGSUB",
    subarray_start="SUBSTRT",
    good_bits="~DO_NOT_USE+NON_SCIENCE",
    flags={name: 1 << bit for bit, name in enumerate(_JWST_FLAGS.split())},
    saturated=SATURATED,
    routine="AREA|CON",
)
_HST_SPECTRA = r"G\d{3}[A-Z]?|PR\d{3}L|BLANK"
_HST = Observatory(
    marks={"TELESCOP": "HST|HUBBLE"},
    flux_per_pixel=False,
    icrs=True,
    detector=("DETECTOR", "CAMERA"),
    wheels=(("FILTNAM1", "FILTNAM2"), ("FILTER",), ("FILTER1", "FILTER2")),
    optics=r"POL\w+",
    not_an_image={"OBSTYPE": "SPECTROSCOPIC"}
    | dict.fromkeys(("FILTER", "FILTER1", "FILTER2"), _HST_SPECTRA),
    resampled={"NDRIZIM": r"[1-9]\d*"},
    sky_level="MDRIZSKY",
    read_number="SAMPNUM",
    read_time="SAMPTIME",
    flags={"SATURATED": 256},
    saturated=256,
    routine="SAMP|TIME|CTX",
)
_SPITZER = Observatory(
    marks={"TELESCOP": "SPITZER|SIRTF"},
    flux_per_pixel=False,
    icrs=True,
    channel=("INSTRUME", "CHNLNUM"),
    not_an_image={"INSTRUME": "IRSX?"},
    good_bits="~32520",
    flags={},
    ancillary={
        "_cbcd": {"_cbunc": "error", "_bimsk": "flags"},
        "_bcd": {"_bunc": "error", "_bimsk": "flags"},
    },
)
_OPEN_UNIVERSE = Observatory(
    format="FITS, OpenUniverse2024",
    marks={"TELESCOP": "ROMAN|WFIRST|", "SCA_NUM": r"\d\d?"},
    flux_per_pixel=True,
    unit="count",
    icrs=True,
    detector=("SCA_NUM",),
    sky_level="SKY_MEAN",
    roles={"ERR": "variance"},  # it holds the counts of the blank sky, which are their variance
    good_bits=ROMAN_GOOD_BITS,
)
_ROMAN = Observatory(
    marks={"TELESCOP": "ROMAN|WFIRST"},
    flux_per_pixel=False,
    icrs=True,
    detector=("DETECTOR", "DET_NAME", "SCA"),
    good_bits=ROMAN_GOOD_BITS,
    saturated=SATURATED,
)
#: The first that fits a header is used.
OBSERVATORIES = (_JWST, _HST, _SPITZER, _OPEN_UNIVERSE, _ROMAN, Observatory())

#: The words of an extension's name that say what it holds
ROLES = {
    "science": ("SCI", "SCIENCE", "IMAGE"),
    "error": ("ERR", "ERROR", "ERRORS", "RMS", "SIGMA", "STD", "UNCERT", "UNCERTAINTY"),
    "variance": ("VAR", "VARIANCE"),
    "inverse variance": ("IVAR", "INVVAR", "IVM"),
    "flags": ("DQ", "FLG", "FLAG", "FLAGS", "QUALITY"),
    "mask": ("MASK", "BPM"),
    "distortion": ("WCSDVARR", "D2IMARR"),
    # A weight may be an inverse variance, an exposure time or a flat field, so it is not used.
    "other": (
        "WHT",
        "WGT",
        "WEIGHT",
        "BKG",
        "BACKGROUND",
        "SKY",
        "MODEL",
        "PSF",
        "PSFIMAGE",
        "SEG",
    ),
}
#: What astropy's UTYPE says that an uncertainty is
UNCERTAINTY_TYPES = {
    "STDDEVUNCERTAINTY": "error",
    "VARIANCEUNCERTAINTY": "variance",
    "INVERSEVARIANCE": "inverse variance",
}
#: The planes that make a pixel bad in a mask that names its bits, as Rubin's do with MP_ cards
BAD_PLANES = ("BAD", "SAT", "CR", "INTRP", "NO_DATA")
#: The pattern of a wheel's position that leaves the beam free
CLEAR = r"CLEAR\w*|OPEN|EMPTY|NONE|N/A|"


def text_of(header: Mapping[str, Any], keyword: str) -> str:
    """Return a keyword's value as text in upper case, which is empty if there is none."""
    value = header.get(keyword)
    return str(value).strip().upper() if isinstance(value, str | int | float) else ""


def first_text(header: Mapping[str, Any], keywords: tuple[str, ...]) -> str | None:
    """Return the text of the first of some keywords that has one."""
    return next(filter(None, (text_of(header, keyword) for keyword in keywords)), None)


def matching(header: Mapping[str, Any], patterns: Mapping[str, str]) -> list[str]:
    """Return the keywords whose values match their patterns."""
    return [key for key in patterns if re.fullmatch(patterns[key], text_of(header, key))]


def observatory_of(header: Mapping[str, Any]) -> Observatory:
    """Return the conventions that a header follows."""
    return next(o for o in OBSERVATORIES if len(matching(header, o.marks)) == len(o.marks))
