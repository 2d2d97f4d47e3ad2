"""An exposure less what the references predict for it, with the errors of that."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._core import Pool
from .._core.joint import SkyModel, predict
from .._io.product import history_of
from .._model import (
    Box,
    DifferenceFlag,
    Exposure,
    Floats,
    InputError,
    NoCoverageError,
    around,
    bright_sources,
    cached,
    grow,
    intersect,
    warn,
    whole,
    within,
)
from .._stages import latest
from .._stages.stars import (
    Image,
    Noise,
    Response,
    ResponseCache,
    drawn_sources,
    robust_scatter,
    smooth_background,
)
from . import thresholds
from .agreement import bright_peaks, contrast_of, error_shape, flux_scale, psf_error
from .filtering import significance_of
from .variances import expected_variance, with_one_variance

#: The pixels that share one value of the matched filter, in squared sigmas of the PSF
_BEAM = 4 * math.pi
#: The flags of a pixel that a source on it inherits
OF_PLACE = DifferenceFlag.NO_REFERENCE | DifferenceFlag.EDGE | DifferenceFlag.BRIGHT_STAR


class Glare(NamedTuple):
    """Bright sources, whose rings and spikes could pass for other sources."""

    x: Floats
    y: Floats
    #: The height of each one's spikes times the squared distance, and the radius of its saturation
    spike: Floats
    core: Floats


@dataclass(kw_only=True)
class DifferenceImage:
    """A box of an exposure. Images are in units of `sigma`, and places count from its corner."""

    exposure: Exposure
    responses: ResponseCache
    box: Box
    sigma: float
    #: The difference, which is NaN where unknown, and the references' light above their sky
    data: Floats
    reference: Floats
    #: The variance of each pixel, and that which a fit of the PSF should take for it
    variance: Floats
    point_variance: Floats
    #: The part of the latter that comes from the references
    reference_variance: Floats
    #: The value of one electron, from which a new source gets its own noise
    electron: float
    #: The number of references at each pixel
    depth: NDArray[np.uint8]
    dq: NDArray[np.uint8]
    glare: Glare
    findings: dict[str, Any] = field(default_factory=dict)

    @property
    def corner(self) -> Floats:
        """The (x, y) in the exposure of the first pixel."""
        return np.array([self.box[1].start, self.box[0].start], float)

    @cached
    def central(self) -> Response:
        """The response to a point source in the middle."""
        return self.response(*np.divide(self.data.shape[::-1], 2))

    @property
    def width(self) -> float:
        """The sigma in pixels of that source."""
        return math.sqrt(self.central.variance)

    def response(self, x: float, y: float) -> Response:
        """Return the response to a point source at a place."""
        return self.responses.at(self.exposure, *self.corner + np.array([x, y]))

    def weighted(self, box: Box) -> tuple[Image, Image]:
        """Return the data and the weights of a fit in a box, which are 0 where there are none."""
        part = intersect(box, whole(self.data.shape))
        data, weights = np.zeros((2, *(s.stop - s.start for s in box)), np.float32)
        known, here = np.isfinite(self.data[part]), within(part, box)
        np.copyto(data[here], self.data[part], where=known)
        np.divide(1, self.point_variance[part], out=weights[here], where=known)
        return data, weights


def subtract_sky(
    models: Iterable[SkyModel],
    exposure: Exposure,
    box: Box,
    responses: ResponseCache,
    pool: Pool,
    *,
    check: bool = True,
) -> DifferenceImage:
    """Return the difference in a box of a calibrated exposure.

    With `check`, its bright sources give the references' flux scale and the PSF's error, and an
    exposure that disagrees with them is refused.
    """
    readable, noise = with_one_variance(exposure)
    found = predict(models, readable, box, pool)
    if not (good := found.good & (found.depth > 0)).any():
        raise NoCoverageError(f"{exposure.name}: none of its good pixels is covered by a reference")
    variances = found.data_variance, found.variance, found.point_variance
    for plane in (found.data, found.image, *variances, *variances):
        plane /= np.float32(noise.sigma)
    stars, glare = _draw_stars(exposure, box, noise, responses)
    data = np.where(good, found.data - found.image, np.float32(np.nan))
    data -= smooth_background(data)
    reference = found.image
    reference -= smooth_background(np.where(good, reference, np.float32(np.nan)))
    reference[found.depth == 0] = 0
    reference += stars
    stars += found.data
    own, electron = expected_variance(stars, found.data_variance, found.good, reference)
    difference = DifferenceImage(
        exposure=exposure,
        responses=responses,
        box=box,
        sigma=noise.sigma,
        data=data,
        reference=reference,
        variance=own + found.variance,
        point_variance=own + found.point_variance,
        reference_variance=found.point_variance,
        electron=electron,
        depth=found.depth,
        dq=_flags(exposure, box, found.good, found.depth, glare),
        glare=glare,
    )
    del found, stars, own, variances
    _allow_for_psf(difference, check)
    _allow_for_correlation(difference)
    return difference


def _draw_stars(
    exposure: Exposure, box: Box, noise: Noise, responses: ResponseCache
) -> tuple[Image, Glare]:
    """Return the stars that were subtracted, and all the bright sources."""
    image, rows = np.zeros([s.stop - s.start for s in box], np.float32), []
    if sources := bright_sources(exposure):
        listed = latest(history_of(exposure), "bright_stars")["stars"]
        cores = {
            (row["ra"], row["dec"]): row.get("reference_core", row.get("core", 0)) for row in listed
        }
        stars = drawn_sources(exposure, sources, noise, responses)
        for entry, star in zip(sources.listing, stars, strict=True):
            x, y, core = (
                star.x - box[1].start,
                star.y - box[0].start,
                cores[entry["ra"], entry["dec"]],
            )
            if entry["replaced"]:
                star.draw(image, box, 1.0, halo=False)
            if entry["kind"] == "star" or entry["saturated"]:
                # At a reference's edge, what lies beyond it counts as a part of the core.
                core = min(core, math.sqrt(star.spike / thresholds.CORE_SPIKE))
                rows.append((x, y, star.spike, core * entry["saturated"]))
    return image, Glare(*np.reshape(rows, (-1, 4)).T)


def _flags(
    exposure: Exposure, box: Box, good: NDArray[np.bool_], depth: NDArray[np.uint8], glare: Glare
) -> NDArray[np.uint8]:
    edge = np.ones(good.shape, bool)
    edge[within(intersect(grow(whole(exposure.shape), -thresholds.EDGE_PIXELS), box), box)] = False
    if not depth.all():
        wide = _spread(_spread(depth > 0, 1) == 0, 1)  # A lone reference's bad pixel is no edge.
        edge |= _spread(wide, thresholds.RIM_PIXELS)
    dq = ~good * np.uint8(DifferenceFlag.BAD_PIXEL) | edge * np.uint8(DifferenceFlag.EDGE)
    dq[depth == 0] = DifferenceFlag.NO_REFERENCE
    for x, y, _, core in (row for row in zip(*glare, strict=True) if row[3]):
        radius = float(np.polyval(thresholds.SATURATED_REACH, core))
        rows, columns = np.ogrid[part := intersect(around(x, y, radius + 1), whole(dq.shape))]
        dq[part] |= (np.hypot(columns - x, rows - y) < radius) * np.uint8(
            DifferenceFlag.BRIGHT_STAR
        )
    return dq


def _spread(mask: NDArray[np.bool_], steps: int) -> NDArray[np.bool_]:
    """Return a mask that has grown by some pixels, several times as fast as SciPy grows it."""
    mask = mask.copy()
    for view in (mask, mask.T) * steps:
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return mask


def _allow_for_psf(difference: DifferenceImage, check: bool) -> None:
    """Match the flux scale if asked to `check`, and add the error that bright sources show."""
    name, data, reference = difference.exposure.name, difference.data, difference.reference
    shape = error_shape(contrast := contrast_of(reference))
    contrast[(difference.dq > 0) | (not check)] = np.nan
    scale = flux_scale(data, reference, peaks := bright_peaks(contrast))
    if scale != 1:
        data -= np.float32(scale - 1) * reference
        data -= smooth_background(data)
        reference *= np.float32(scale)
    error = psf_error(data, difference.variance, shape, peaks)
    if not 1 / thresholds.HOPELESS_SCALE < scale < thresholds.HOPELESS_SCALE or (
        error > thresholds.HOPELESS_PSF_ERROR
    ):
        raise InputError(
            f"{name}: does not show the references' sky: its sources have {scale:.2f} of their "
            f"flux there, and miss by {error:.0%}; it may be blank, trailed or pointed far off"
        )
    if abs(scale - 1) > thresholds.NOTABLE_SCALE:
        warn(
            f"{name}: its sources have {scale:.3f} times their flux in the references. The "
            "references are rescaled to it, and its candidates keep its own calibration."
        )
    shape *= np.float32(error**2)
    difference.variance += shape
    difference.point_variance += np.float32(thresholds.COHERENCE) * shape
    difference.findings |= {"flux_scale": scale, "psf_error": error, "bright_sources": len(peaks.x)}


def _allow_for_correlation(difference: DifferenceImage) -> None:
    """Scale the variance of fits so that the significance of empty sky has a scatter of 1.

    Capacitance and the readout correlate a real detector's pixels, which no file states.
    """
    (ny, nx), samples = difference.data.shape, []
    response = difference.central
    height = min(ny, thresholds.SCATTER_ROWS // 8)
    for first in np.linspace(0, ny - height, min(8, ny // height)).astype(int).tolist():
        strip = slice(first, first + height), slice(0, nx)
        light = scipy.ndimage.uniform_filter(difference.reference[strip], 15)
        if (clean := difference.dq[strip] == 0).any():
            empty = clean & (light <= np.quantile(light[clean], thresholds.EMPTY_SHARE))
            samples.append(significance_of(*difference.weighted(strip), response)[empty])
    values = np.concatenate([np.empty(0), *samples])
    beams = len(values) / (_BEAM * max(response.variance, 0.5))
    scatter = float(robust_scatter(values)) if beams > 1 else 1.0
    is_sure = abs(scatter - 1) * math.sqrt(beams) > thresholds.SURE and scatter > 0.5
    difference.findings["noise_scale"] = scatter if is_sure else 1.0
    difference.point_variance *= np.float32(difference.findings["noise_scale"] ** 2)
