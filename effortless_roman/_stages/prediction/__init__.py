"""Predicting an exposure's pixels from the other exposures, for any stage that compares them."""

from .comparison import Comparison, compare_cells
from .resampling import node_vectors, subtract_resampled
from .thresholds import UNDITHERED
