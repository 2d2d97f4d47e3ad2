"""The colours of sources, and the correction of an image for them."""

from .correction import apply_slopes, correct_colors, correct_in_place, require_colors
from .slopes import assumed_slope, slopes_of, to_jansky
