"""Reading some rows of an ASDF file's images, without parsing its metadata again.

asdf unpacks an array whole. But it packs one with LZ4 in separate chunks, each with its packed
and its unpacked size in front, so the chunks that hold some rows can be unpacked alone.
"""

from __future__ import annotations

import os
import struct
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import lz4.block
import numpy as np
import yaml
from numpy.typing import NDArray

from .._model import Box

_BLOCK_MARK = b"\xd3BLK"
#: A block's mark, the size of its header, flags, compression, and three sizes in bytes
_BLOCK_HEADER = struct.Struct(">4sHI4sQQQ")
_PLAIN, _LZ4 = b"\0\0\0\0", b"lz4\0"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True)
class ArrayLocation:
    """Where the bytes of a 2-D array lie in its file."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    #: The file offset of its first byte, or of each packed chunk and of the last one's end
    offsets: tuple[int, ...]
    #: The offset in the array at which each chunk begins, and its size; empty if it is not packed
    bounds: tuple[int, ...]


def find_images(
    stream: IO[bytes], top: str | None, names: Iterable[str]
) -> dict[str, ArrayLocation] | None:
    """Return those of some arrays that a file has, under a top-level key or else at the top.

    The answer is None if one is stored in a way that only asdf can read.
    """
    lines = []
    for line in stream:
        lines.append(line)
        if line.rstrip() == b"...":
            break
    tree = _children(yaml.compose(b"".join(lines), _LOADER))
    tree = _children(tree.get(top)) if top else tree
    blocks = list(_blocks(stream))
    images = {}
    for name in (name for name in names if name in tree):
        fields = _children(tree[name])
        fields = _children(fields["value"]) if "unit" in fields else fields  # of a Quantity
        image = _stored(stream, fields, blocks)
        if image is None:
            return None
        images[name] = image
    return images or None


def _children(node: Any) -> dict[str, Any]:
    is_mapping = isinstance(node, yaml.MappingNode)
    return {str(key.value): value for key, value in node.value} if is_mapping else {}


def _blocks(stream: IO[bytes]) -> Iterator[tuple[bytes, int, int, int]]:
    """Yield each block's compression, the offset of its data, and their two sizes."""
    start = stream.tell()
    padding = stream.read(1 << 16).find(_BLOCK_MARK)
    stream.seek(start + max(padding, 0))
    while (header := stream.read(_BLOCK_HEADER.size)).startswith(_BLOCK_MARK):
        _, size, _, compression, allocated, used, unpacked = _BLOCK_HEADER.unpack(header)
        offset = stream.tell() - _BLOCK_HEADER.size + 6 + size
        yield compression, offset, used, unpacked
        stream.seek(offset + allocated)


def _stored(stream: IO[bytes], fields: dict[str, Any], blocks: list[Any]) -> ArrayLocation | None:
    if fields.keys() != {"source", "datatype", "byteorder", "shape"}:  # inline, masked or a view
        return None
    try:
        compression, offset, used, size = blocks[int(fields["source"].value)]
        ny, nx = (int(node.value) for node in fields["shape"].value)
        dtype = np.dtype(fields["datatype"].value).newbyteorder(fields["byteorder"].value)
    except (IndexError, TypeError, ValueError):
        return None
    if size != ny * nx * dtype.itemsize or compression not in (_PLAIN, _LZ4):
        return None
    offsets, bounds = [offset], [0] * (compression == _LZ4)
    while bounds and offsets[-1] < offset + used:
        stream.seek(offsets[-1], os.SEEK_SET)
        sizes = stream.read(8)
        offsets.append(offsets[-1] + 4 + struct.unpack(">I", sizes[:4])[0])
        bounds.append(bounds[-1] + struct.unpack("<I", sizes[4:])[0])
    if bounds and (bounds[-1], offsets[-1]) != (size, offset + used):
        raise ValueError("the chunks of an array do not add up")
    return ArrayLocation((ny, nx), dtype, tuple(offsets), tuple(bounds))


class ImageRows:
    """A stored image in an open file, which can be sliced. It is fastest from the top down."""

    def __init__(self, stream: IO[bytes], image: ArrayLocation) -> None:
        self._stream, self._image = stream, image
        self._chunk: tuple[int, Any] = -1, b""

    def __getitem__(self, box: Box) -> NDArray[Any]:
        ny, nx = self._image.shape
        rows, width = range(ny)[box[0]], nx * self._image.dtype.itemsize
        runs = [(rows.start, rows.stop)] if rows.step == 1 else [(row, row + 1) for row in rows]
        # A piece of a chunk keeps all of it alive, so single rows are copied out at once.
        pieces = [
            piece if rows.step == 1 else bytes(piece)
            for first, end in runs
            for piece in self._bytes(first * width, end * width)
        ]
        content = pieces[0] if len(pieces) == 1 else b"".join(pieces)
        return np.frombuffer(content, self._image.dtype).reshape(len(rows), nx)[:, box[1]]

    def _bytes(self, start: int, stop: int) -> Iterator[Any]:
        offsets, bounds = self._image.offsets, self._image.bounds
        if not bounds:
            self._stream.seek(offsets[0] + start)
            yield self._stream.read(max(0, stop - start))
            return
        while start < stop:
            index = bisect_right(bounds, start) - 1
            if index != self._chunk[0]:
                self._stream.seek(offsets[index] + 4)
                packed = self._stream.read(offsets[index + 1] - offsets[index] - 4)
                self._chunk = index, memoryview(lz4.block.decompress(packed))
            yield self._chunk[1][start - bounds[index] : stop - bounds[index]]
            start = bounds[index + 1]
