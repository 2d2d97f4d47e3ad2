"""The mosaic driver, which makes a large region as many blocks on many workers."""

from .driver import mosaic, run_survey
from .manifest import Manifest
