"""A rectangle of an exposure's pixels, and the places that it can be read from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from .boxes import Box


@dataclass
class Pixels:
    """A rectangle of an exposure, in fresh native-endian arrays that the receiver may change.

    `variances` are independent parts that add up to the whole. `typical_variance` describes
    the whole exposure and not this rectangle, so that every output gives it the same weight.
    """

    data: NDArray[np.float32]
    mask: NDArray[np.bool_]
    variances: dict[str, NDArray[np.float32]] = field(default_factory=dict)
    typical_variance: float | None = None
    #: Where the file says that a pixel saturated, even if only in its last reads and not masked
    saturated: NDArray[np.bool_] | None = None


@runtime_checkable
class PixelSource(Protocol):
    """Where an exposure's pixels are kept until a part of them is needed."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def variance_names(self) -> tuple[str, ...]: ...

    def read(self, box: Box) -> Pixels: ...


def sample_box(shape: tuple[int, ...]) -> Box:
    """Return slices that take some 200 x 200 pixels spread over a whole image."""
    return slice(None, None, max(1, shape[0] // 200)), slice(None, None, max(1, shape[1] // 200))


def typical_variance(sample: NDArray[Any]) -> float | None:
    """Return the median of the finite, positive values, or None if there are none."""
    usable = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.median(usable.astype(float))) if usable.size else None


class ArrayPixels:
    """Pixels held in the caller's arrays, which are neither copied whole nor changed."""

    def __init__(self, data: Any, mask: Any, variances: dict[str, Any]) -> None:
        self._data, self._mask, self._variances = data, mask, variances
        self.saturated: NDArray[np.bool_] | None = None
        self.shape = data.shape
        self.variance_names = tuple(variances)

    def read(self, box: Box) -> Pixels:
        data = as_float32(self._data[box])
        mask = np.zeros(data.shape, bool)
        if self._mask is not None:
            mask |= np.asarray(self._mask[box]).astype(bool, copy=False)
        variances = {name: as_float32(part[box]) for name, part in self._variances.items()}
        typical = None
        if variances:
            every = sample_box(self.shape)
            names = ["var_rnoise"] if "var_rnoise" in variances else list(variances)
            typical = typical_variance(
                np.sum([as_float32(self._variances[name][every]) for name in names], axis=0)
            )
        saturated = None if self.saturated is None else self.saturated[box].copy()
        return Pixels(data, mask, variances, typical, saturated)


def as_float32(array: Any) -> NDArray[np.float32]:
    """Return a fresh C-ordered float32 copy, with NaN where a masked array is masked."""
    with np.errstate(over="ignore"):
        result = np.array(array, dtype=np.float32, order="C")
    if hasattr(array, "mask"):
        result[np.broadcast_to(array.mask, result.shape)] = np.nan
    return result


@dataclass(frozen=True)
class WrappedPixels:
    """The base of the sources that read another one."""

    source: PixelSource

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def variance_names(self) -> tuple[str, ...]:
        return self.source.variance_names


def without_variances(source: Any) -> Any:
    """Return a source of the same data and mask, which leaves out variances that cost time."""
    if isinstance(source, WrappedPixels):
        return replace(source, source=without_variances(source.source))
    return source.without_variances() if hasattr(source, "without_variances") else source


def sampled_in(source: Any, box: Box) -> Any:
    """Return the same source, with its typical variance from a box so that no more is read."""
    if isinstance(source, WrappedPixels):
        return replace(source, source=sampled_in(source.source, box))
    return replace(source, sampled=box) if hasattr(source, "sampled") else source


@dataclass(frozen=True)
class EditedPixels(WrappedPixels):
    """Another source's pixels, which `edit` changes in place as each rectangle is read."""

    edit: Callable[[Box, Pixels], None]

    def read(self, box: Box) -> Pixels:
        pixels = self.source.read(box)
        self.edit(box, pixels)
        return pixels
