"""Layers that the lensing survey keeps in files beside its Level-2 exposures."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import Exposure, InputError, as_float32
from ..._model.options import LayerOptions
from ..disk import File, existing_file, file_checksum
from ..fits_file import open_fits
from ..roman_file import open_asdf

_NOISE, _TRUTH = "a file of noise realisations", "a truth image"
#: The survey's name for a Level-2 file: its filter, observation and detector
_LEVEL2_NAME = re.compile(r"sim_L2_(\w+_\d+_(\d+))\.asdf")


@dataclass
class StoredImage:
    """An image in a file, which is read where it is sliced, and put in its exposure's unit."""

    path: File
    shape: tuple[int, int]
    read: Callable[[Any], NDArray[np.float32]]
    factor: float
    recipe: dict[str, Any] | None = None

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        return self.read(index) * np.float32(self.factor)

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)

    def checksum(self) -> str:
        """Return the file's SHA-256."""
        return file_checksum(self.path)


def stored_noise(exposure: Exposure, label: str) -> StoredImage | None:
    """Return the noise realisation of some label, if romanimpreprocess has stored one."""
    source = exposure.meta.get("path")
    path = source and source.parent / f"{Path(source.name).stem}_noise.asdf"
    if not path or not path.is_file():
        return None
    path = existing_file(path)
    with open_asdf(path, _NOISE) as file:
        labels, shape = list(file["config"]["NOISE"]["LAYER"]), tuple(file["noise"].shape)
    if label not in labels:
        return None
    if shape != (len(labels), *exposure.shape):
        raise InputError(
            f"{path}: its noise has shape {shape}, but it lists {len(labels)} layers and "
            f"{exposure.name} has shape {exposure.shape}"
        )
    read = partial(_read_noise, path, labels.index(label))
    return StoredImage(path, exposure.shape, read, _factor(exposure))


def _read_noise(path: File, plane: int, index: Any) -> NDArray[np.float32]:
    with open_asdf(path, _NOISE) as file:
        return as_float32(file["noise"][plane][index])


def truth_file(source: File) -> tuple[File, int]:
    """Return the file with a simulated exposure's noise-free image, and its detector's number."""
    if not (name := _LEVEL2_NAME.fullmatch(source.name)):
        raise InputError(
            f"{source}: the layer 'truth' cannot be made, since only exposures that are named "
            "like sim_L2_H158_123_4.asdf have a truth image; leave the layer out"
        )
    path = source.parent / "truth" / f"Roman_WAS_truth_{name[1]}.fits"
    if not path.is_file():
        raise InputError(f"{path}: no such file, so the layer 'truth' cannot be made; leave it out")
    return existing_file(path), int(name[2])


def stored_truth(exposure: Exposure, scale: float) -> StoredImage:
    """Return a simulated exposure's noise-free image, times a factor to its file's unit."""
    path, detector = truth_file(exposure.meta.get("path") or Path(exposure.name))
    with open_fits(path, _TRUTH) as hdus:
        if hdus[0].shape != exposure.shape:
            raise InputError(
                f"{path}: has shape {hdus[0].shape}, but {exposure.name} has {exposure.shape}"
            )
    # The truth is in the detector's frame, in which one axis is reversed.
    read = partial(_read_truth, path, 1 if detector % 3 == 0 else 0)
    return StoredImage(path, exposure.shape, read, scale * _factor(exposure))


def _read_truth(path: File, reversed_axis: int, index: Any) -> NDArray[np.float32]:
    with open_fits(path, _TRUTH) as hdus:
        return as_float32(np.flip(hdus[0].data, reversed_axis)[index])


def _factor(exposure: Exposure) -> float:
    """Return what the reader multiplied the file's own data by."""
    return exposure.meta.get("conventions", {}).get("factor", 1.0)


def stored_images(exposure: Exposure, options: LayerOptions) -> list[StoredImage | None]:
    """Return the image of each layer that may be stored, or None where it is not."""
    named = options.named_layers()
    noise = [stored_noise(exposure, asked.label) for asked in named if asked.label]
    return noise + [stored_truth(exposure, asked.flux) for asked in named if asked.kind == "truth"]
