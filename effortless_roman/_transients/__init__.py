"""What changed: differences from the references' sky, the sources in them, and their fluxes."""

from .candidates import search
from .difference import DifferenceImage, subtract_sky
from .light_curves import Point, measure_group, neighbourhood_side
from .linking import groups_within, link
from .sightings import afterimage_traces, flux_scale_of, sightings_of
from .thresholds import SEARCH_DAMPING
from .variances import with_one_variance
