"""An addition to a PSF model, and the provider that applies it.

It is what a pixel shows of a star beyond the model, and has three parts. One is a pattern of rings
and spikes. One is a round halo, which falls as r⁻³ times a slowly varying height. The last scales
the halo that stands for the light outside the model's stamp. The sum is then brought to 1.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse

from ..._io.product import pack, unpack
from ..._model import (
    Floats,
    PSFProvider,
    PSFStamp,
    cached,
    middle_of,
    nodes_of,
    stamp_of,
    stamp_waves,
    widest_of,
    with_samples,
)
from ..stars import MIDDLE, STEPS, Image

#: The pattern's samples in each pixel
SAMPLES = 2
#: Cycles per pixel between which the pattern fades out. The reconstruction uses none above that.
_BAND = 0.65, 0.95
#: Pixels out to which one of its samples bears on a stamp
_KERNEL = 12
#: A stamp gets the pattern without the pixel's own blur, as far as that passes this share.
_LEAST_PASSED = 0.01
#: A record holds the change of the pattern over so many pixels of the detector.
_LEVER = 1000
#: The keys of a record that all the exposures of a pool share
_FIELDS = "pattern", "step", "radii", "heights", "outside", "slopes", "center"


@dataclass(frozen=True, eq=False)
class Variation:
    """The change of the pattern for each pixel along x and along y, from some place."""

    slopes: Image
    center: Floats

    @cached
    def _tables(self) -> Image:
        sampling = table_sampling(self.slopes.shape[1] // 2 // SAMPLES)
        return np.array([STEPS**2 * Wings(slope).samples(sampling) for slope in self.slopes])

    def at(self, x: float, y: float) -> Image:
        """Return what is to be added to the `Response.table` of a star at a pixel."""
        return np.tensordot(((x, y) - self.center).astype(np.float32), self._tables, 1)


def table_sampling(half: int) -> PSFStamp:
    """Return a stamp with the samples of a `Response.table`, and a rim for its interpolation."""
    unit, middle = PSFStamp(np.ones((1, 1)), STEPS, pixel_response="exact"), STEPS * (half + 2)
    return with_samples(unit, np.zeros((2 * middle + 1,) * 2, np.float32), (middle, middle))


@dataclass(frozen=True, eq=False)
class Wings:
    """A correction, as shares of a star's light in a pixel. Lengths are in pixels."""

    #: The star lies on the middle sample.
    pattern: Image = field(default_factory=lambda: np.zeros((1, 1), np.float32))
    #: The halo times r³ at some radii. It is 0 at the first, and stays as at the last.
    radii: Floats = field(default_factory=lambda: np.ones(1))
    heights: Floats = field(default_factory=lambda: np.zeros(1))
    #: The factor on the light outside the model's stamp
    outside: float = 1.0
    variation: Variation | None = None

    def __bool__(self) -> bool:
        return bool(self.pattern.any() or self.heights.any() or self.outside != 1 or self.variation)

    def to_record(self, step: float) -> dict[str, Any]:
        """Return plain values, with the pattern trimmed and in whole multiples of a step."""
        counts, middle = np.rint(self.pattern / step).astype(np.int32), len(self.pattern) // 2
        half = abs(np.argwhere(counts) - middle).max(initial=0)
        kept = slice(middle - half, middle + half + 1)
        variation: dict[str, Any] = {}
        if self.variation:
            slopes = np.rint(self.variation.slopes * _LEVER / step).astype(np.int32)
            variation = {"slopes": pack(slopes), "center": self.variation.center}
        return variation | {
            "pattern": pack(counts[kept, kept]),
            "step": step,
            "radii": self.radii.round(3),
            "heights": self.heights.round(6) + 0.0,
            "outside": round(self.outside, 4),
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Wings:
        """Return the correction in a record. Exposures that share it get the same object."""
        return _from_json(
            json.dumps({k: v for k, v in record.items() if k in _FIELDS}, default=list)
        )

    def halo(self, distances: Any) -> Any:
        """Return the round part at some distances from the star."""
        distances = np.maximum(distances, self.radii[0])
        return np.interp(np.log(distances), np.log(self.radii), self.heights) / distances**3

    def total(self, held: float) -> float:
        """Return all the light, for a model whose widest stamp holds some share of it."""
        radii = np.geomspace(self.radii[0], self.radii[-1], 400)
        inner = np.trapezoid(self.halo(radii) * radii**2, np.log(radii))
        halo = 2 * np.pi * (inner + self.heights[-1] / radii[-1])
        pattern = self.pattern.sum(dtype=float) / SAMPLES**2
        return float(held + self.outside * max(1 - held, 0) + halo + pattern)

    def samples(self, stamp: PSFStamp) -> Image:
        """Return the pattern and the halo as a stamp holds them, with its conventions."""
        axes = _axes(stamp)
        across, up = (
            _resampling(stamp, axis, offsets, len(self.pattern))
            for axis, offsets in enumerate(axes)
        )
        pattern = self.pattern if stamp.ipc is None else _without_ipc(self.pattern, stamp.ipc)
        # The halo is smooth, and a table of it is far quicker than a logarithm for each sample.
        squared = (axes[0] ** 2).astype(np.float32) + (axes[1][:, None] ** 2).astype(np.float32)
        table = self.halo(np.arange(16 * math.sqrt(squared.max()) + 2) / 16).astype(np.float32)
        halo = table[(16 * np.sqrt(squared) + 0.5).astype(np.int32)]
        return (up @ (across @ pattern.T).T + halo) / np.float32(stamp.oversample**2)


@lru_cache(maxsize=18)
def _from_json(text: str) -> Wings:
    record, variation = json.loads(text), None
    if "slopes" in record:
        slopes = (unpack(record["slopes"]) * (record["step"] / _LEVER)).astype(np.float32)
        variation = Variation(slopes, np.array(record["center"]))
    pattern = (unpack(record["pattern"]) * record["step"]).astype(np.float32)
    return Wings(
        pattern,
        np.array(record["radii"]),
        np.array(record["heights"]),
        record["outside"],
        variation,
    )


def _axes(stamp: PSFStamp) -> list[Floats]:
    """Return the offsets in pixels of a stamp's samples from the star, along x and along y."""
    sides = zip(stamp.center, stamp.data.shape[::-1], strict=True)
    return [(np.arange(size) - center) / stamp.oversample for center, size in sides]


def _resampling(stamp: PSFStamp, axis: int, offsets: Floats, count: int) -> Any:
    """Return the sparse matrix that takes the pattern's samples along an axis to a stamp's."""
    k, lags = (np.arange(100) + 0.5) / 100, np.arange(-64 * _KERNEL, 64 * _KERNEL + 1) / 64
    passed = abs(stamp_waves(stamp, k, axis)[0])
    gain = np.cos(np.pi / 2 * np.clip((k - _BAND[0]) / np.ptp(_BAND), 0, 1)) ** 2
    gain *= passed / (passed**2 + _LEAST_PASSED**2)
    kernel = np.cos(2 * np.pi * np.outer(lags, k)) @ gain
    kernel *= np.clip(2 - 2 * abs(lags) / _KERNEL, 0, 1)
    kernel *= 64 / SAMPLES / kernel.sum()
    near = np.arange(-SAMPLES * _KERNEL, SAMPLES * _KERNEL + 1)
    columns = np.rint(SAMPLES * offsets).astype(int)[:, None] + near
    values = np.interp(offsets[:, None] - columns / SAMPLES, lags, kernel).astype(np.float32)
    rows, taps = np.nonzero(abs(columns) <= count // 2)
    places = rows, columns[rows, taps] + count // 2
    return scipy.sparse.csr_array((values[rows, taps], places), (len(offsets), count))


def _without_ipc(pattern: Image, ipc: Floats) -> Image:
    size = scipy.fft.next_fast_len(len(pattern) + 4 * SAMPLES, real=True)
    up, across = (
        np.exp(-2j * np.pi * SAMPLES * np.outer(k, np.arange(-1, 2)))
        for k in (scipy.fft.fftfreq(size), scipy.fft.rfftfreq(size))
    )
    spectrum = scipy.fft.rfft2(pattern, (size, size)) / (up @ ipc @ across.T).astype(np.complex64)
    return scipy.fft.irfft2(spectrum, (size, size))[: len(pattern), : len(pattern)]


def beyond_stamp(across: Floats, up: Floats, radius: float) -> Image:
    """Return the halo of unit light outside a square stamp, at some offsets along each axis."""
    across, up = across.astype(np.float32), up[:, None].astype(np.float32)
    squared = np.maximum(across**2 + up**2, np.float32(radius**2))
    # The integral of r⁻³ outside a square of half side a is 4√2 / a.
    height = np.float32(radius / (4 * math.sqrt(2)))
    return ((abs(across) > radius) | (abs(up) > radius)) * height / (squared * np.sqrt(squared))


class WingedPSF:
    """The provider of a PSF model with a correction to its wings."""

    def __init__(self, model: PSFProvider, wings: Wings, total: float) -> None:
        self._model, self._wings, self._total = model, wings, total
        known = getattr(model, "provenance", {})
        self.provenance = {key: known.get(key) for key in ("detector", "band")}
        self.nodes = nodes_of(model)
        #: For `ResponseCache`, which takes the wide stamp at one place only
        self.wing_variation = wings.variation

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y), at least as far as it is divided."""
        return _kept_stamp(self, x, y)

    def _stamp(self, x: float, y: float) -> PSFStamp:
        stamp = stamp_of(self._model, "the PSF model", x, y)
        if stamp.radius < MIDDLE - 1:
            stamp = middle_of(self._extended(widest_of(self._model, x, y), MIDDLE), MIDDLE)
        return self._corrected(stamp)

    def wide_at(self, x: float, y: float) -> PSFStamp:
        """Return a stamp that holds all of the model, and all that was measured."""
        reach = max(MIDDLE, len(self._wings.pattern) / 2 / SAMPLES, self._wings.radii[-1])
        return self._corrected(self._extended(widest_of(self._model, x, y), reach))

    def _extended(self, stamp: PSFStamp, radius: float) -> PSFStamp:
        """Return the model's widest stamp with the halo that it lacks, out to some pixels."""
        if (margin := math.ceil((radius - stamp.radius) * stamp.oversample)) <= 0:
            return stamp
        wider = with_samples(stamp, np.pad(stamp.data, margin), np.add(stamp.center, margin))
        share = self._wings.outside * max(1 - stamp.data.sum(), 0) / stamp.oversample**2
        across, up = _axes(wider)
        return with_samples(wider, wider.data + share * beyond_stamp(across, up, stamp.radius))

    def _corrected(self, stamp: PSFStamp) -> PSFStamp:
        added = _kept_samples(self._wings, _Sampling.of(stamp))
        return with_samples(stamp, (stamp.data + added) / self._total)


@lru_cache(maxsize=128)  # A mosaic's neighbouring blocks ask for the same places.
def _kept_stamp(psf: WingedPSF, x: float, y: float) -> PSFStamp:
    return psf._stamp(x, y)


@dataclass(frozen=True)
class _Sampling:
    """A stamp as a key, which is equal for all that have its size and conventions."""

    conventions: tuple[Any, ...]
    stamp: PSFStamp = field(compare=False)

    @classmethod
    def of(cls, stamp: PSFStamp) -> _Sampling:
        blurs = stamp.pixel_response, stamp.diffusion, str(stamp.ipc)
        return cls((stamp.data.shape, stamp.center, stamp.oversample, *blurs), stamp)


@lru_cache(maxsize=8)
def _kept_samples(wings: Wings, sampling: _Sampling) -> Image:
    return wings.samples(sampling.stamp)
