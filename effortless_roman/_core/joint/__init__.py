"""The method ``joint``: solve for the one sky that explains all the exposures."""

from .combination import METHOD
