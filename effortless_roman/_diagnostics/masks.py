"""What an exposure's bad pixels cost the output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._core import Planes
from .._core.mean import NEIGHBOURHOOD, SAMPLING, StampOperator, mask_reach
from .._core.prepare import read_cutout
from .._model import Exposure, Floats, InputError, box_shape, grow, within
from .._model.options import Settings
from .plots import panels, show, signed
from .psfs import field_of


@dataclass(frozen=True, eq=False)
class MaskPropagation:
    """The effect of a mask on output positions a third of an input pixel apart, as [y, x].

    Attributes
    ----------
    x, y : array
        The positions in input pixels.
    bad : array of bool
        Whether the input pixel there is bad.
    lost_weight : array
        The summed weight of bad pixels, before they are filled.
    bad_neighbours : array of int
        Bad pixels among the nearest 16 x 16.
    rejected : array of bool
        Whether the output there is rejected.
    """

    x: Floats
    y: Floats
    bad: NDArray[np.bool_]
    lost_weight: Floats
    bad_neighbours: NDArray[np.int64]
    rejected: NDArray[np.bool_]

    def plot(self) -> Figure:
        """Draw the three maps, with the rejected regions outlined."""
        figure, axes = panels(1, 3)
        maps = [
            (self.bad, f"Bad pixels; {self.rejected.mean():.0%} rejected", {"cmap": "Greys"}),
            (self.lost_weight, "Lost weight", signed(self.lost_weight)),
            (self.bad_neighbours, "Bad neighbours", {"cmap": "YlGn"}),
        ]
        for ax, (image, title, style) in zip(axes, maps, strict=True):
            show(ax, image, self.x, self.y, title, "input pixels", **style)
            if self.rejected.any() and not self.rejected.all():
                ax.contour(self.x, self.y, self.rejected, [0.5], colors="purple", linewidths=0.7)
        axes[0].images[0].colorbar.remove()
        return figure


def mask_propagation(
    exposure: Exposure,
    region: tuple[slice, slice] | None = None,
    settings: Settings | None = None,
) -> MaskPropagation:
    """Return the effect of an exposure's mask on some rows and columns, by default its central 64.

    Parameters
    ----------
    exposure : Exposure
        Gives the PSF, the distortion and the mask.
    region : (slice, slice), optional
        The rows and the columns.
    settings : Settings, optional
        As for `~effortless_roman.reconstruct`.

    Returns
    -------
    MaskPropagation
        Maps of the bad pixels, their weight and what they reject.

    Raises
    ------
    InputError
        If the region is off the exposure.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import diagnostics, read_exposure
    >>> exposure = read_exposure(demo_files[0], demo_psf)
    >>> found = diagnostics.mask_propagation(exposure, np.s_[:40, :60])
    >>> found.rejected.shape
    (120, 180)
    """
    if region is None:
        rows, columns = (slice(max(0, size // 2 - 32), size // 2 + 32) for size in exposure.shape)
        region = rows, columns
    rows, columns = (slice(*s.indices(n)[:2]) for s, n in zip(region, exposure.shape, strict=True))
    cells = rows, columns
    if not min(box_shape(cells)):
        raise InputError(f"{exposure.name}: the region {region} holds none of its pixels")
    field = field_of(exposure.replace(layers={}), settings)
    operator = StampOperator(field, cells)
    cutout = read_cutout(
        field, grow(operator.window, mask_reach(field.settings)), Planes((), (), None)
    )
    y, x = (np.arange(SAMPLING * s.start, SAMPLING * s.stop) / SAMPLING for s in cells)

    def sampled(image: NDArray, shift: float) -> NDArray:
        j, i = ((v + shift).astype(int) - s.start for v, s in zip((y, x), cutout.box, strict=True))
        return image[np.ix_(j, i)]

    side = 2 * NEIGHBOURHOOD
    crowds = scipy.ndimage.uniform_filter(cutout.bad.astype(float), side, origin=-1) * side**2
    return MaskPropagation(
        x,
        y,
        sampled(cutout.bad, 0.5),
        operator.apply(cutout.bad[within(operator.window, cutout.box)]),
        np.rint(sampled(crowds, 0)).astype(int),
        ~operator.kept(cutout),
    )
