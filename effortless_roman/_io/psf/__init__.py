"""Reading PSFs, each under the conventions of the tool that made it."""

from .automatic import warn_of_capacitance
from .fitted import fitted_hdus, fitted_name
from .jitter import with_jitter
from .seal import trusted_provenance
from .sets import ObservationPSFs, Request, match_psf, warn_of_shared_fits
from .sources import PSFSource, open_psf, read_psf, read_recorded_psf, read_target
