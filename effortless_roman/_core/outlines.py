"""Which of many outlines on the sky overlap which of many others."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._model import ARCSEC_PER_RADIAN, Floats, SkyMap, to_angles

#: Outlines that are matched at a time, which bounds the memory
_BATCH = 200
_THIRDS = (np.arange(3) + 0.5) / 3
#: The shares of four corners in nine points spread over an outline
_PROBES = np.array(
    [[(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v] for u in _THIRDS for v in _THIRDS]
)


class Quads(NamedTuple):
    """Outlines as corners (n, 4, 3) in order, and the radians by which their sides may bulge."""

    corners: Floats
    bulge: Floats

    @classmethod
    def of(cls, sky: SkyMap) -> Quads:
        """Return the one outline of an image."""
        outline = sky.outline(8)
        corners = outline[None, ::8]
        inside = np.einsum("sk,spk->sp", _inward(corners)[0], outline.reshape(4, 8, 3))
        return cls(corners, np.array([1.5 * max(0.0, -inside.min())]))

    @classmethod
    def of_all(cls, skies: Iterable[SkyMap]) -> Quads:
        """Return the outlines of several images."""
        return cls(*map(np.concatenate, zip(*map(cls.of, skies), strict=True)))

    def take(self, rows: Any) -> Quads:
        """Return some of the outlines."""
        return Quads(self.corners[rows], self.bulge[rows])

    def centers(self) -> tuple[Floats, Floats]:
        """Return the outlines' centres, and the radii of circles that hold them."""
        centers = self.corners.sum(axis=1)
        centers /= np.linalg.norm(centers, axis=1, keepdims=True)
        radii = np.linalg.norm(self.corners - centers[:, None], axis=2).max(axis=1)
        return centers, radii + self.bulge


def _inward(corners: Floats) -> Floats:
    """Return the unit normals (n, 4, 3) of the sides, towards the inside."""
    normals = np.cross(corners, np.roll(corners, -1, axis=1) - corners)
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    return normals * np.sign((normals[:, 0] * corners[:, 2]).sum(axis=1))[:, None, None]


def insets(vectors: Floats, corners: Floats) -> Floats:
    """Return how many radians some unit vectors lie inside the outline with some corners."""
    return (vectors @ _inward(corners[None])[0].T).min(axis=1)


def near(points: Floats, radius: float, quads: Quads) -> NDArray[np.int64]:
    """Return the rows of those unit vectors that may be within some radians of an outline."""
    centers, radii = quads.centers()
    distances, _ = KDTree(centers).query(points, distance_upper_bound=radius + radii.max())
    return np.flatnonzero(np.isfinite(distances))


def overlaps(blocks: Quads, images: Quads) -> tuple[list[NDArray[np.int64]], Floats]:
    """Return the images that may overlap each block, in order, and roughly their mean depth."""
    (block_centers, block_radii), (image_centers, image_radii) = blocks.centers(), images.centers()
    tree, radius = KDTree(image_centers), block_radii.max() + image_radii.max()
    block_sides, image_sides = _inward(blocks.corners), _inward(images.corners)
    members, depths = [], []
    for start in range(0, len(block_centers), _BATCH):
        found = tree.query_ball_point(
            block_centers[start : start + _BATCH], radius, return_sorted=True
        )
        b = np.repeat(np.arange(len(found)), [*map(len, found)]) + start
        i = np.concatenate([*found, []]).astype(int)
        # Two convex outlines are apart if a side of one has all of the other beyond it.
        slack = (blocks.bulge[b] + images.bulge[i])[:, None]
        meet = np.ones(len(b), bool)
        for sides, corners in (
            (block_sides[b], images.corners[i]),
            (image_sides[i], blocks.corners[b]),
        ):
            meet &= ((sides @ corners.swapaxes(1, 2)).max(axis=2) > -slack).all(axis=1)
        b, i = b[meet], i[meet]
        covered = (_PROBES @ blocks.corners[b] @ image_sides[i].swapaxes(1, 2) > 0).all(axis=2)
        members += np.split(i, np.searchsorted(b, start + np.arange(1, len(found))))
        depths.append(np.bincount(b - start, covered.mean(axis=1), len(found)))
    return members, np.concatenate(depths)


def describe_gap(output: SkyMap, images: Quads, names: Sequence[str]) -> str | None:
    """Say how far the nearest image is from an output; return None if one may overlap it."""
    edge = output.outline(256)
    if not np.isfinite(edge).all() or len(overlaps(Quads.of(output), images)[0][0]):
        return None
    nearest = np.linalg.norm(images.centers()[0] - output.center, axis=1).argmin()
    corners, along = images.corners[nearest], np.linspace(0, 1, 256)[:, None, None]
    sides = (corners + along * (np.roll(corners, -1, axis=0) - corners)).reshape(-1, 3)
    chord = KDTree(edge).query(sides / np.linalg.norm(sides, axis=1, keepdims=True))[0].min()
    gap = 2 * math.asin(chord / 2) * ARCSEC_PER_RADIAN
    size, unit = (
        (3600, "degrees") if gap > 7200 else (60, "arcminutes") if gap > 120 else (1, "arcseconds")
    )
    ra, dec = to_angles(output.center)
    return (
        f"the nearest input, {names[nearest]}, lies {gap / size:.3g} {unit} outside the output, "
        f"which is centred on RA {ra:.5f}, Dec {dec:+.5f}; check the centre or the skycell"
    )
