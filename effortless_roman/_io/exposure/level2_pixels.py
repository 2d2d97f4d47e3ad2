"""The pixels of a Roman Level-2 exposure, in MJy/sr and with their variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.kernels import jit
from ..._model import (
    FOREIGN,
    Box,
    Pixels,
    box_shape,
    cached,
    sample_box,
    split,
    typical_variance,
    within,
)
from ..asdf_rows import ArrayLocation, ImageRows, find_images
from ..disk import File, on_disk, reading
from ..roman_file import open_roman_tree
from .quality import SATURATED, flagged

NOISE = ("err", "var_poisson", "var_rnoise", "var_flat", "var_dark")
ARRAYS = ("data", "dq", *NOISE)
#: Yields a model, or a mapping of its arrays
Opener = Callable[[], AbstractContextManager[Any]]
#: Pixels that are worked on together. With fewer, threads would keep waiting for the interpreter.
_STRIP = 1 << 18
#: Every float16 as a float32, by its bits
_HALVES = np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)


@jit
def _look_up(bits: Any, table: Any, out: Any) -> None:
    for row in range(bits.shape[0]):
        for column in range(bits.shape[1]):
            out[row, column] = table[bits[row, column]]


def _widened(array: Any) -> NDArray[np.float32]:
    """Return a fresh float32 copy. NumPy's own cast of float16 is several times slower."""
    out = np.empty(array.shape, np.float32)
    if array.dtype == np.float16 and out.size > _STRIP // 16:
        bits = np.ascontiguousarray(array).view(np.uint16)
        bits.flags.writeable = False  # so that one compiled version serves
        _look_up(bits, _HALVES, out)
    else:
        out[...] = array
    return out


@dataclass(frozen=True)
class FileArrays:
    """Opens the arrays of a Level-2 file. Where they lie in it is worked out once."""

    path: File
    names: tuple[str, ...]
    #: The key that holds the arrays, or None if they are at the top of the file
    top: str | None = "roman"

    @cached
    def _images(self) -> dict[str, ArrayLocation] | None:
        with on_disk(self.path) as copy, copy.open("rb") as stream:
            return find_images(stream, self.top, self.names)

    @contextmanager
    def __call__(self) -> Iterator[Mapping[str, Any]]:
        with reading(self.path, "a Level-2 exposure"), on_disk(self.path) as copy:
            if self._images is None:
                with open_roman_tree(self.path, "WfiImage") as tree:
                    yield _arrays_of(tree[self.top] if self.top else tree, self.names)
            else:
                with copy.open("rb") as stream:
                    yield {name: ImageRows(stream, image) for name, image in self._images.items()}


@dataclass(frozen=True)
class ModelArrays:
    """Opens the arrays of a model, which may belong to a library or still be in its file."""

    opener: Opener
    names: tuple[str, ...]

    @contextmanager
    def __call__(self) -> Iterator[Mapping[str, Any]]:
        with FOREIGN, self.opener() as model:
            arrays = _arrays_of(model, self.names)
        yield arrays


def _arrays_of(model: Any, names: tuple[str, ...]) -> dict[str, Any]:
    arrays = {name: np.asarray(model[name]) for name in names if name in model}
    if "data" in arrays and hasattr(model["data"], "mask"):
        arrays["data"] = np.where(model["data"].mask, np.nan, arrays["data"])
    return arrays


@dataclass(frozen=True)
class Level2Pixels:
    """The pixels of a file or a model, in MJy/sr with the background taken off."""

    arrays: Opener
    shape: tuple[int, int]
    variance_names: tuple[str, ...]
    factor: float
    background: float
    bits: int
    #: The factor that takes `dumo` to the unit of the data, or 0 if it is not to be added
    dumo: float = 0.0
    #: The pixels that give the typical variance, if not a sample of them all
    sampled: Box | None = None

    def read(self, box: Box) -> Pixels:
        """Return a rectangle."""
        shape = box_shape(box)
        variances = {name: np.empty(shape, np.float32) for name in self.variance_names}
        pixels = Pixels(np.empty(shape, np.float32), np.zeros(shape, bool), variances)
        width, typical = max(1, shape[1]), self._typical_variance
        with self.arrays() as arrays, np.errstate(over="ignore", invalid="ignore"):
            if "dq" in arrays and shape == self.shape:  # only a search for stars needs it
                pixels.saturated = np.empty(shape, bool)
            for strip in split(box, (max(1, _STRIP // width), width)):
                place = within(strip, box)
                data = pixels.data[place]
                data[...] = arrays["data"][strip]
                if self.dumo:
                    data += self.dumo * _widened(arrays["dumo"][strip])
                data -= self.background
                data *= self.factor
                if "dq" in arrays:
                    flags = arrays["dq"][strip]
                    pixels.mask[place] = flagged(flags, self.bits)
                    if pixels.saturated is not None:
                        pixels.saturated[place] = flagged(flags, SATURATED)
                for name, part in self._variances(arrays, strip).items():
                    np.multiply(part, self.factor**2, out=variances[name][place])
                if "dq" in arrays and typical and not variances["var_poisson"][place].all():
                    # romanisim gives 0 ± 0 for a pixel that is full from its first read.
                    unread = ~np.any([part[place] for part in variances.values()], axis=0)
                    pixels.mask[place] |= unread & flagged(flags, SATURATED)
        pixels.typical_variance = typical
        return pixels

    def without_variances(self) -> Level2Pixels:
        """Return the same data and mask, which take half as long to read."""
        return replace(self, variance_names=())

    @cached
    def _typical_variance(self) -> float | None:
        if not self.variance_names:
            return None
        with self.arrays() as arrays, np.errstate(over="ignore", invalid="ignore"):
            sample = self._variances(arrays, self.sampled or sample_box(self.shape))
            read, poisson = (sample[k] * self.factor**2 for k in ("var_rnoise", "var_poisson"))
        # Without read noise to go by, as in noise-free simulations, the whole variance serves.
        return typical_variance(read) or typical_variance(poisson)

    def _variances(self, arrays: Mapping[str, Any], box: Box) -> dict[str, NDArray[np.float32]]:
        """Return the parts of the variance in the file's own unit."""
        if not self.variance_names:
            return {}
        # The cast comes first: squares of float16 errors overflow above 255 and vanish near 1e-4.
        parts = {name: _widened(arrays[name][box]) for name in NOISE if name in arrays}
        zeros = np.zeros_like(next(iter(parts.values())))
        poisson = parts.get("var_poisson", zeros)
        if "err" in parts:
            rest = np.square(parts["err"], out=parts["err"])
            for name in ("var_flat", "var_dark", "var_rnoise"):
                if name in parts:
                    rest -= parts[name]
            np.maximum(rest, zeros, out=rest)
            if "var_rnoise" in parts:  # a float16 var_poisson is infinite above 65504
                poisson = np.where(np.isfinite(poisson), poisson, rest)
            else:
                poisson = np.minimum(poisson, rest)
                parts["var_rnoise"] = np.subtract(rest, poisson, out=rest)
        parts["var_poisson"] = np.maximum(poisson, zeros)
        return {name: parts.get(name, zeros) for name in self.variance_names}
