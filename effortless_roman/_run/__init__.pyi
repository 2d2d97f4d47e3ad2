from .entry_points import get_steps as get_steps
from .job import Job as Job
from .light_curves import lightcurve as lightcurve
from .light_curves import measure_light_curves as measure_light_curves
from .rerun import load_rerun as load_rerun
from .step import EffortlessStep as EffortlessStep
from .step import one_line_errors_in_strun as one_line_errors_in_strun
