from .tables import read_catalog as read_catalog
from .tables import table_format as table_format
from .tables import write_table as write_table
