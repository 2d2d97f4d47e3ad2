"""Arithmetic on rectangles of pixels, held as (rows, columns) slices."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

#: Rows and columns of an image, as slices with explicit bounds inside it.
Box = tuple[slice, slice]


def whole(shape: tuple[int, ...]) -> Box:
    """Return the box of a whole image."""
    return slice(0, shape[0]), slice(0, shape[1])


def box_shape(box: Box) -> tuple[int, int]:
    """Return (ny, nx), which is 0 along an axis where the box is empty."""
    return max(0, box[0].stop - box[0].start), max(0, box[1].stop - box[1].start)


def on_image(places: Any, shape: tuple[int, ...], margin: float = 0.0) -> Any:
    """Return which places (..., 2), as x and y, are on an image or within some pixels of it."""
    size = np.array(shape[::-1])
    return (abs(places - (size - 1) / 2) < size / 2 + margin).all(axis=-1)


def grow(box: Box, margin: int, multiple: int = 1) -> Box:
    """Widen a box on every side, and further until its bounds are multiples of a number."""
    rows, columns = (
        slice(
            (s.start - margin) // multiple * multiple, -(-(s.stop + margin) // multiple) * multiple
        )
        for s in box
    )
    return rows, columns


def intersect(first: Box, second: Box) -> Box:
    """Return the part that two boxes share."""
    rows, columns = (
        slice(max(a.start, b.start), max(a.start, b.start, min(a.stop, b.stop)))
        for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def within(inner: Box, outer: Box) -> Box:
    """Return the slices that take `inner` out of an array that holds `outer`."""
    rows, columns = (
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)
    )
    return rows, columns


def split(box: Box, shape: tuple[int, int]) -> list[Box]:
    """Cut a box into boxes of a given shape, row by row; the last ones may be smaller."""
    rows, columns = (
        [slice(start, min(start + size, s.stop)) for start in range(s.start, s.stop, size)]
        for s, size in zip(box, shape, strict=True)
    )
    return [(r, c) for r in rows for c in columns]


def even_parts(shape: tuple[int, int], most: int) -> tuple[int, int]:
    """Return the shape of the fewest equal parts, with sides of at most `most`, that cover one."""
    ny, nx = (math.ceil(size / math.ceil(size / most)) for size in shape)
    return ny, nx


def around(x: float, y: float, half: float) -> Box:
    """Return the square of pixels about a place, which may reach off the image."""
    rows, columns = (slice(round(c) - int(half), round(c) + int(half) + 1) for c in (y, x))
    return rows, columns


def enclosing(boxes: Iterable[Box]) -> Box:
    """Return the smallest box that holds some others."""
    rows, columns = (
        slice(min(s.start for s in sides), max(s.stop for s in sides))
        for sides in zip(*boxes, strict=True)
    )
    return rows, columns
