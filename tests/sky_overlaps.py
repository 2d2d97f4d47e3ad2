"""The overlaps of a survey that is six exposures deep, without any pixels.

Lengths are in a detector's side, and brightness is in electrons.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from effortless_roman._io.product import pack
from effortless_roman._stages.sky.overlaps import OVERLAP

SKY = 44.0
_TRIANGLE = np.array([(2, 0), (-1, 3**0.5), (-1, -(3**0.5))]) / 24**0.5


class Survey(NamedTuple):
    centers: np.ndarray
    #: -1 for an exposure that is upside down
    signs: np.ndarray
    #: Each one's level, and its rise along its own x and y
    planes: np.ndarray

    @classmethod
    def of(cls, count, shared_tilt=0.0):
        """Levels differ by 15% and tilts by 1%. All may share a tilt, as a wrong flat gives."""
        rng, side = np.random.default_rng(0), round((count / 6) ** 0.5)
        tiles = 1.05 * np.indices((side, side)).reshape(2, -1).T
        centers = (tiles + rng.uniform(0, 1, (6, 1, 2))).reshape(-1, 2)
        planes = SKY * rng.uniform(-1, 1, (len(centers), 3)) * (0.075, 0.01, 0.01)
        planes[:, 1] += SKY * shared_tilt
        return cls(centers, np.repeat([1, 1, 1, -1, -1, -1], side**2), planes)

    def at(self, planes, rows, places):
        """Return some exposures' planes at places (n, points, 2), and those in their frames."""
        own = (places - self.centers[rows, None]) * self.signs[rows, None, None]
        return planes[rows, :1] + (own * planes[rows, None, 1:]).sum(axis=2), own

    def findings(self):
        """Yield what the stage would find in each exposure, with its noise."""
        rng, tree = np.random.default_rng(1), KDTree(self.centers)
        for chunk in np.array_split(np.arange(len(self.centers)), len(self.centers) // 2000 + 1):
            near = tree.query_ball_point(self.centers[chunk], 0.97, p=np.inf)
            later = [[n for n in own if n > row] for row, own in zip(chunk, near, strict=True)]
            first, second = chunk.repeat(list(map(len, later))), np.concatenate(later).astype(int)
            sizes = 1 - abs(self.centers[first] - self.centers[second])
            middles = (self.centers[first] + self.centers[second]) / 2
            places = middles[:, None] + sizes[:, None] * _TRIANGLE
            rows = np.empty(len(first), OVERLAP)
            (ours, rows["ours"]), (theirs, rows["theirs"]) = (
                self.at(self.planes, each, places) for each in (first, second)
            )
            rows["other"], rows["error"] = second, np.hypot(0.026, 0.02 / sizes.prod(axis=1) ** 0.5)
            rows["excess"] = ours - theirs + rows["error"][:, None] * rng.normal(size=ours.shape)
            for key, own in zip(
                chunk, np.split(rows, np.searchsorted(first, chunk[1:])), strict=True
            ):
                labels = {"unit": None, "band": None, "size": 1.0, "fixed": False, "sky": None}
                yield labels | {"key": int(key), "overlaps": pack(own.view(np.uint8))}

    def score(self, records):
        """Return the rms step between exposures at one place, and the rms of the mosaic's sky."""
        left = self.planes - [(each["level"], *each["tilt"]) for each in records]
        places = np.random.default_rng(2).uniform(1, self.centers.max() - 1, (20_000, 2))
        distances, rows = KDTree(self.centers).query(places, 2, p=np.inf)
        one, other = (self.at(left, each, places[:, None])[0][:, 0] for each in rows.T)
        covered = distances[:, 1] < 0.5
        return (one - other)[covered].std(), one[covered].std()
