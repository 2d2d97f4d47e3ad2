"""Every option, declared once. The command line, the step and the docs are made from these."""

from .choices import PathLike, as_plain, pick, refuse_unknown, spells_out
from .cleaning import CleaningOptions
from .injection import LayerOptions
from .layer_names import Injection
from .measuring import StarOptions
from .placement import GridOptions
from .psf_reading import PSFOptions
from .reading import ReadOptions
from .self_calibration import CalibrationOptions
from .settings import Settings, default_fill, removes_wings
from .survey import SurveyOptions
