"""The stage that fits the bright stars, which all of the cleaning needs, and subtracts them."""

from .merging import pointlike
from .stage import BrightStars
