"""Comparing the bright stars of an output with its target PSF."""

from .verdict import check_psf
