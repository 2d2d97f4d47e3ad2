"""What looks at the data before the linear core does: self-calibration, the sky and cleaning."""

from .calibration import align, calibration_table, fit_psfs, save_psfs, self_calibrate
from .cleaning import clean, flag_outliers, flag_spikes, subtract_stars
from .color import apply_slopes, correct_colors, correct_in_place, require_colors
from .flattening import destripe, match_sky
from .format2 import complete_histories
from .newcomers import StagedReference, calibrate_against, with_shared_stars
from .psf_check import check_psf
from .psf_fit import PSFFit
from .sequence import (
    Subject,
    apply_histories,
    decide_stages,
    examine,
    rows_near,
    run_stages,
    wanted_stages,
)
from .side_files import check_side_files, save_side_files
from .sky import SkyMatching, check_noise
from .stage import Context, History, Stage, StageOptions, latest, pools_of
from .star_selection import StarSelection
from .stars import ResponseCache
