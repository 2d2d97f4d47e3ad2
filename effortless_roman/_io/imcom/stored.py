"""Layers that the lensing survey keeps in files beside its Level-2 exposures."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_BORDER, Exposure, InputError, as_float32
from ..._model.options import LayerOptions
from ..disk import File, existing_file, file_checksum
from ..fits_file import open_fits, reopen_fits
from ..roman_file import open_asdf
from ..survey_names import survey_name

_NOISE, _IMAGE = "a file of noise realisations", "a FITS image"
#: The kinds of layer that have a folder of their own
IN_FOLDERS = "truth", "lab noise"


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


def stored_file(source: File, kind: str) -> tuple[File, int | None]:
    """Return the file of an exposure's "truth" or "lab noise", and the axis that it reverses."""
    layer, named = kind.replace(" ", ""), survey_name(source.name)
    if not named or not (kind == "lab noise" or named.layout.truth):
        raise InputError(
            f"{source}: the layer {layer!r} cannot be made, since only exposures that are named "
            "like sim_L2_H158_123_4.asdf have one; leave the layer out"
        )
    root = source.parent.parent if named.layout.folder else source.parent
    if kind == "truth":
        path = root / "truth" / f"{named.layout.truth}_{named.key}.fits"
    else:
        path = root / "labnoise" / f"slope_{named.observation}_{named.detector}.fits"
    if not path.is_file():
        raise InputError(
            f"{path}: no such file, so the layer {layer!r} cannot be made; leave it out"
        )
    # These files are in the detector's frame, of which Level 2 reverses one axis.
    reversed_axis = int(named.detector % 3 == 0) if named.layout.suffix == ".asdf" else None
    return existing_file(path), reversed_axis


def stored_fits(exposure: Exposure, kind: str, scale: float = 1.0) -> StoredImage:
    """Return an exposure's "truth" or "lab noise", times a factor to its file's unit.

    The truth is a simulated exposure's noise-free image. The lab noise is a dark frame from the
    laboratory, which stands for the read noise.
    """
    path, reversed_axis = stored_file(exposure.meta.get("path") or Path(exposure.name), kind)
    with open_fits(path, _IMAGE) as hdus:
        shape = hdus[0].shape
    border = WFI_BORDER * (shape == tuple(size + 2 * WFI_BORDER for size in exposure.shape))
    if shape != exposure.shape and not border:
        raise InputError(f"{path}: has shape {shape}, but {exposure.name} has {exposure.shape}")
    read = partial(_read_fits, path, border, reversed_axis)
    return StoredImage(path, exposure.shape, read, scale * _factor(exposure))


def _read_fits(
    path: File, border: int, reversed_axis: int | None, index: Any
) -> NDArray[np.float32]:
    with reopen_fits(path) as hdus:
        image = hdus[0].data[border : -border or None, border : -border or None]
        return as_float32(
            (image if reversed_axis is None else np.flip(image, reversed_axis))[index]
        )


def _factor(exposure: Exposure) -> float:
    """Return what the reader multiplied the file's own data by."""
    return exposure.meta.get("conventions", {}).get("factor", 1.0)


def stored_images(exposure: Exposure, options: LayerOptions) -> list[StoredImage | None]:
    """Return the image of each layer that may be stored, or None where it is not."""
    named = options.named_layers()
    noise = [stored_noise(exposure, asked.label) for asked in named if asked.label]
    return noise + [stored_fits(exposure, a.kind, a.flux) for a in named if a.kind in IN_FOLDERS]
