"""Reading the part of an exposure that an output needs, and filling what is missing in it."""

from .cutout import Cutout, read_cutout
from .holes import FADE, buried, fade_around, fade_at, rise
from .kriging import WINDOW_REACH, Kriging, fillable, star_errors
