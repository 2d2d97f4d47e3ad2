"""Saving the PSFs of exposures, so that a later run can take them."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..._io.psf import fitted_name, write_fitted
from ..._model import Exposure, InputError, PSFStamp


def write_psfs(exposures: list[Exposure], folder: Path, overwrite: bool) -> list[Path]:
    """Save each exposure's PSF in a folder, and return the files."""
    names = [fitted_name(exposure.name) for exposure in exposures]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(
                f"{count} exposures would have their PSF saved as {name}; give each its own name"
            )
    for exposure in exposures:
        psf = exposure.psf
        own = ([0], [0]) if isinstance(psf, PSFStamp) else getattr(psf, "nodes", (None, None))
        x, y = (_saved_nodes(axis, n) for axis, n in zip(own, exposure.shape[::-1], strict=True))
        write_fitted(exposure, x, y, folder.expanduser(), overwrite)
    return [folder / name for name in names]


def _saved_nodes(own: Any, size: int) -> Any:
    """Return a PSF's nodes on the exposure and the points between, since files are bilinear."""
    if own is not None and len(own) == 1:
        return np.zeros(1)
    known = np.linspace(0, size - 1, 3) if own is None else own
    nodes = np.union1d(np.clip(known, 0, size - 1), [0, size - 1])
    nodes = np.union1d(nodes, ((nodes[1:] + nodes[:-1]) / 2)[np.diff(nodes) > size / 4])
    return nodes.astype(float)
