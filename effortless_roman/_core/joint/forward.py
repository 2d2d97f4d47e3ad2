"""The forward model: the values that a sky gives an exposure's pixels, through its PSF."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..._model import stamp_at
from .layout import Tile
from .placement import Placed
from .sampling import Taps, find_taps
from .sky_patch import Singles, SkyPatch, Spectrum, folded_power, paint_psf

#: The rms fraction by which two PSFs may differ and still share their transforms
_SAME = 1e-3
#: A transfer is smooth, so one in so many of its modes is enough to tell that.
_STRIDE = 7


@dataclass
class View:
    """How one exposure sees a patch: its good pixels, through its PSF.

    `transfer` is the PSF at the patch's centre, with the sampling kernel divided out.
    `slopes` holds its change along each axis, with the ramp over the pixels that goes with it.
    """

    patch: SkyPatch
    taps: Taps
    transfer: Spectrum
    slopes: list[tuple[Spectrum, Singles]]

    def forward(self, sky: Spectrum) -> Singles:
        """Return the pixel values that the central PSF gives."""
        return self.patch.sample(sky, self.transfer, self.taps)

    def variation(self, sky: Spectrum) -> Singles:
        """Return what the change of the PSF and the distortion over the patch adds to `forward`."""
        total = np.zeros(len(self.taps.first), np.float32)
        for slope, ramp in self.slopes:
            total += ramp * self.patch.sample(sky, slope, self.taps)
        return total


def _alike(views: Sequence[View]) -> Iterable[list[int]]:
    """Return the rows of the views that share each transfer."""
    rows = defaultdict(list)
    for row, view in enumerate(views):
        rows[id(view.transfer)].append(row)
    return rows.values()


def forward_all(views: Sequence[View], sky: Spectrum) -> list[Singles]:
    """Return `View.forward` of each view of a patch, with one transform for each transfer."""
    images = {}
    for first, *others in _alike(views):
        images[first] = views[first].forward(sky)
        images |= {row: views[row].patch.sample_again(views[row].taps) for row in others}
    return [images[row] for row in range(len(views))]


def add_adjoints(views: Sequence[View], images: Sequence[Singles], total: Spectrum) -> None:
    """Add the transpose of `forward_all` to a spectrum."""
    for rows in _alike(views):
        parts, first = [(views[row].taps, images[row]) for row in rows], views[rows[0]]
        first.patch.deposit(parts, first.transfer, total)


class Observed:
    """An exposure's placed pixels, with its view of their tile.

    The PSFs and the data are both divided by the share of a star's light that the PSF's stamp
    holds, so that a uniform level passes unchanged.
    """

    def __init__(self, placed: Placed, tile: Tile) -> None:
        self.placed, patch = placed, tile.patch
        exposure, pixels = placed.member.field.exposure, (placed.columns, placed.rows)
        # The PSF at the middle of the pixels, and towards each end of their two axes
        low, high = (np.array([end(axis) for axis in pixels]) for end in (np.min, np.max))
        middle, arms = (low + high) / 2, np.maximum(0.35 * (high - low), 0.5)
        places = middle + arms * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
        stamps = [stamp_at(exposure, *place) for place in places]
        jacobians = tile.axes.T @ placed.member.sky.tangents(*places.T)
        sums = [float(stamp.data.sum()) for stamp in stamps]
        central, *ends = (paint_psf(patch, *each) for each in zip(stamps, jacobians, strict=True))

        sharpen, slopes = patch.sharpen * patch.sharpen_sampling, []
        self.enclosed = np.full(len(placed.x), sums[0], np.float32)
        #: The rms change of the PSF as a fraction, and the leakage from what is not linear in it
        self.slope = self.curvature = 0.0
        size = float(np.vdot(central, central))
        for axis in (0, 1):
            ahead, behind = ends[2 * axis : 2 * axis + 2]
            ramp = ((pixels[axis] - middle[axis]) / arms[axis]).astype(np.float32)
            slope, bend = (ahead - behind) / 2, (ahead + behind) / 2 - central
            slopes.append((_filter(patch, slope, sharpen), ramp))
            self.enclosed += ramp * (sums[1 + 2 * axis] - sums[2 + 2 * axis]) / 2
            self.slope = math.hypot(
                self.slope, math.sqrt(np.vdot(slope, slope) / size * np.mean(ramp**2))
            )
            self.curvature += float(np.vdot(bend, bend) / size * np.mean((ramp**2) ** 2))
        taps = find_taps(placed.x, placed.y, patch.row_length)
        self.view = View(patch, taps, _filter(patch, central, sharpen), slopes)
        self._central = stamps[0], jacobians[0]

    def share_transfer(self, others: Iterable[Observed]) -> None:
        """Take another's transfer if it is nearly the same, as after a small dither.

        The difference joins the PSF's variation over the patch, which is solved for in any case.
        """
        own = self.view.transfer
        for theirs in {id(each.view.transfer): each.view.transfer for each in others}.values():
            ours, other = own[::_STRIDE], theirs[::_STRIDE]
            if (share := float(np.linalg.norm(ours - other) / np.linalg.norm(ours))) < _SAME:
                self.view.transfer, self.slope = theirs, math.hypot(self.slope, share)
                self.view.slopes.append((own - theirs, np.ones(1, np.float32)))
                return

    def layer(self, index: int) -> Singles:
        """Return the pixels of the data or of a layer, on the scale of the view."""
        return self.placed.values(self.placed.member.cutout.images[index]) / self.enclosed

    def powers(self) -> tuple[Singles, Singles]:
        """Return the power of the central PSF, and its `folded_power`."""
        patch, transfer = self.view.patch, self.view.transfer
        power = (transfer.real**2 + transfer.imag**2) / np.maximum(patch.sharpen_sampling**2, 1e-9)
        return power, folded_power(patch, *self._central)


def _filter(patch: SkyPatch, painted: Singles, sharpen: Singles) -> Spectrum:
    spectrum = patch.transform(painted)
    spectrum *= sharpen
    return spectrum
