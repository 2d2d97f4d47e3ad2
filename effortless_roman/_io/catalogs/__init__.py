"""Reading catalogues of stars, and writing tables."""

from .candidates import CANDIDATES, SIGHTINGS, exposures_in, read_candidates
from .stars import read_catalog
from .tables import read_table, table_format, write_table
