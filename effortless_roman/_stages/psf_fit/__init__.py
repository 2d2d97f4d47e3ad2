"""The stage that fits a correction to each exposure's PSF."""

from .correction import blurred_psf
from .stage import PSFFit
