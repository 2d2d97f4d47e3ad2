"""The files of pyimcom: its configuration, what that names, its blocks, and stored layers."""

from .block import BlockUnit, with_unit_variance, write_block
from .config import ImcomConfig, read_imcom_config
from .inputs import listed_exposures, listed_psfs, require_sampling
from .masks import ImcomMasks
from .stored import (
    IN_FOLDERS,
    StoredImage,
    stored_file,
    stored_fits,
    stored_images,
    stored_noise,
)
