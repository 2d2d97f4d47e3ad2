from .driver import mosaic as mosaic
from .driver import run_survey as run_survey
from .manifest import Manifest as Manifest
