"""Turning stamps and their conventions into PSF providers that record what was assumed."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import (
    LETTER_NAMES,
    WFI_SIZE,
    InputError,
    PSFGrid,
    PSFProvider,
    PSFStamp,
    band_name,
    detector_name,
    naming,
    warn,
)
from ..._model.options import PSFOptions, as_plain
from ..disk import File, array_checksum, file_checksum
from .galsim_psf import MIDDLE, OVERSAMPLE, GalSimModel
from .openuniverse import legendre_sum
from .raw import RawPSF, inspected, warn_if_off_center, warn_of_lost_light
from .seal import seal

_DETECTORS = [f"WFI{number:02d}" for number in range(1, 19)]
#: Pixels at the rim of a small stamp over which it gives way to the wings of a large one
_BLEND = 4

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


class WithWings:
    """A provider that also has ``wide_at``, for subtracting bright stars.

    `wings` returns a large stamp with the same sampling and conventions, and is called only when
    it is needed. One such stamp serves the whole detector.
    """

    def __init__(self, core: Any, wings: Callable[[], NDArray[Any]]) -> None:
        self._core, self._wings = core, wings
        self.nodes, self.provenance = core.nodes, core.provenance

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        return self._core.at(x, y)

    def wide_at(self, x: float, y: float) -> PSFStamp:
        """Return the largest stamp at hand, whose middle is that of `at`."""
        core = self.at(x, y)
        data = np.array(self._wings(), float)
        margins = np.subtract(data.shape, core.data.shape) // 2
        middle = data[tuple(map(slice, margins, margins + core.data.shape))]
        if not (np.isfinite(data.sum()) and middle.sum() > 0):  # a placeholder
            return core
        data *= core.data.sum() / middle.sum()
        share = np.outer(*(_fade(size, _BLEND * core.oversample) for size in middle.shape))
        middle += share * (core.data - middle)
        return dataclasses.replace(core, data=data, center=core.center + margins[::-1])


def with_color(psf: Any, slope: float | None, derivative: Any = None) -> Any:
    """Tell a new provider the slope for which it holds, and any function for its derivative."""
    psf.slope, psf.slope_derivative = slope, derivative
    return psf


def _fade(size: int, width: float) -> NDArray[np.float64]:
    """Return ones that fall smoothly to zero over some samples at each end."""
    inward = size / 2 - abs(np.arange(size) - (size - 1) / 2)
    return np.sin(np.pi / 2 * np.minimum(inward / width, 1)) ** 2


def build_provider(raw: RawPSF, options: PSFOptions, path: File | None = None) -> PSFProvider:
    """Apply the options to the stamps from a file or from memory."""
    name = str(path or f"the PSF ({raw.format})")
    oversample = options.oversample or raw.oversample
    if oversample is None:
        raise InputError(
            f"{name}: nothing says that it is oversampled, and a PSF at the exposure's own pixel "
            "scale is aliased; make one oversampled 4 times, or set oversample if it is"
        )
    if raw.bare:
        raw = inspected(raw, oversample, options, name)
    if options.stamp_center is None:
        warn_if_off_center(raw, oversample, name)
    scale = options.stamp_scale or raw.stamp_scale(oversample)
    if options.stamp_scale is None:
        warn_of_lost_light(raw, scale, name)
    checksum = file_checksum(path) if path else array_checksum(raw.planes)
    conventions = _conventions(
        raw, options, oversample, scale, str(path) if path else None, checksum
    )
    planes = raw.planes * scale
    with naming(name):
        if raw.positions is not None:
            grid = _grid(planes, raw.positions, conventions)
            psf = WithWings(grid, raw.wings) if raw.wings else grid
            if raw.derivatives is None:
                return seal(with_color(psf, raw.slope))
            redder = _grid(planes + scale * raw.derivatives, raw.positions, conventions)
            return seal(with_color(psf, raw.slope, partial(_difference, redder, grid)))
        first = PSFStamp(planes[0], **conventions)
    if not raw.legendre:
        return seal(first)
    nodes = np.linspace(0, WFI_SIZE - 1, math.isqrt(len(planes)) + 1)
    return seal(_Computed(partial(legendre_sum, planes), nodes, first))


def _difference(one: PSFGrid, other: PSFGrid, x: float, y: float) -> NDArray[np.float64]:
    return one.at(x, y).data - other.at(x, y).data


def has_galsim_model(detector: str | None, band: str | None) -> bool:
    """Tell whether these are a detector and an imaging filter of the WFI."""
    return detector in _DETECTORS and band in LETTER_NAMES


def galsim_provider(detector: str | None, band: str | None, options: PSFOptions) -> PSFProvider:
    """Return GalSim's model for a detector and filter."""
    if not (detector and band and has_galsim_model(detector, band)):
        raise InputError(
            f"GalSim models WFI01 to WFI18 in {', '.join(LETTER_NAMES)}, not detector {detector} "
            f"in filter {band}; give a PSF file"
        )
    if options.oversample or options.stamp_scale or options.stamp_center or options.pixel_response:
        raise InputError("the conventions of GalSim's PSF are known and cannot be overridden")
    model = GalSimModel(_DETECTORS.index(detector) + 1, band, options.galsim_frame or "level2")
    planes = model.samples(MIDDLE, MIDDLE)[None]
    raw = RawPSF(
        format=f"GalSim {version('galsim')} Roman model",
        planes=planes,
        jitter=(0.0, 0.0, 0.0),
        detector=detector,
        band=band,
    )
    conventions = _conventions(raw, options, OVERSAMPLE, 1.0, "galsim", array_checksum(planes))
    core = _Computed(model.samples, model.nodes, PSFStamp(planes[0], **conventions))
    return seal(with_color(WithWings(core, model.wings), 0.0, model.derivative), MIDDLE, MIDDLE)


def _conventions(
    raw: RawPSF,
    options: PSFOptions,
    oversample: float,
    scale: float,
    source: str | None,
    checksum: str,
) -> dict[str, Any]:
    """Return the keywords of a PSFStamp."""
    name = source or f"the PSF ({raw.format})"
    has_diffusion, has_ipc = (_has(effect, raw, options, name) for effect in ("diffusion", "ipc"))
    diffusion = options.diffusion_sigma if options.add_diffusion and not has_diffusion else 0.0
    ipc = None
    if options.add_ipc and not has_ipc:
        own = raw.ipc_kernel is not None and options.ipc_kernel == PSFOptions.ipc_kernel
        ipc = raw.ipc_kernel if own else np.reshape(options.ipc_kernel, (3, 3))
    assumed = {"stamp_scale": scale, "has_diffusion": has_diffusion, "has_ipc": has_ipc}
    assumed |= {key: own for key in ("plane_order", "jitter") if (own := getattr(raw, key))}
    keywords = {
        "oversample": oversample,
        "center": options.stamp_center,
        "pixel_response": options.pixel_response or raw.pixel_response,
        "diffusion": diffusion,
        "ipc": ipc,
    }
    log.info("%s: taken as %s, with %s", name, raw.format, assumed | keywords)
    lacking = {
        "charge diffusion": has_diffusion or diffusion,
        "inter-pixel capacitance": has_ipc or ipc is not None,
    }
    for effect in (effect for effect, present in lacking.items() if not present):
        log.info("%s: has no %s; if the data have, the output is too wide", name, effect)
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


def _has(effect: str, raw: RawPSF, options: PSFOptions, name: str) -> bool:
    """Tell whether a PSF has "diffusion" or "ipc", and warn before adding one that it may have."""
    stated, known = getattr(options, f"has_{effect}"), getattr(raw, f"has_{effect}")
    if stated is None and known is None and getattr(options, f"add_{effect}"):
        warn(
            f"{name}: is an effective PSF, and one that was measured from stars already has what "
            f"add_{effect} adds; set has_{effect} to say whether this one does"
        )
    return bool(known if stated is None else stated)


def _grid(
    planes: NDArray[np.float64], positions: NDArray[np.float64], conventions: dict[str, Any]
) -> PSFGrid:
    x, y = np.unique(positions[:, 0]), np.unique(positions[:, 1])
    if not len(planes) == len(positions) == len(np.unique(positions, axis=0)) == len(x) * len(y):
        raise InputError(f"its {len(planes)} planes do not lie on a rectangular grid of positions")
    ordered = planes[np.lexsort(positions.T)].reshape(len(y), len(x), *planes.shape[1:])
    return PSFGrid(ordered, x, y, **conventions)
