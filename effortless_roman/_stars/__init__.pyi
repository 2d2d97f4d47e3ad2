from .measurement import average_stars as average_stars
from .measurement import measure_stars as measure_stars
