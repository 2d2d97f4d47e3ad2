"""Every option, declared once. The command line, the step and the docs are made from these."""

from .choices import PathLike, as_plain, pick, refuse_unknown, spells_out
from .color import STEEPEST, ColorOptions
from .injection import LayerOptions
from .layer_names import Injection
from .measuring import StarOptions
from .placement import GridOptions, SurveyOptions, WorkerOptions
from .reading import PSFOptions, ReadOptions
from .settings import Settings, default_fill, removes_wings
from .stages import CalibrationOptions, CleaningOptions, SkyOptions
from .transients import LightCurveOptions, ReferenceOptions, SubtractionOptions
