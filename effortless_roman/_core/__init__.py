"""The linear reconstruction, on arrays and WCSs. It knows nothing of files or of stpipe."""

from .canvas import output_bytes
from .color_response import color_kernel, exposure_shares
from .entry import reconstruct
from .geometry import Distortion, distortion
from .machine import available_memory, usable_cores
from .methods import method_of
from .outlines import Quads, describe_gap, insets, near, overlaps
from .plan import common_band, resolve, suggested_fwhm
from .planes import Planes, shared_planes
from .rehearsal import rehearsing
from .restoration import add_star_colors, require_one_star_list
from .threads import Advance, Pool, progress_bar, terminal_bar, thread_pool
