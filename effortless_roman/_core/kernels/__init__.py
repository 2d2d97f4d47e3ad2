"""The compiler's settings, and the FFTs and interpolation that both methods are built from."""

from . import disc_fft
from .butterflies import ELEMENT, Schedule, get, put, schedule, times, transform
from .compiled import (
    COMPILING,
    LANES,
    aligned,
    folded,
    inline,
    inner,
    jit,
    leaf,
    load,
    load_wide,
    on_first_compile,
    prefetch_lines,
    scratch,
    splat,
    splat_wide,
    store,
    total,
    totals,
)
from .nufft import (
    CHUNK,
    FRACTION_BITS,
    REACH,
    interpolate,
    interpolate_layers,
    kernel_transform,
    spread,
    sum_columns,
    workspace,
)
from .passes import give_strip, join_columns, split_columns, take_strip
