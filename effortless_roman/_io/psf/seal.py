"""Telling a PSF that is still as it was read from one that only carries its provenance.

``dataclasses.replace`` on a stamp, for one, keeps the provenance whatever it changes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._model import PSFProvider, stamp_of

#: Frequencies in cycles per pixel at which a stamp, with all its conventions, is compared
_PROBES = np.array([0.0, 0.13, -0.31, 0.57])


def _fingerprint(psf: PSFProvider, x: float, y: float) -> list[float]:
    return stamp_of(psf, "the PSF", x, y).transfer(_PROBES, _PROBES).view(float).ravel().tolist()


def seal(psf: Any, x: float = 0.0, y: float = 0.0) -> PSFProvider:
    """Note in the provenance of a PSF that was just read what it is like at one pixel."""
    psf.provenance["seal"] = x, y, _fingerprint(psf, x, y)
    return psf


def trusted_provenance(psf: PSFProvider) -> dict[str, Any]:
    """Return a PSF's provenance, without its source if it has been changed since it was read."""
    record = dict(getattr(psf, "provenance", {}))
    if "seal" in record:
        x, y, then = record.pop("seal")
        if abs(np.subtract(_fingerprint(psf, x, y), then)).max() > 1e-7:
            return {key: record.get(key) for key in ("detector", "band")}
    return record
