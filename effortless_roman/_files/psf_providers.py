"""Turning stamps and their conventions into PSF providers that record what was assumed."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._values.bands import LETTER_NAMES, WFI_SIZE, band_name, detector_name
from .._values.choices import as_plain
from .._values.errors import InputError
from .._values.options import PSFOptions
from .._values.psf import PSFGrid, PSFProvider, PSFStamp
from . import galsim_psf
from .disk import array_checksum, file_checksum
from .psf_formats import RawPSF, legendre_terms

log = logging.getLogger(__name__)


class _Computed:
    """A provider whose samples are a function of position."""

    def __init__(
        self, samples: Callable[[float, float], NDArray], nodes: NDArray, model: PSFStamp
    ) -> None:
        self._samples, self._model = samples, model
        self.nodes = nodes, nodes
        self.provenance = model.provenance

    def at(self, x: float, y: float) -> PSFStamp:
        return dataclasses.replace(self._model, data=self._samples(x, y))


def build_provider(raw: RawPSF, options: PSFOptions, path: Path | None = None) -> PSFProvider:
    """Apply the options to the stamps from a file or from memory."""
    name = str(path or f"the PSF ({raw.format})")
    oversample = options.oversample or raw.oversample
    if oversample is None:
        raise InputError(
            f"{name}: nothing says that it is oversampled, and a PSF at the exposure's own pixel "
            "scale is aliased; make one oversampled 4 times, or set oversample if it is"
        )
    # Effective PSFs are per native pixel; all others are per sample.
    per_pixel = 0.5 <= raw.typical_sum / oversample**2 <= 1.05
    scale = options.stamp_scale or (1 / oversample**2 if per_pixel else 1.0)
    checksum = file_checksum(path) if path else array_checksum(raw.planes)
    conventions = _conventions(
        raw, options, oversample, scale, str(path) if path else None, checksum
    )
    planes = raw.planes * scale
    try:
        if raw.positions is not None:
            return _grid(planes, raw.positions, conventions)
        first = PSFStamp(planes[0], **conventions)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if not raw.legendre:
        return first
    nodes = np.linspace(0, WFI_SIZE - 1, math.isqrt(len(planes)) + 1)
    return _Computed(partial(_legendre_sum, planes), nodes, first)


def galsim_provider(detector: str | None, band: str | None, options: PSFOptions) -> PSFProvider:
    """Return GalSim's model for a detector and filter."""
    detectors = [f"WFI{number:02d}" for number in range(1, 19)]
    if detector not in detectors or band not in LETTER_NAMES:
        raise InputError(
            f"GalSim models WFI01 to WFI18 in {', '.join(LETTER_NAMES)}, not detector {detector} "
            f"in filter {band}; give a PSF file"
        )
    if options.oversample or options.stamp_scale or options.stamp_center or options.pixel_response:
        raise InputError("the conventions of GalSim's PSF are known and cannot be overridden")
    samples = partial(galsim_psf.model_stamp, detectors.index(detector) + 1, band)
    planes = samples(galsim_psf.NODES[1], galsim_psf.NODES[1])[None]
    raw = RawPSF(
        format=f"GalSim {version('galsim')} Roman model",
        planes=planes,
        detector=detector,
        band=band,
    )
    conventions = _conventions(
        raw, options, galsim_psf.OVERSAMPLE, 1.0, "galsim", array_checksum(planes)
    )
    return _Computed(samples, galsim_psf.NODES, PSFStamp(planes[0], **conventions))


def _legendre_sum(planes: NDArray[np.float64], x: float, y: float) -> NDArray[np.float64]:
    return np.tensordot(legendre_terms(math.isqrt(len(planes)) - 1, x, y), planes, 1)


def _conventions(
    raw: RawPSF,
    options: PSFOptions,
    oversample: float,
    scale: float,
    source: str | None,
    checksum: str,
) -> dict[str, Any]:
    """Return the keywords of a PSFStamp."""
    has_diffusion = raw.has_diffusion if options.has_diffusion is None else options.has_diffusion
    has_ipc = raw.has_ipc if options.has_ipc is None else options.has_ipc
    diffusion = options.diffusion_sigma if options.add_diffusion and not has_diffusion else 0.0
    ipc = np.reshape(options.ipc_kernel, (3, 3)) if options.add_ipc and not has_ipc else None
    assumed = {"stamp_scale": scale, "has_diffusion": has_diffusion, "has_ipc": has_ipc}
    if raw.plane_order:
        assumed["plane_order"] = raw.plane_order  # type: ignore[assignment]
    keywords = {
        "oversample": oversample,
        "center": options.stamp_center,
        "pixel_response": options.pixel_response or raw.pixel_response,
        "diffusion": diffusion,
        "ipc": ipc,
    }
    log.info("%s: taken as %s, with %s", source or "PSF", raw.format, assumed | keywords)
    lacking = {
        "charge diffusion": has_diffusion or diffusion,
        "inter-pixel capacitance": has_ipc or ipc is not None,
    }
    for effect in (effect for effect, present in lacking.items() if not present):
        log.info(
            "%s: has no %s; if the data have, the output is wider than the target",
            source or "PSF",
            effect,
        )
    provenance = {
        "source": source,
        "sha256": checksum,
        "format": raw.format,
        "detector": detector_name(raw.detector) if raw.detector else None,
        "band": band_name(raw.band) if raw.band else None,
        "options": as_plain(options),
        "conventions": assumed,
    }
    return keywords | {"provenance": provenance}


def _grid(
    planes: NDArray[np.float64], positions: NDArray[np.float64], conventions: dict[str, Any]
) -> PSFGrid:
    x, y = np.unique(positions[:, 0]), np.unique(positions[:, 1])
    if not len(planes) == len(positions) == len(np.unique(positions, axis=0)) == len(x) * len(y):
        raise InputError(f"its {len(planes)} planes do not lie on a rectangular grid of positions")
    ordered = planes[np.lexsort(positions.T)].reshape(len(y), len(x), *planes.shape[1:])
    return PSFGrid(ordered, x, y, **conventions)
