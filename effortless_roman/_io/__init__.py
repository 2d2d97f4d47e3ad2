"""Files: what every reader and writer shares, associations, and grids that come from files."""

from .association import Association, read_association
from .credentials import logs_without_credentials, without_credentials
from .disk import (
    File,
    array_checksum,
    check_output,
    existing_file,
    expanded,
    file_checksum,
    file_identity,
    file_kind,
    file_stem,
    files_of,
    is_file_source,
    locate,
    partial_prefix,
    protect_inputs,
    reading,
    replacing,
)
from .fits_file import open_fits
from .grids import DRAWN, choose_grid, read_grid, skycell_of
from .remote import RemoteFile
from .roman_file import is_cutout, lookup, open_asdf, require_whole
from .skycells import Skymap, read_skycell
