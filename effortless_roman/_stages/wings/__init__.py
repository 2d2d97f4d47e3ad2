"""The stage that learns the rings, spikes and halo of the PSF from many exposures' stars."""

from .stage import WingFit, with_own_sum
