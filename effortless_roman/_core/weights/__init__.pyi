from .division import Weights as Weights
from .division import recovery as recovery
from .division import target_transfer as target_transfer
from .field import WeightField as WeightField
from .middle import with_psf_middle as with_psf_middle
