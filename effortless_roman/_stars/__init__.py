"""Measuring stars in single exposures, without the bias that aliasing leaves."""

from .measurement import average_stars, measure_stars
