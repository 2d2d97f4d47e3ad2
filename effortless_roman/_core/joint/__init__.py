"""The method ``joint``: solve for the one sky that explains all the exposures."""

from .combination import METHOD
from .layout import Layout
from .predicting import Prediction, predict
from .sky_model import SkyModel, SolvedTile, solve_sky
