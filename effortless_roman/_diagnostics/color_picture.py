"""A colour picture from the products of several filters."""

from __future__ import annotations

import glob
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.visualization import LuptonAsinhStretch, make_lupton_rgb
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._io import File, existing_file, is_file_source, read_grid
from .._io.product import is_difference, read_provenance
from .._model import InputError, band_path, by_band, grids_agree
from .._model.options import PathLike


def filter_products(products: PathLike | Iterable[PathLike]) -> dict[str, File]:
    """Return by filter, bluest first, some products of one grid or all that fit a ``{band}``."""
    names: Any = products
    if is_file_source(products):
        pattern = glob.escape(band_path(Path(names).expanduser(), "EACH-BAND"))
        if not (names := sorted(glob.glob(pattern.replace("EACH-BAND", "*")))):
            raise InputError(f"{products}: matches no file")
    files, bands = [*map(existing_file, names)], []
    for file in files:
        if is_difference(record := read_provenance(file)):
            raise InputError(f"{file}: is a difference, which has a report of its own")
        bands.append(next((e["band"] for e in record["inputs"] if e["band"]), "no known filter"))
    first, *others = map(read_grid, files)
    for file, own in zip(files[1:], others, strict=True):
        if not grids_agree(first, own, 0.1):
            raise InputError(f"{files[0]} and {file} lie on different grids; report on each alone")
    rows = by_band(bands)
    for band, (one, *more) in rows.items():
        if more:
            raise InputError(f"{files[one]} and {files[more[0]]} are both in {band}; give one")
    return {str(band): files[row] for band, (row,) in rows.items()}


def color_figure(images: Mapping[str, NDArray[Any]], step: int) -> tuple[Figure, str]:
    """Return a picture of some filters' images, bluest first, and its title.

    A source that is flat in f_nu is white, and a source's colour does not depend on its brightness.
    """
    lights = [np.nan_to_num(each - np.median(_known(each))) for each in images.values()]
    # Each filter lies somewhere from blue to red, and is shared among the colours on either side.
    places = np.linspace(0, 2, len(lights))
    shares = np.maximum(1 - abs(places - np.arange(3)[:, None]), 1e-6)
    blue, green, red = np.tensordot(shares / shares.sum(axis=1, keepdims=True), lights, 1)
    grey = np.mean(lights, axis=0)
    noise = max(1.5 * np.median(abs(_known(grey[grey != 0]))), 1e-4 * grey.max(), 1e-30)
    stretch = LuptonAsinhStretch(stretch=20, Q=8)
    pixels = make_lupton_rgb(red / noise, green / noise, blue / noise, stretch_object=stretch)
    title = f"{', '.join(images)}, from blue to red"
    axes = (figure := Figure(figsize=(10, 9), layout="compressed")).subplots()
    edges = [(-0.5 * step, (size - 0.5) * step) for size in grey.shape[::-1]]
    axes.imshow(pixels, origin="lower", extent=(*edges[0], *edges[1]))
    axes.set(title=title, xlabel="output pixels", ylabel="output pixels")
    return figure, title


def _known(image: NDArray[Any]) -> NDArray[Any]:
    values = image[np.isfinite(image)]
    return values if values.size else np.zeros(1)
