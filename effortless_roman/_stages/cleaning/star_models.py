"""Drawing the fitted stars into an exposure's pixels, in order to subtract them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._model import (
    Box,
    Exposure,
    InputError,
    Pixels,
    amendments_of,
    cached,
    intersect,
    sky_of,
    to_vectors,
    within,
)
from .levels import Noise, flux_in_pixel, flux_unit, unit_ratio
from .response import Image, Response, add_halo, response_at, response_near
from .star_fit import around

STARS = "bright_stars"
#: No star is followed further than so many pixels, on the detector or from beyond it.
NEAR_DETECTOR = 512
#: A halo reaches at least as far as the one that the core would have removed.
_LEAST_HALO = 128
#: Spikes and halos are followed until they fall to these shares of the sky's noise.
_FAINT_SPIKE, _FAINT_HALO = 0.3, 0.01


@dataclass(frozen=True)
class StarModel:
    """One star in one exposure. Its pixels sum to `amount` times the noise of the sky."""

    exposure: Exposure
    x: float
    y: float
    amount: float
    #: The variance in square pixels by which the exposure's stars are wider than its PSF
    blur: float = 0.0

    @cached
    def spike(self) -> float:
        """The height of the spikes, times the squared distance in pixels."""
        return self.amount * response_near(self.exposure, self.x, self.y).spike

    @cached
    def spike_reach(self) -> float:
        """The distance in pixels at which the spikes are lost in the noise."""
        return min(math.sqrt(self.spike / _FAINT_SPIKE), NEAR_DETECTOR)

    @cached
    def reach(self) -> int:
        """A distance in pixels beyond which the model is certain to be zero."""
        return (_LEAST_HALO if self.spike_reach < 24 else NEAR_DETECTOR) + 5

    def response(self) -> Response:
        """Return the response through which the star is drawn."""
        return response_at(self.exposure, self.x, self.y, self.spike_reach, self.blur)

    def draw(self, image: Image, box: Box, scale: float, *, halo: bool) -> None:
        """Add the star, times `scale`, to an image of some pixels of the exposure.

        With `halo`, the light that the stamp lacks is added too, falling as r⁻³ outside it. The
        core would have done that for a star that was left in the exposure.
        """
        response, x, y = self.response(), self.x - box[1].start, self.y - box[0].start
        response.add_to(image, x, y, scale * self.amount)
        if halo and response.missing > 1e-5:
            # The integral of r⁻³ outside a square of half side a is 4√2 / a.
            height = self.amount * response.missing * response.radius / (4 * math.sqrt(2))
            reach = max((height / _FAINT_HALO) ** (1 / 3), 2 * response.radius, _LEAST_HALO)
            add_halo(image, x, y, scale * height, response.radius, min(reach, self.reach - 5))

    def touches(self, box: Box) -> bool:
        """Return whether any of the star's light could fall on some pixels."""
        places = zip((self.y, self.x), box, strict=True)
        return all(s.start - self.reach < place < s.stop + self.reach for place, s in places)


@dataclass(frozen=True)
class Stars:
    """The bright sources of one exposure, as its record lists them."""

    rows: list[Mapping[str, Any]]
    models: list[StarModel]
    #: The noise of the sky, which is the unit of the models
    noise: Noise
    halo: bool
    #: Whether the stars are taken out of the exposure, and not only known of
    subtracted: bool

    @classmethod
    def of(cls, exposure: Exposure, record: Mapping[str, Any]) -> Stars:
        """Place a record's stars in an exposure, each at its own fit if it has one."""
        rows = [row for row in record["stars"] if row["kind"] != "transient" or "sky" in row]
        fits = [row.get("fit") or (row["ra"], row["dec"], row["flux"]) for row in rows]
        ra, dec, flux = np.reshape(fits, (-1, 3)).T
        x, y = sky_of(exposure).locate(to_vectors(ra, dec), NEAR_DETECTOR).T
        known = np.flatnonzero(np.isfinite(x))
        x, y = x[known], y[known]
        flux = flux[known] * unit_ratio(record["unit"], flux_unit(exposure))
        noise = Noise(**record["noise"])
        amounts = flux / flux_in_pixel(exposure, x, y) / noise.sigma
        models = [
            StarModel(exposure, column, row, amount, record["blur"])
            for column, row, amount in np.c_[x, y, amounts].tolist()
        ]
        return cls([rows[n] for n in known], models, noise, record["halo"], record["subtract"])

    @classmethod
    def in_staged(cls, exposure: Exposure) -> Stars:
        """Return the stars that an earlier stage found in an exposure."""
        if (record := star_record(exposure)) is None:
            raise InputError(
                f"{exposure.name}: was not cleaned along with the other exposures; clean them all "
                "in one call"
            )
        return cls.of(exposure, record)

    def near(self, box: Box) -> list[tuple[Mapping[str, Any], StarModel]]:
        """Return the sources whose light could fall on some pixels."""
        pairs = zip(self.rows, self.models, strict=True)
        return [(row, model) for row, model in pairs if model.touches(box)]

    def subtract(self, box: Box, pixels: Pixels) -> None:
        """Take the stars out of some pixels, and put plain sky in their saturated cores."""
        for row, model in self.near(box):
            if row["kind"] == "star":
                model.draw(pixels.data, box, -self.noise.sigma, halo=self.halo)
        for row, model in self.near(box):
            if has_core(row):
                _fill_core(row, model, box, pixels, self.noise.sigma)


def has_core(row: Mapping[str, Any]) -> bool:
    """Return whether a row of a record is a subtracted star that is saturated in this exposure."""
    return bool(row["kind"] == "star" and row["saturated"] and row.get("core"))


def core_of(row: Mapping[str, Any], model: StarModel, box: Box) -> tuple[Box, Any]:
    """Return the part of a box that holds a star's core, and which of its pixels are in that."""
    part = intersect(around(model.x, model.y, row["core"] + 2), box)
    rows, columns = np.ogrid[part]
    return within(part, box), np.hypot(columns - model.x, rows - model.y) < row["core"] + 1


def _fill_core(
    row: Mapping[str, Any], model: StarModel, box: Box, pixels: Pixels, sigma: float
) -> None:
    part, inside = core_of(row, model, box)
    bad = pixels.mask[part] | ~np.isfinite(pixels.data[part])
    for variance in pixels.variances.values():
        bad |= ~np.isfinite(variance[part])
    core = inside & bad
    pixels.data[part][core], pixels.mask[part][core] = row["sky"], False
    # The core is as uncertain as the star's flux, which goes into the first part of the variance.
    light = np.zeros(core.shape, np.float32)
    x, y = model.x - box[1].start - part[1].start, model.y - box[0].start - part[0].start
    error = model.amount * sigma * row["flux_error"] * math.sqrt(row["fits"]) / row["flux"]
    response_near(model.exposure, model.x, model.y).add_to(light, x, y, error)
    for number, variance in enumerate(pixels.variances.values()):
        variance[part][core] = 0 if number else light[core] ** 2 + sigma**2


def star_record(exposure: Exposure) -> Mapping[str, Any] | None:
    """Return the record of an exposure's bright stars, or None if they were not looked for."""
    latest = reversed(amendments_of(exposure))
    return next((each.record for each in latest if each.stage == STARS), None)
