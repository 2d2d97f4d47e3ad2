"""Reading exposures from Roman and from other telescopes."""

from .footprints import Entry, IndexFile, as_quads, coverage, read_entries
from .level2 import BRIGHTNESS
from .members import expand, with_level
from .neighbourhoods import cut_out
from .quality import ROMAN_GOOD_BITS
from .readers import (
    checked_together,
    read_exposure,
    read_exposures,
    read_parts,
    recorded_options,
    refuse_copies,
)
