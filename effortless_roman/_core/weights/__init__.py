"""The weights that turn an exposure's PSF into the target, and how they vary over it."""

from .division import Weights, recovery, target_transfer
from .field import WeightField, with_psf_middle
