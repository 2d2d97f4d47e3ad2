"""The method ``mean``: reconstruct each exposure on its own, and average the images."""

from .combination import METHOD, combine_mean, unpainted
from .direct import diffuse
from .selection import NEIGHBOURHOOD, mask_reach
from .stamps import SAMPLING, PointSource, StampOperator, window_margin
