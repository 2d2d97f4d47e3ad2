"""An image that is made only where it is read."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._model import Box


class LazyLayer:
    """An image that is drawn when it is sliced. Any two slices agree where they overlap."""

    #: Plain values for the provenance, from which the layer can be made again
    recipe: dict[str, Any] | None = None
    #: The name and the PSF of the exposure for which that recipe gives this layer
    made_for: tuple[Any, Any] = None, None

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape

    def __getitem__(self, index: Any) -> NDArray[np.float32]:
        parts = index if isinstance(index, tuple) else (index, slice(None))
        picked = [np.arange(n)[part] for n, part in zip(self.shape, parts, strict=True)]
        if not all(np.size(part) for part in picked):
            return np.zeros([size for part in picked for size in np.shape(part)], np.float32)
        rows, columns = (slice(int(part.min()), int(part.max()) + 1) for part in picked)
        image = self.draw((rows, columns)).astype(np.float32, copy=False)
        if all(isinstance(part, slice) and part.step in (None, 1) for part in parts):
            return image
        return image[picked[0] - rows.start][..., picked[1] - columns.start]

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)

    def draw(self, box: Box) -> NDArray[Any]:
        """Return a rectangle."""
        raise NotImplementedError
