"""The stage that fits a correction to each exposure's PSF."""

from .stage import PSFFit
