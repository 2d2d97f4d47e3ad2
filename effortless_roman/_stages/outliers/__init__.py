"""The stage that masks cosmic rays and hot pixels, which together are called hits."""

from .stage import Outliers
