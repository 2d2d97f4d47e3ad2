"""Giving the errors in romancal's catalogues the noise that neighbouring pixels share."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._model import FWHM_PER_SIGMA, Floats
from .measurement_noise import Detection, MeasuredImage

_BAND = r"(?P<suffix>_(?P<band>f\d{3})(?P<matched>m)?|)"
_FLUX = re.compile(rf"(?P<forced>forced_|)(?P<kind>[a-z\d_]+?){_BAND}_flux_err")
_PLACE = re.compile(
    rf"(?P<forced>forced_|)(x|y|ra|dec)_(?P<kind>psf|centroid|centroid_win){_BAND}_err"
)
#: The radii in pixels at which a variance is worked out. Beyond the last, its ratio hardly changes.
_RADII = np.geomspace(0.7, 40, 16)


def correct_errors(
    catalog: Any, images: Mapping[str, MeasuredImage], detection: Detection
) -> list[str]:
    """Multiply a catalogue's errors in place, and return the columns of errors that are unknown.

    `images` are by filter, in lower case.
    """
    given = {c.info.name: np.array(c, float) for c in catalog.itercols() if c.dtype.kind == "f"}
    columns, unknown = _ErrorColumns(given, images, detection), []
    with np.errstate(all="ignore"):
        for name in (name for name in given if name.endswith("_err") and "abmag" not in name):
            if (ratio := columns.variance_ratio(name)) is None:
                unknown.append(name)
            else:
                np.asarray(catalog[name])[...] *= np.nan_to_num(np.sqrt(ratio), nan=1.0)
        for name in (name for name in given if name.endswith("_abmag_err")):
            flux = name.replace("_abmag_err", "_flux")
            errors = 2.5 * np.log10(1 + np.array(catalog[f"{flux}_err"]) / given[flux])
            np.asarray(catalog[name])[...] = np.where(np.isfinite(given[name]), errors, given[name])
    return unknown


@dataclass(frozen=True)
class _ErrorColumns:
    """A catalogue's columns as romancal made them, and what they were measured on."""

    given: Mapping[str, Floats]
    images: Mapping[str, MeasuredImage]
    detection: Detection

    def variance_ratio(self, name: str) -> Any:
        """Return the true variance of a column of errors over its own, or None if it is unknown."""
        parts, reference = _FLUX.fullmatch(name) or _PLACE.fullmatch(name), self.detection.reference
        image = parts and self.images.get(parts["band"] or reference or min(self.images))
        if not (parts and image):
            return None
        if (kind := parts["kind"]).startswith("centroid"):
            return self._of_centroid(kind, image)
        if parts["matched"] and (redder := self.images.get(reference or "")):
            image = replace(image, blur=math.sqrt(max(redder.sigma**2 - image.sigma**2, 0)))
        sky, photons = self._noise(parts, image)
        if circle := re.fullmatch(r"aper(\d+)", kind):
            return _ratio(image.circle(int(circle[1]) / 10 / image.scale), photons)
        if kind == "psf":
            return _ratio(image.fit(of_place=parts.re is _PLACE), photons)
        if kind == "aper_bkg":
            return _ratio(image.ring_median(), 0)
        if kind not in ("segment", "kron", "kron_nomask"):
            return None
        # The size of these apertures is not listed, but their variance grows with their area.
        radii = np.sqrt(np.fmax(self.given[name] ** 2 / sky - photons, 1) / np.pi)
        if kind == "segment" and not parts["forced"]:
            return _by_size(
                partial(image.segment, self.detection, 1 / len(self.images)), radii, photons
            )
        return _by_size(image.circle, radii, photons)

    def _noise(self, parts: re.Match[str], image: MeasuredImage) -> tuple[Any, Any]:
        """Return the variance of a pixel of sky at each source, and the source's own over that."""
        names = (f"{parts['forced']}aper0{n}{parts['suffix']}_flux_err" for n in (4, 8))
        inner, outer = (self.given.get(name, np.nan) ** 2 for name in names)
        small, large = (np.pi * (radius / image.scale) ** 2 for radius in (0.4, 0.8))
        # A neighbour's segment may take a part of the ring between the two circles.
        sky = np.clip((outer - inner) / (large - small), 1e-3 * inner / small, inner / small)
        return sky, np.nan_to_num(inner / sky - small)

    def _of_centroid(self, kind: str, image: MeasuredImage) -> Any:
        gain, blur, size = 1.0, 0.0, "segment_area" if kind == "centroid" else "fluxfrac_radius_50"
        if reference := self.detection.reference:
            # It measures the smoothed image, over the error that white read noise would have.
            over_read = np.mean([each.over_read for each in self.images.values()])
            blur = self.detection.kernel
            gain = 4 * np.pi * blur**2 * float(over_read)
        names = size, f"forced_{size}", f"{size}_{reference}"
        if (
            sizes := next((self.given[name] for name in names if name in self.given), None)
        ) is None:
            return None
        if kind == "centroid":
            radii = np.sqrt(sizes / np.pi) / image.scale
            return gain * _by_size(partial(image.centroid, self.detection), radii, 0)
        radii = np.hypot(sizes / image.scale, blur * FWHM_PER_SIGMA / 2)
        return gain * _by_size(replace(image, blur=blur).window, radii, 0)


def _ratio(variances: Any, photons: Any) -> Any:
    (sky, own), (assumed_sky, assumed_own) = variances
    return (sky + photons * own) / (assumed_sky + photons * assumed_own)


def _by_size(variances: Callable[[float], Floats], radii: Any, photons: Any) -> Any:
    """Return the ratio for each source's radius. One that is unknown counts as a star's."""
    table = np.log(np.maximum([variances(radius).ravel() for radius in _RADII], 1e-30))
    at = np.log(np.where(radii > 0, radii, 3.0))
    terms = np.exp([np.interp(at, np.log(_RADII), column) for column in table.T])
    return _ratio(terms.reshape(2, 2, -1), photons)
