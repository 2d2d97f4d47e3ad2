"""Reading catalogues of stars, and writing tables."""

from .stars import read_catalog
from .tables import read_table, table_format, write_table
