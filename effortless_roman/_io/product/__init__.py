"""Writing and reading our products, with their metadata and provenance."""

from .differences import save_difference
from .provenance import (
    FORMAT_VERSION,
    Origin,
    ancillary_of,
    as_yaml,
    history_of,
    is_difference,
    pack,
    plain,
    read_provenance,
    recipe_of,
    record_inputs,
    record_job,
    record_product,
    recorded_files,
    stage_names,
    unpack,
)
from .references import target_image, write_matching_epsf, write_references
from .verdicts import (
    LEFT_OUT,
    VERDICT_COLUMNS,
    left_out_line,
    verdict_of,
    verdict_rows,
    why_left_out,
)
from .wcs_forms import as_gwcs_grid, fits_header
from .writing import (
    build_mosaic,
    color_arrays,
    noise_correlation_of,
    open_arrays,
    product_format,
    provenance_hdu,
    require_calibrated,
    save_product,
    to_mosaic,
    truth_hdus,
    write_product,
    write_tree,
)
