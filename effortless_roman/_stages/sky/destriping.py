"""Recording each exposure's stripes, and taking them out of its data and its noise layers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._core import Pool
from ..._io.product import pack, unpack
from ..._model import Amendment, Box, Exposure, Pixels, amend, whole
from ..stage import Context, History, Record, Stage, StageOptions, refuse_repeat
from ..stars import Image
from . import thresholds
from .fitting import (
    DIRECTIONS,
    EmptySky,
    FirstFit,
    Stripes,
    fit_differences,
    fit_empty_sky,
    with_lone_lines,
)
from .images import in_one_pixel, neighbours_of, read_brightness
from .sources import blank
from .stripes import StripePower, slow_modes

_MASKS = "compact", "large"


class Destriping(Stage):
    """Subtracts the offsets of rows and of channels, and of columns, where there are any."""

    name, seconds = "stripes", 3.0
    compares = True

    def wanted(self, options: StageOptions) -> bool:
        return options.cleaning.clean if options.sky.destripe is None else options.sky.destripe

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        if all(step["name"] != self.name for step in history):
            return True
        # Cleaning passes over stripes that were removed before it.
        return refuse_repeat(self, name) if options.sky.destripe else False

    def examine_some(
        self, exposures: list[Exposure], subjects: Sequence[int], context: Context, pool: Pool
    ) -> list[Any]:
        neighbours = neighbours_of(exposures)
        fits: dict[Exposure, FirstFit] = {}

        def fit_of(exposure: Exposure) -> FirstFit:
            if exposure not in fits:
                fits[exposure] = fit_empty_sky(exposure, read_brightness(exposure))
            return fits[exposure]

        @lru_cache(thresholds.MOST_KEPT)
        def image_of(exposure: Exposure) -> Image:
            return blank(read_brightness(exposure), fit_of(exposure).compact)

        def findings(row: int) -> Record:
            ours, others = exposures[row], [exposures[n] for n in neighbours[row]]
            stripes = fit_differences(ours, others, fit_of, image_of)
            fit = fit_of(ours)
            near = {
                each.direction: own.near for each, own in zip(fit.stripes, fit.sums, strict=True)
            }
            stripes = [with_lone_lines(each, near[each.direction]) for each in stripes]
            return _record(stripes, fit) if stripes else {}

        pool.each(fit_of, [exposures[row] for row in subjects])
        return list(pool.map(findings, subjects))

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        if not record:
            return amend(exposure, Amendment(self.name, record))
        stripes = [_recorded(way, record[way]) for way in DIRECTIONS if way in record]
        on_noise = partial(_fit_layer, exposure, stripes, record)
        amendment = Amendment(self.name, record, on_noise=on_noise)
        return amend(exposure, amendment, edit=partial(_edit, exposure, stripes))


def _record(stripes: list[Stripes], fit: FirstFit) -> Record:
    record = {name: pack(np.packbits(getattr(fit, name), axis=0)) for name in _MASKS}
    for each in stripes:
        modes = each.modes
        rms = float(np.sqrt(np.mean(modes**2))) or 1.0
        # No mode is more than the root of their number times that, so half precision holds all.
        stored = (modes / rms).astype(np.float16)
        record[each.direction] = {
            "rms": rms,
            "start": each.start,
            "power": each.power._asdict(),
            "shared": pack(stored[:, 0]),
            "own": pack(stored[: slow_modes(len(modes)), 1:]),
        }
    return record


def _recorded(direction: str, record: Record) -> Stripes:
    shared, own = unpack(record["shared"]), unpack(record["own"])
    modes = np.c_[shared, np.pad(own, [(0, len(shared) - len(own)), (0, 0)])].astype(float)
    return Stripes(
        direction, record["start"], StripePower(**record["power"]), modes * record["rms"]
    )


def _subtract(exposure: Exposure, stripes: list[Stripes], box: Box, image: Image) -> None:
    factor = in_one_pixel(exposure, box)
    for each in stripes:
        each.subtract(image, box, factor)


def _edit(exposure: Exposure, stripes: list[Stripes], box: Box, pixels: Pixels) -> None:
    _subtract(exposure, stripes, box, pixels.data)


def _fit_layer(
    exposure: Exposure, stripes: list[Stripes], record: Record, layer: Image
) -> Callable[[Box, Image], None]:
    """Fit a whole layer as the empty sky was fitted: on the same pixels, with the same filter."""
    box, found = whole(exposure.shape), []
    compact, large = (np.unpackbits(unpack(record[name]), axis=0) > 0 for name in _MASKS)
    image = blank(layer / in_one_pixel(exposure, box), compact)
    image[np.isnan(read_brightness(exposure)) | np.isinf(image)] = np.nan
    for each in stripes:
        sums = EmptySky.of(image, large, each.direction, each.start)
        found.append(replace(each, modes=sums.fit(each.power)))
        found[-1].subtract(image, box)
    return partial(_subtract, exposure, found)
