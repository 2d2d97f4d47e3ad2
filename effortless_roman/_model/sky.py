"""A celestial WCS as a map from pixels to unit vectors, using only its forward direction.

Unit vectors have no seam at RA 0 and no singularity at the poles. Stored inverses are never
called: Roman's are off by up to 0.06 pixel, or missing.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import astropy.units as u
import astropy.wcs
import gwcs
import numpy as np
from astropy.coordinates import ICRS, BarycentricMeanEcliptic, Galactic, SkyCoord, Supergalactic
from astropy.modeling import Model
from astropy.time import Time
from numpy.polynomial.polynomial import polyvander2d
from numpy.typing import ArrayLike, NDArray

from .caching import cached
from .errors import InputError
from .foreign import FOREIGN
from .units import ARCSEC_PER_RADIAN

Floats = NDArray[np.floating[Any]]
AnyWCS: TypeAlias = gwcs.WCS | astropy.wcs.WCS

_GUESS_DEGREE = 5
_NEWTON_STEPS = 12
#: A Newton step this short (pixels) leaves an error below 1e-6 pixel.
_LAST_STEP = 1e-3


def to_vectors(ra: ArrayLike, dec: ArrayLike) -> Floats:
    """Return unit vectors (..., 3) for positions in degrees."""
    lon, lat = np.broadcast_arrays(np.radians(ra), np.radians(dec))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def to_angles(vectors: Floats) -> tuple[Floats, Floats]:
    """Return RA and Dec in degrees for vectors (..., 3) of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


class SkyMap:
    """The forward map of a gwcs or astropy WCS over an image of a given shape, in ICRS."""

    def __init__(self, wcs: Any, shape: tuple[int, int], name: str = "the output") -> None:
        self.wcs = wcs
        self.shape = shape
        self._name = name
        self._forward, self._frame = _forward_function(wcs)

    def __reduce__(self) -> tuple[Any, ...]:
        return SkyMap, (self.wcs, self.shape, self._name)

    def vectors(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Return the unit vectors (..., 3) of pixel positions, on or off the image."""
        xs, ys = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        if xs.size == 0:
            return np.empty((*xs.shape, 3))
        with FOREIGN, np.errstate(all="ignore"):
            lon, lat = self._forward(xs.ravel(), ys.ravel())
            if self._frame is not None:
                icrs = SkyCoord(lon, lat, unit="deg", frame=self._frame).icrs
                lon, lat = icrs.ra.deg, icrs.dec.deg
            return to_vectors(lon, lat).reshape(*xs.shape, 3)

    def angles(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Return the RA and the Dec of pixel positions."""
        return to_angles(self.vectors(x, y))

    def tangents(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Return d(vector)/d(x, y) as (..., 3, 2), in arcseconds per pixel."""
        xs, ys = np.asarray(x, float)[..., None], np.asarray(y, float)[..., None]
        ends = self.vectors(xs + np.array([0.5, 0, -0.5, 0]), ys + np.array([0, 0.5, 0, -0.5]))
        return (ends[..., :2, :] - ends[..., 2:, :]).swapaxes(-1, -2) * ARCSEC_PER_RADIAN

    def pixel_area(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Return the area of pixels in square arcseconds."""
        tangents = self.tangents(x, y)
        return np.linalg.norm(np.cross(tangents[..., 0], tangents[..., 1]), axis=-1)

    @cached
    def _samples(self) -> tuple[Floats, Floats]:
        """Return five pixels about the centre and a hundred more, with their vectors."""
        ny, nx = self.shape
        cross = np.array([(0, 0), (0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5)])
        x, y = np.meshgrid(np.linspace(-0.5, nx - 0.5, 10), np.linspace(-0.5, ny - 0.5, 10))
        pixels = np.r_[cross + np.array([nx - 1, ny - 1]) / 2, np.c_[x.ravel(), y.ravel()]]
        return pixels, self.vectors(*pixels.T)

    @cached
    def _middle(self) -> tuple[Floats, Floats]:
        points = self._samples[1][:5]
        tangents = (points[1:3] - points[3:]).T * ARCSEC_PER_RADIAN
        if not np.linalg.norm(np.cross(*tangents.T)) > 0:
            raise InputError(
                f"{self._name}: its WCS is undefined or singular at the image's centre"
            )
        return points[0], tangents

    @property
    def center(self) -> Floats:
        """The unit vector of the image's centre."""
        return self._middle[0]

    @property
    def central_tangents(self) -> Floats:
        """`tangents` at the image's centre."""
        return self._middle[1]

    @cached
    def pixel_scale(self) -> float:
        """The square root of the central pixel's area, in arcseconds."""
        return float(np.sqrt(np.linalg.norm(np.cross(*self._middle[1].T))))

    @property
    def axes(self) -> Floats:
        """Orthonormal directions (3, 2) nearest to the image's x and y axes at its centre."""
        left, _, right = np.linalg.svd(self._middle[1], full_matrices=False)
        return left @ right

    def outline(self, per_side: int = 8) -> Floats:
        """Return unit vectors around the image's outer edge, starting from its first corner."""
        rise = np.linspace(0, 1, per_side, endpoint=False)
        x = np.concatenate([rise, np.ones(per_side), 1 - rise, np.zeros(per_side)])
        return self.vectors(x * self.shape[1] - 0.5, np.roll(x, per_side) * self.shape[0] - 0.5)

    def _linear(self, vectors: Floats) -> Floats:
        """Return pixel offsets (..., 2) from the centre, as if there were no distortion."""
        center, tangents = self._middle
        depth = vectors @ center
        depth = np.where(depth > 0.1, depth, np.nan)[..., None]
        return (vectors / depth - center) @ np.linalg.pinv(tangents).T * ARCSEC_PER_RADIAN

    def _terms(self, offsets: Floats) -> Floats:
        # Clipping keeps the polynomial from running wild beyond the region it was fitted on.
        scaled = np.clip(offsets / np.array(self.shape[::-1]) * 2, -1.1, 1.1)
        return polyvander2d(scaled[..., 0], scaled[..., 1], [_GUESS_DEGREE] * 2)

    @cached
    def _distortion(self) -> Floats:
        pixels, vectors = (part[5:] for part in self._samples)
        offsets = self._linear(vectors)
        known = np.isfinite(offsets).all(axis=-1)
        return np.linalg.lstsq(self._terms(offsets[known]), (pixels - offsets)[known])[0]

    def guess(self, vectors: Floats) -> Floats:
        """Return rough pixel positions (..., 2) at no WCS call; far points stay far, or NaN."""
        if not (offsets := self._linear(vectors)).size:
            return offsets
        return offsets + (self._terms(offsets) @ self._distortion).reshape(offsets.shape)

    def locate(self, vectors: Floats, margin: float = 0.0) -> Floats:
        """Return pixel positions (..., 2) by Newton's method on the forward map.

        Points much more than `margin` pixels off the image are NaN, since a distortion
        polynomial can fold them back onto it.
        """
        wanted = vectors.reshape(-1, 3)
        found = np.full((len(wanted), 2), np.nan)
        size = np.array(self.shape[::-1])
        for start in range(0, len(wanted), 100_000):
            part = wanted[start : start + 100_000]
            pixels = self.guess(part)
            near = (abs(pixels - (size - 1) / 2) <= 0.55 * size + 1.1 * margin + 1).all(axis=-1)
            found[start + np.flatnonzero(near)] = self._newton(part[near], pixels[near])
        return found.reshape(*vectors.shape[:-1], 2)

    def _newton(self, vectors: Floats, pixels: Floats) -> Floats:
        goal = self._linear(vectors)
        todo = np.arange(len(pixels))
        for _ in range(_NEWTON_STEPS):
            if not todo.size:
                break
            x, y = pixels[todo, :1], pixels[todo, 1:]
            at = self._linear(self.vectors(x + np.array([0, 0.1, 0]), y + np.array([0, 0, 0.1])))
            (a, c), (b, d) = 10 * (at[:, 1] - at[:, 0]).T, 10 * (at[:, 2] - at[:, 0]).T
            miss_x, miss_y = (goal[todo] - at[:, 0]).T
            determinant = a * d - b * c
            determinant[~(determinant > 0.01)] = np.nan  # beyond a fold
            step = np.stack([d * miss_x - b * miss_y, a * miss_y - c * miss_x]) / determinant
            pixels[todo] += step.T
            todo = todo[abs(step).max(axis=0) > _LAST_STEP]
        pixels[todo] = np.nan
        return pixels


class ToSky(Model):
    """Any function from pixels to ICRS degrees, as a transform for a gwcs."""

    n_inputs = n_outputs = 2
    input_units = return_units = None  # or astropy would take the annotations below for units
    uses_quantity = _separable = False

    def __init__(self, function: Callable[[Floats, Floats], Any]) -> None:
        super().__init__()
        self._function = function

    def evaluate(self, x: Floats, y: Floats) -> Any:
        return self._function(x, y)


def _frame_of(wcs: astropy.wcs.WCS) -> Any:
    """Return a FITS WCS's frame. astropy would go by RADESYS, even for axes that are not RA."""
    wcs.wcs.set()
    kind, equinox = wcs.wcs.lngtyp, wcs.wcs.equinox
    if kind == "ELON":
        year = equinox if np.isfinite(equinox) else 2000
        return BarycentricMeanEcliptic(equinox=Time(year, format="jyear"))
    if kind == "SLON":
        return Supergalactic()
    if kind == "GLON":
        return Galactic()
    with suppress(ValueError):
        if kind == "RA":
            return astropy.wcs.utils.wcs_to_celestial_frame(wcs)
    raise InputError(
        f"the WCS is in a frame that is not fixed on the sky ({kind} {wcs.wcs.radesys}); give one "
        "in equatorial, galactic or ecliptic coordinates"
    )


def _forward_function(wcs: Any) -> tuple[Callable[[Floats, Floats], Any], Any]:
    """Return a function from pixels to (lon, lat) in degrees, and their frame unless ICRS."""
    if isinstance(wcs, astropy.wcs.WCS) and wcs.naxis == 2 and wcs.has_celestial:
        frame = _frame_of(wcs)

        def forward(x: Floats, y: Floats) -> Any:
            world = wcs.all_pix2world(x, y, 0)
            return world[wcs.wcs.lng], world[wcs.wcs.lat]

    elif isinstance(wcs, gwcs.WCS) and isinstance(wcs.output_frame, gwcs.CelestialFrame):
        frame = wcs.output_frame.reference_frame
        transform = wcs.forward_transform
        pixel = u.pix if transform.uses_quantity else 1
        units = wcs.world_axis_units

        def forward(x: Floats, y: Floats) -> Any:
            world = transform(x * pixel, y * pixel, with_bounding_box=False)
            return [
                u.Quantity(world[axis], units[axis]).to_value(u.deg)
                for axis in wcs.output_frame.axes_order
            ]

    else:
        raise InputError(
            f"the WCS must be a two-axis celestial gwcs or astropy WCS; this {type(wcs).__name__} "
            "is not"
        )
    return forward, None if frame is None or isinstance(frame, ICRS) else frame
