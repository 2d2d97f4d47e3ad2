"""The sky's level and the detector's stripes, and the noise that is left after them."""

from .destriping import Destriping
from .matching import SkyMatching
from .noise_check import check_noise
