"""The pixels of the output image and where they lie on the sky."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import astropy.units as u
import gwcs
import numpy as np
from astropy.coordinates import ICRS, SkyCoord
from astropy.modeling import models

from .errors import InputError
from .sky import AnyWCS, Floats, SkyMap, to_angles, to_vectors
from .units import ARCSEC_PER_RADIAN, as_number, as_shape

if TYPE_CHECKING:
    from .exposure import Exposure

#: Output over input pixel scale, unless one is given. Half a pixel samples the default targets.
DEFAULT_SCALE_RATIO = 0.5


class OutputGrid:
    """The output image's shape and WCS.

    Parameters
    ----------
    wcs : gwcs.WCS or astropy.wcs.WCS
        Any two-axis celestial WCS. Only its forward direction is used.
    shape : (int, int), optional
        (ny, nx). By default the WCS's own array shape or bounding box.

    Examples
    --------
    >>> from effortless_roman import OutputGrid
    >>> grid = OutputGrid.centered(9.55, -44.1, shape=(100, 200), pixel_scale=0.055)
    >>> grid.shape, round(grid.pixel_scale, 6)
    ((100, 200), 0.055)
    """

    def __init__(self, wcs: AnyWCS, shape: tuple[int, int] | None = None) -> None:
        self._sky = SkyMap(wcs, as_shape(_own_shape(wcs) if shape is None else shape))
        self._arguments: dict[str, Any] | None = None

    @property
    def wcs(self) -> AnyWCS:
        """The WCS; a gwcs unless the grid was made from an astropy WCS."""
        return self._sky.wcs

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self._sky.shape

    @property
    def pixel_scale(self) -> float:
        """The side of the central pixel in arcseconds."""
        return self._sky.pixel_scale

    def __repr__(self) -> str:
        ra, dec = to_angles(self._sky.center)
        return f'<OutputGrid {self.shape} of {self.pixel_scale:.4g}" at {ra:.5f} {dec:+.5f}>'

    @classmethod
    def centered(
        cls,
        ra: float | u.Quantity | SkyCoord,
        dec: float | u.Quantity | None = None,
        *,
        shape: tuple[int, int],
        pixel_scale: float | u.Quantity,
        rotation: float | u.Quantity = 0.0,
        reference_pixel: tuple[float, float] | None = None,
        mirrored: bool = False,
    ) -> OutputGrid:
        """Make a gnomonic (TAN) grid about a point, with east to the left of north.

        Parameters
        ----------
        ra, dec : float or Quantity
            The tangent point in ICRS degrees, or a SkyCoord as `ra` alone.
        shape : (int, int)
            (ny, nx).
        pixel_scale : float or Quantity
            Arcseconds per pixel.
        rotation : float or Quantity, optional
            Position angle of the y axis, in degrees east of north.
        reference_pixel : (float, float), optional
            The 0-based (x, y) of the tangent point, which may be far off the image. By
            default the image's centre.
        mirrored : bool, optional
            Put east to the right of north, as Roman's skycells do.

        Returns
        -------
        OutputGrid
            The grid.

        Raises
        ------
        InputError
            If a value is out of range or in the wrong unit.
        """
        ra, dec = _position(ra, dec)
        ny, nx = as_shape(shape)
        pixel_scale = as_number(pixel_scale, "arcsec", "pixel_scale", positive=True)
        scale, rotation = pixel_scale / 3600, as_number(rotation, "deg", "rotation")
        pixel = ((nx - 1) / 2, (ny - 1) / 2) if reference_pixel is None else reference_pixel
        x0, y0 = (as_number(each, "pix", "reference_pixel") for each in pixel)
        matrix = _orientation(rotation) * (-1 if mirrored else 1, 1)
        grid = cls(tan_wcs((ra, dec), (x0, y0), matrix, scale, (ny, nx)), (ny, nx))
        grid._arguments = {"ra": ra, "dec": dec, "pixel_scale": pixel_scale, "rotation": rotation}
        grid._arguments |= {"reference_pixel": (x0, y0), "mirrored": bool(mirrored)}
        return grid

    @classmethod
    def covering(
        cls,
        exposures: Iterable[Exposure],
        *,
        center: tuple[float, float] | SkyCoord | None = None,
        shape: tuple[int, int] | None = None,
        pixel_scale: float | u.Quantity | None = None,
        rotation: float | u.Quantity = 0.0,
    ) -> OutputGrid:
        """Make a grid as `centered` does, choosing what is not given to cover the exposures.


        Parameters
        ----------
        exposures : iterable of Exposure
            What to cover.
        center : (float, float) or SkyCoord, optional
            The tangent point in ICRS degrees.
        shape : (int, int), optional
            (ny, nx).
        pixel_scale : float or Quantity, optional
            Arcseconds per pixel; by default half the finest exposure's, to two digits.
        rotation : float or Quantity, optional
            Position angle of the y axis, in degrees east of north.

        Returns
        -------
        OutputGrid
            The grid.

        Raises
        ------
        InputError
            If there are no exposures, or they lie too far apart for one image.
        """
        return covering_grid(Coverage.of(exposures), center, shape, pixel_scale, rotation)


class Coverage(NamedTuple):
    """Unit vectors around some exposures, and the finest of their pixel scales."""

    outline: Floats
    pixel_scale: float

    @classmethod
    def of(cls, exposures: Iterable[Exposure]) -> Coverage:
        """Trace the exposures' edges."""
        maps = [exposure._sky for exposure in exposures]
        if not maps:
            raise InputError("there are no exposures to cover")
        outline = np.concatenate([sky.outline() for sky in maps])
        return cls(outline, min(sky.pixel_scale for sky in maps))

    def output_scale(self, ratio: float | None = None) -> float:
        """Return a ratio times the pixel scale; by default a half, and rounded."""
        if ratio:
            return ratio * self.pixel_scale
        return float(f"{DEFAULT_SCALE_RATIO * self.pixel_scale:.2g}")


def covering_grid(
    inputs: Coverage, center: Any, shape: Any, pixel_scale: Any, rotation: Any
) -> OutputGrid:
    """Do what `OutputGrid.covering` does, from the outline of the exposures alone."""
    pixel_scale = inputs.output_scale() if pixel_scale is None else pixel_scale
    scale = as_number(pixel_scale, "arcsec", "pixel_scale", positive=True)
    outline = inputs.outline
    if center is None:
        ra, dec = map(float, to_angles(outline.mean(axis=0)))
        plane = TangentPlane(ra, dec, rotation)
        offsets = plane.project(outline)
        ra, dec = plane.position((offsets.min(axis=0) + offsets.max(axis=0)) / 2)
    else:
        ra, dec = _position(center, None) if isinstance(center, SkyCoord) else _position(*center)
    if shape is None:
        half_x, half_y = abs(TangentPlane(ra, dec, rotation).project(outline)).max(axis=0) / scale
        shape = math.ceil(2 * half_y), math.ceil(2 * half_x)
    return OutputGrid.centered(ra, dec, shape=shape, pixel_scale=scale, rotation=rotation)


def part_of_grid(grid: OutputGrid, box: tuple[slice, slice]) -> OutputGrid:
    """Return the grid of some rows and columns."""
    shape = box[0].stop - box[0].start, box[1].stop - box[1].start
    if not isinstance(grid.wcs, gwcs.WCS):
        return OutputGrid(grid.wcs[box], shape)
    part = copy.deepcopy(grid.wcs)
    part.bounding_box = None
    unit = u.pix if part.forward_transform.uses_quantity else 1
    shift = models.Shift(box[1].start * unit) & models.Shift(box[0].start * unit)
    part.insert_transform(part.input_frame, shift, after=True)
    part.bounding_box = tuple((-0.5 * unit, (size - 0.5) * unit) for size in shape[::-1])
    part.array_shape = shape
    return OutputGrid(part, shape)


def centered_arguments(grid: OutputGrid) -> dict[str, Any] | None:
    """Return what `OutputGrid.centered` made a grid from, besides its shape, if it did."""
    return grid._arguments


def sky_of(image: Exposure | OutputGrid) -> SkyMap:
    """Return the map from the pixels of an exposure or a grid to the sky."""
    return image._sky


def grids_agree(one: OutputGrid, other: OutputGrid, pixels: float) -> bool:
    """Return whether two grids have the same shape, and lie within some pixels of each other."""
    apart = abs(one._sky.outline(2) - other._sky.outline(2)).max() * ARCSEC_PER_RADIAN
    return one.shape == other.shape and bool(apart < pixels * one.pixel_scale)


def image_wcs(transform: Any, shape: tuple[int, int], frame: Any = None) -> gwcs.WCS:
    """Return the gwcs of an image from its map to degrees, by default in ICRS."""
    frame = ICRS() if frame is None else frame
    pixels = gwcs.Frame2D(name="detector", axes_names=("x", "y"), unit=(u.pix, u.pix))
    sky = gwcs.CelestialFrame(reference_frame=frame, name=frame.name, unit=(u.deg, u.deg))
    wcs = gwcs.WCS([(pixels, transform), (sky, None)])
    wcs.bounding_box = ((-0.5, shape[1] - 0.5), (-0.5, shape[0] - 0.5))
    wcs.array_shape = shape
    return wcs


def tan_wcs(center: Any, pixel: Any, matrix: Floats, scale: float, shape: Any) -> gwcs.WCS:
    """Return a gnomonic gwcs with its tangent point at a pixel (x, y). Angles are in degrees."""
    transform = (
        models.Shift(-pixel[0], name="crpix1") & models.Shift(-pixel[1], name="crpix2")
        | models.AffineTransformation2D(matrix, name="pc_matrix")
        | models.Scale(scale, name="cdelt1") & models.Scale(scale, name="cdelt2")
        | models.Pix2Sky_TAN()
        | models.RotateNative2Celestial(*center, 180.0)
    )
    return image_wcs(transform, shape)


class TangentPlane:
    """The tangent plane of `OutputGrid.centered`, in arcseconds along the grid's axes."""

    def __init__(self, ra: float, dec: float, rotation: Any = 0.0) -> None:
        self._center = to_vectors(ra, dec)
        east, north = to_vectors(ra + 90, 0), to_vectors(ra, dec + 90)
        self._axes = np.stack([east, north], axis=-1) @ _orientation(rotation)

    def project(self, vectors: Floats) -> Floats:
        depth = vectors @ self._center
        if not depth.min() > 0.5:
            raise InputError(
                "the exposures lie more than 60 degrees from the centre of the output, too far "
                "for one image; give a centre and a shape"
            )
        return vectors @ self._axes / depth[:, None] * ARCSEC_PER_RADIAN

    def position(self, offset: Floats) -> tuple[float, float]:
        ra, dec = to_angles(self._center + self._axes @ offset / ARCSEC_PER_RADIAN)
        return float(ra), float(dec)


def _orientation(rotation: Any) -> Floats:
    """Return the matrix from (x, y) to (east, north)."""
    angle = math.radians(as_number(rotation, "deg", "rotation"))
    return np.array([[-math.cos(angle), math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def _position(ra: Any, dec: Any) -> tuple[float, float]:
    if isinstance(ra, SkyCoord):
        ra, dec = ra.icrs.ra, ra.icrs.dec
    ra, dec = as_number(ra, "deg", "ra"), as_number(dec, "deg", "dec")
    if abs(dec) > 90:
        raise InputError(f"dec must be between -90 and 90 degrees, not {dec}")
    return ra, dec


def _own_shape(wcs: Any) -> tuple[int, ...]:
    shape = getattr(wcs, "array_shape", None)
    if shape is not None:
        return tuple(shape)
    bounds = getattr(wcs, "pixel_bounds", None)
    if bounds is None:
        raise InputError("the WCS has no array shape or bounding box; give the shape")
    return tuple(math.ceil(high + 0.5 - 1e-9) for _, high in reversed(bounds))
