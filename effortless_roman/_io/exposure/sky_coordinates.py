"""Finding the best WCS of a FITS image or of an NDData."""

from __future__ import annotations

import copy
import io
import re
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import asdf
import gwcs
import numpy as np
from asdf.exceptions import AsdfWarning
from astropy.coordinates import ICRS, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.wcsapi import HighLevelWCSWrapper, SlicedLowLevelWCS

from ..._model import ARCSEC_PER_RADIAN, InputError, SkyMap, ToSky, warn
from ..roman_file import asdf_settings, lookup
from .chips import Plane
from .observatories import matching, observatory_of

#: An error of the WCS, in pixels, that is not worth a warning
_NEGLIGIBLE = 0.01
#: The largest error that JWST's pipeline has allowed its SIP fits, for a header that gives none
_USUAL_SIP_ERROR = 0.25


def fits_wcs(
    hdus: fits.HDUList, holders: list[fits.Header], plane: Plane, name: str, wanted: str
) -> tuple[Any, str]:
    """Return an image's WCS, and whether it is the "header" one or a "gwcs".

    `holders` are the headers in which it is sought, the image's own first.

    JWST keeps its exact WCS in an ASDF extension, and a SIP polynomial fitted to it in the
    header. A program that cuts or aligns the image may bring only the header up to date, so the
    gwcs is taken where the two agree as well as the fit says that they should.
    """
    header = {**hdus[0].header, **holders[0]}
    try:
        fitted = _header_wcs(hdus, holders, plane, header)
    except (KeyError, ValueError, MemoryError) as error:  # wcslib raises the last for bad tables
        cause = " ".join(str(error).split())[-200:]
        raise InputError(f"{name}: its WCS is not valid ({cause}); correct the header") from error
    exact = _embedded_gwcs(hdus) if wanted != "header" else None
    if wanted == "gwcs" and exact is None:
        raise InputError(f"{name}: has no gwcs that can be read; leave wcs_source unset")
    if fitted is None and exact is None:
        raise InputError(f"{name}: its image has no celestial WCS; solve its astrometry first")
    if wanted == "gwcs" or fitted is None:
        return exact, "gwcs"
    stated = header.get("SIPMXERR")
    stated = stated if isinstance(stated, int | float) else None
    if exact is not None:
        apart = _largest_difference(fitted, exact, plane.shape)
        if apart <= 1.5 * (_USUAL_SIP_ERROR if stated is None else stated) + _NEGLIGIBLE:
            return exact, "gwcs"
        warn(
            f"{name}: its gwcs and the SIP WCS of its header differ by {apart:.2g} pixels, so the "
            "header's is used; set wcs_source to 'header' or 'gwcs' to say which is up to date"
        )
    elif wanted == "auto" and stated and stated > _NEGLIGIBLE:
        warn(
            f"{name}: its SIP WCS is wrong by up to {stated:.2g} pixel, and it has no gwcs that "
            "can be read; install stdatamodels if it has one, or set wcs_source to 'header'"
        )
    return fitted, "header"


def _header_wcs(
    hdus: fits.HDUList, holders: list[fits.Header], plane: Plane, merged: Mapping[str, Any]
) -> WCS | None:
    observatory = observatory_of(merged)
    axes = sorted(len(plane.stored_shape) - axis for axis in plane.axes)  # as FITS counts them
    for own in holders:
        header = own.copy()
        for keyword in ("RADESYS", "RADECSYS", "EQUINOX"):
            if keyword in merged and not {"RADESYS", "RADECSYS", "EQUINOX"} & set(own):
                header[keyword] = merged[keyword]
        if observatory.icrs and "RADESYS" not in header and "RADECSYS" not in header:
            header["RADESYS"] = "ICRS"
        # The alternative WCSs, A to Z, count only if the main one is not of the sky.
        for key in sorted(k[6:] or " " for k in header if re.fullmatch("CTYPE1[A-Z]?", k)):
            many = max(len(plane.stored_shape), header.get("WCSAXES", 0)) > 2 or "CTYPE3" in header
            wcs = WCS(header, hdus, key=key, naxis=axes if many else None)
            if wcs.naxis == 2 and wcs.has_celestial:
                if matching(merged, observatory.resampled) and "SIP" not in wcs.wcs.ctype[0]:
                    wcs.sip = None  # drizzling leaves the coefficients of the first input behind
                return wcs
    return None


def _embedded_gwcs(hdus: fits.HDUList) -> gwcs.WCS | None:
    if "ASDF" not in hdus:
        return None
    try:
        with asdf_settings() as config, warnings.catch_warnings():
            config.validate_on_read = False
            warnings.simplefilter("ignore", AsdfWarning)  # of the tags of packages not installed
            with asdf.open(io.BytesIO(hdus["ASDF"].data.tobytes()), lazy_tree=True) as file:
                wcs = copy.deepcopy(lookup(file.tree, "meta.wcs"))
        SkyMap(wcs, (1, 1)).vectors(0, 0)
    except Exception:  # a transform that is not known fails in many ways, and the header remains
        return None
    return wcs


def _largest_difference(first: Any, second: Any, shape: Any) -> float:
    """Return how far apart two WCSs put a pixel at most, in pixels."""
    x, y = np.meshgrid(np.linspace(0, shape[1] - 1, 9), np.linspace(0, shape[0] - 1, 9))
    a, b = SkyMap(first, shape), SkyMap(second, shape)
    apart = np.linalg.norm(a.vectors(x, y) - b.vectors(x, y), axis=-1).max()
    return float(apart * ARCSEC_PER_RADIAN / a.pixel_scale)


def nddata_wcs(wcs: Any, axes: list[int], name: str) -> tuple[Any, list[int]]:
    """Return an NDData's WCS as one that the core takes, and the (x, y) at which it was sliced.

    `axes` are those of the array that make the image.
    """
    wcs = getattr(wcs, "low_level_wcs", wcs)
    if wcs.pixel_n_dim > 2:
        kept = range(wcs.pixel_n_dim)
        wcs = SlicedLowLevelWCS(wcs, tuple(slice(None) if axis in axes else 0 for axis in kept))
    if isinstance(wcs, WCS | gwcs.WCS):
        return wcs, [0, 0]
    # astropy has no public way to ask where a WCS was sliced.
    slices = [part for part in vars(wcs).get("_slices_pixel", []) if isinstance(part, slice)]
    start = [part.start or 0 for part in slices] or [0, 0]
    if min(start) < 0:
        raise InputError(
            f"{name}: was sliced from a negative index, which astropy's WCS gets wrong; "
            "count from the start of the array"
        )
    if not isinstance(HighLevelWCSWrapper(wcs).pixel_to_world(0, 0), SkyCoord):
        raise InputError(f"{name}: its WCS does not map the image's two axes to the sky")
    frames = gwcs.Frame2D(name="detector"), gwcs.CelestialFrame(reference_frame=ICRS(), name="sky")
    return gwcs.WCS(ToSky(partial(_to_icrs, HighLevelWCSWrapper(wcs))), *frames), start


def _to_icrs(wcs: HighLevelWCSWrapper, x: Any, y: Any) -> tuple[Any, Any]:
    place = wcs.pixel_to_world(x, y).icrs
    return place.ra.deg, place.dec.deg
