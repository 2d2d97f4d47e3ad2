"""Reading catalogues of stars, and writing tables."""

from .tables import read_catalog, read_table, table_format, write_table
