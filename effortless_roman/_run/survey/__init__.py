"""The drivers that share a survey among many workers: its mosaic, and its subtraction."""

from .driver import mosaic, run_survey
from .manifest import Manifest, manifest_name
from .subtraction import run_subtraction, subtract
