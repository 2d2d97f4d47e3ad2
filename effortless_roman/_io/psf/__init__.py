"""Reading PSFs, each under the conventions of the tool that made it."""

from .fitted import fitted_hdus, fitted_name
from .recorded import read_recorded_psf
from .seal import trusted_provenance
from .sets import match_psf
from .sources import PSFSource, open_psf, read_psf
from .target import read_target
