"""Finding, fitting and drawing the stars of one exposure, for every stage that needs them."""

from .backgrounds import smooth_background
from .crowding import without_crowding
from .drawing import DrawnStar, drawn_sources
from .fitting import fit_radius, star_slopes
from .gaussians import Gaussians, fit_gaussians, size_and_shape
from .locus import find_locus, robust_scatter
from .noise import (
    Image,
    Noise,
    ScaledPixels,
    WholeImage,
    electron_of,
    noise_of,
    read_scaled,
    read_whole,
    require_noise,
    scaled,
)
from .peaks import Peaks, above_sky, cutouts, find_peaks, is_sharp, medians
from .response import MIDDLE, STEPS, Response, ResponseCache
from .search import StarSearch
from .selection import IsolatedStars, could_be_stars, isolated_stars
from .smoothing import gaussian_smooth
from .thresholds import (
    FARTHEST_STAR,
    HELD_OUT_EVERY,
    LEAST_ON_LOCUS,
    LEAST_TO_HOLD_OUT,
    SCATTER,
)
