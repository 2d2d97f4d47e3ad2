"""Drawing sources into exposures with GalSim.

This shares no numerical code with the core, so that one sign error cannot hide another.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import galsim
import numpy as np

from effortless_roman import PSFStamp
from effortless_roman._model import Floats
from effortless_roman._simulate.drawing import Source, place

#: GalSim's defaults are good to 1e-3, and a PSF leakage of 1e-9 needs far better.
ACCURATE = galsim.GSParams(folding_threshold=1e-3, maxk_threshold=1e-6, kvalue_accuracy=1e-7)


@lru_cache(maxsize=2)
def response(stamp: PSFStamp) -> Any:
    """Return a stamp's whole response to a point source, as a profile in pixels."""
    step = 1 / stamp.oversample
    ny, nx = stamp.data.shape
    samples = galsim.InterpolatedImage(
        galsim.Image(_without_half_steps(stamp), scale=step),
        x_interpolant=galsim.SincInterpolant(),
        offset=(stamp.center[0] - (nx - 1) / 2, stamp.center[1] - (ny - 1) / 2),
        calculate_stepk=False,
        calculate_maxk=False,
        _force_maxk=math.pi / step,
        _force_stepk=math.pi / (1.5 * stamp.radius),
        gsparams=ACCURATE,
    )
    parts = [samples]
    if stamp.pixel_response == "absent":
        parts.append(galsim.Pixel(1))
    elif stamp.pixel_response == "box":
        parts.append(galsim.Pixel(step))
    if stamp.diffusion:
        parts.append(galsim.Gaussian(sigma=stamp.diffusion))
    if stamp.ipc is not None:
        parts.append(_points([(i - 1, j - 1) for j, i in np.ndindex(3, 3)], stamp.ipc.ravel()))
    return galsim.Convolve(parts, gsparams=ACCURATE, real_space=False)


def _without_half_steps(stamp: PSFStamp) -> Floats:
    """Return the samples without the two-point mean that a discrete box of even width holds.

    What then remains of the box is the true pixel over one sample's own.
    """
    if stamp.pixel_response != "box" or round(stamp.oversample) % 2:
        return stamp.data
    padded = np.pad(stamp.data, 16)
    up, across = (np.maximum(np.cos(np.pi * np.fft.fftfreq(n)), 0.1) for n in padded.shape)
    return np.fft.ifft2(np.fft.fft2(padded) / np.outer(up, across)).real


def _points(positions: Sequence[tuple[float, float]], fluxes: Any) -> Any:
    return galsim.Sum(
        [galsim.DeltaFunction(flux=f).shift(*p) for p, f in zip(positions, fluxes, strict=True)]
    )


def draw(
    wcs: Any,
    shape: tuple[int, int],
    sources: Sequence[Source],
    psf: Callable[[float, float], Any],
    *,
    radius: int,
    box: tuple[slice, slice] | None = None,
    per_area: bool = True,
) -> Floats:
    """Return an image of sources in flux per square arcsecond, or else per pixel.

    `psf` gives the whole response at a pixel as a profile in pixels. Each source is drawn out
    to `radius` pixels, and `box` picks a part of the image.
    """
    rows, columns = box or (slice(0, shape[0]), slice(0, shape[1]))
    image = galsim.ImageD(
        galsim.BoundsI(columns.start, columns.stop - 1, rows.start, rows.stop - 1), scale=1
    )
    pixels, jacobians = place(wcs, shape, [s.ra for s in sources], [s.dec for s in sources])
    for source, (x, y), jacobian in zip(sources, pixels, jacobians, strict=True):
        if not np.isfinite(x + y) or max(abs(x), abs(y)) > 1e8:
            continue
        bounds = galsim.BoundsI(galsim.PositionI(round(x), round(y))).withBorder(radius)
        overlap = bounds & image.bounds
        if not overlap.isDefined():
            continue
        profile = psf(float(np.clip(x, 0, shape[1] - 1)), float(np.clip(y, 0, shape[0] - 1)))
        if source.profile is not None:
            in_pixels = galsim.JacobianWCS(*jacobian.ravel()).toImage(source.profile)
            profile = galsim.Convolve(
                profile, in_pixels, gsparams=profile.gsparams, real_space=False
            )
        flux = source.flux / (abs(np.linalg.det(jacobian)) if per_area else 1)
        stamp = (profile * flux).drawImage(
            galsim.ImageD(bounds, scale=1), method="no_pixel", center=(x, y)
        )
        image[overlap] += stamp[overlap]
    return image.array
