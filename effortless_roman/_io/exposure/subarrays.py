"""Subarrays and cut-outs: their place on the detector, and their PSF there."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.modeling import CompoundModel, models

from ..._model import (
    WFI_SIZE,
    Box,
    Pixels,
    PSFProvider,
    PSFStamp,
    WrappedPixels,
    box_shape,
    nodes_of,
    whole,
)
from ..roman_file import is_cutout


class ShiftedPSF:
    """A detector's PSF, for an image whose first pixel lies at `origin` on that detector."""

    def __init__(self, psf: Any, origin: Sequence[int]) -> None:
        self.on_detector, self._origin = psf, origin
        self.provenance = dict(getattr(psf, "provenance", {}))
        if "seal" in self.provenance:
            x, y, fingerprint = self.provenance["seal"]
            self.provenance["seal"] = x - origin[0], y - origin[1], fingerprint
        self.nodes = tuple(
            None if nodes is None else nodes - start
            for nodes, start in zip(nodes_of(psf), origin, strict=True)
        )
        if hasattr(psf, "wide_at"):
            self.wide_at = self._wide_at

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y) of the image."""
        return self.on_detector.at(x + self._origin[0], y + self._origin[1])

    def _wide_at(self, x: float, y: float) -> PSFStamp:
        return self.on_detector.wide_at(x + self._origin[0], y + self._origin[1])


def placed(psf: Any, origin: Sequence[int], told: bool) -> PSFProvider:
    """Return a PSF for an image at some place on the detector, which the user may have `told`.

    The PSFs that `read_psf` makes are in the detector's pixels, except those that were fitted to
    the exposure itself. A provider of the user's own is in the exposure's pixels.
    """
    record = getattr(psf, "provenance", {})
    # A Piff model that knows its detector was fitted to the whole of it.
    fitted = record.get("format") == "Piff" and not record.get("detector")
    fitted |= "fitted_to" in record.get("conventions", {})
    on_detector = not fitted and (told or "seal" in record)
    varies = not isinstance(psf, PSFStamp)
    return ShiftedPSF(psf, origin) if any(origin) and on_detector and varies else psf


@dataclass(frozen=True)
class _Trimmed(WrappedPixels):
    """One rectangle of another source."""

    part: Box

    @property
    def shape(self) -> tuple[int, int]:
        return box_shape(self.part)

    def read(self, box: Box) -> Pixels:
        rows, columns = (
            slice(own.start + part.start, own.stop + part.start)
            for own, part in zip(box, self.part, strict=True)
        )
        return self.source.read((rows, columns))


def without_padding(found: dict[str, Any], model: Any) -> dict[str, Any]:
    """Trim a Level-2 cut-out that reaches beyond its exposure.

    astrocut pads the arrays there, but its WCS begins at the first pixel that is not padding.
    """
    pixels, shape = found["data"], shape_on_detector(model)
    if shape == pixels.shape:
        return found
    data = pixels.read(whole(pixels.shape)).data
    fill = data[0, 0]
    padding = np.isnan(data) if np.isnan(fill) else data == fill
    rows, columns = (
        slice(start := min(int(padding.all(1 - axis).argmin()), whole_size - size), start + size)
        for axis, (whole_size, size) in enumerate(zip(pixels.shape, shape, strict=True))
    )
    return found | {"data": _Trimmed(pixels, (rows, columns))}


def shape_on_detector(model: Any) -> tuple[int, ...]:
    """Return the shape of a Level-2 image without the padding that a cut-out may have."""
    own = model["meta"]["wcs"].array_shape if is_cutout(model) else None
    return tuple(own or model["data"].shape)


def level2_origin(wcs: Any, shape: tuple[int, ...], simulated: bool) -> list[int]:
    """Return the detector (x, y) of the first pixel of a Level-2 image.

    No keyword gives it. But the WCS of romancal or romanisim begins by moving the origin to the
    detector's centre, and a tool that cuts the image puts one more shift in front of that.
    """
    if not simulated and "v2v3" not in wcs.available_frames:
        return [0, 0]
    total = np.zeros(2)
    for step in _in_sequence(wcs.forward_transform):
        pair = (step.left, step.right) if getattr(step, "op", None) == "&" else ()
        if not pair or not all(isinstance(each, models.Shift) for each in pair):
            break
        total += [each.offset.value for each in pair]
    origin = [math.floor(shift + WFI_SIZE / 2) for shift in total]
    fits = all(0 <= at <= WFI_SIZE - size for at, size in zip(origin, shape[::-1], strict=True))
    return origin if fits and total.any() else [0, 0]


def _in_sequence(transform: Any) -> Iterator[Any]:
    if isinstance(transform, CompoundModel) and transform.op == "|":
        yield from _in_sequence(transform.left)
        yield from _in_sequence(transform.right)
    else:
        yield transform
