from .entry import align as align
from .entry import calibration_table as calibration_table
from .entry import check_psf as check_psf
from .entry import fit_psfs as fit_psfs
from .entry import save_psfs as save_psfs
from .entry import self_calibrate as self_calibrate
from .stages import CALIBRATION_STAGES as CALIBRATION_STAGES
