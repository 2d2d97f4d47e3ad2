"""The stage that masks halos, trails and afterimages, and hits: cosmic rays and hot pixels."""

from .persistence import find_afterimages, traces
from .shapes import HALF, star_places, star_shapes
from .stage import Outliers
