"""Predicting an exposure's pixels from the other exposures, for any stage that compares them."""

from .comparison import Comparison, compare_cells
