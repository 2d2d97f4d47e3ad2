from .entry import clean as clean
from .entry import flag_outliers as flag_outliers
from .entry import flag_spikes as flag_spikes
from .entry import subtract_stars as subtract_stars
from .stages import CLEANING_STAGES as CLEANING_STAGES
