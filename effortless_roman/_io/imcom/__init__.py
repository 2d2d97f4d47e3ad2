"""The files of pyimcom: its configuration, its blocks, and layers stored beside exposures."""

from .block import BlockUnit, with_unit_variance, write_block
from .config import ImcomConfig, read_imcom_config
from .stored import StoredImage, stored_images, stored_noise, stored_truth, truth_file
