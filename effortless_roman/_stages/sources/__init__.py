"""Measuring every kind of source in each exposure, and finding it again in the others."""

from .differences import difference
from .listed import Listed, find_listed
from .matching import (
    Indices,
    Matches,
    match_sources,
    members,
    shared_labels,
)
from .measuring import SourceList, east_and_north, find_sources, roll_of
