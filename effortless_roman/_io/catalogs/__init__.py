"""Reading catalogues of stars, and writing tables."""

from .tables import read_catalog, table_format, write_table
