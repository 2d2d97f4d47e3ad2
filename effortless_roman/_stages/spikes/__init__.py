"""The stage that deals with the diffraction spikes that are left."""

from .stage import Spikes
