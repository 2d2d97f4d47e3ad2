"""The images that are reconstructed together, on which the exposures must agree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._model import Exposure, InputError, brightness_unit, pixels_of, warn


@dataclass(frozen=True)
class Planes:
    """The images that are reconstructed together, and the unit that they are brought to."""

    layers: tuple[str, ...]
    variances: tuple[str, ...]
    unit: Any


def shared_planes(exposures: Sequence[Exposure]) -> Planes:
    """Return the layers, variances and unit, on which the exposures must agree."""
    first, unit = exposures[0], brightness_unit(exposures[0])
    for other in exposures[1:]:
        other_unit = brightness_unit(other)
        if unit is None or other_unit is None:
            matches = unit is other_unit and other.flux_per_pixel == first.flux_per_pixel
        else:
            matches = other_unit.is_equivalent(unit)
        if not matches:
            raise InputError(
                f"{first.name} and {other.name} are in units that cannot be converted: "
                f"{_describe_unit(first)} and {_describe_unit(other)}"
            )
        if other.layers.keys() != first.layers.keys():
            raise InputError(
                f"{first.name} has the layers {list(first.layers)} but {other.name} has "
                f"{list(other.layers)}; all exposures need the same"
            )
    variances = pixels_of(first).variance_names
    for other in exposures:
        if set(pixels_of(other).variance_names) != set(variances):
            warn(
                f"{first.name} has the variances {list(variances)} but {other.name} has "
                f"{list(pixels_of(other).variance_names)}, so the result has no errors and the "
                "exposures are not weighted by them"
            )
            return Planes(tuple(first.layers), (), unit)
    return Planes(tuple(first.layers), variances, unit)


def _describe_unit(exposure: Exposure) -> str:
    return f"{exposure.unit or 'no unit'}{' per pixel' if exposure.flux_per_pixel else ''}"
