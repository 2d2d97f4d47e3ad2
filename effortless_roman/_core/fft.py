"""The FFTs of the inner loops, none of them normalised.

They are ducc0's if it is installed, which is faster but under the GPL, and else SciPy's.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

try:
    from ducc0 import fft as _ducc
except ImportError:
    _ducc = None


def forward(images: NDArray[np.float32], columns: int | None = None) -> NDArray[np.complex64]:
    """Return the half spectra over the last two axes, or only so many of their first columns."""
    rows = _ducc.r2c(images, axes=(-1,)) if _ducc else scipy.fft.rfft(images)
    along_columns(rows[..., :columns], True)
    return rows[..., :columns]


def along_columns(spectrum: NDArray[np.complex64], is_forward: bool) -> None:
    """Transform the last axis but one, in place."""
    if _ducc:
        _ducc.c2c(spectrum, axes=(-2,), forward=is_forward, out=spectrum)
        return
    transform: Any = scipy.fft.fft if is_forward else scipy.fft.ifft
    done = transform(spectrum, None, -2, "backward" if is_forward else "forward", True)
    if not np.may_share_memory(done, spectrum):
        spectrum[:] = done


def inverse_rows(spectrum: NDArray[np.complex64]) -> NDArray[np.float32]:
    """Return the real rows, of even length, whose half spectra are given."""
    size = 2 * spectrum.shape[-1] - 2
    if _ducc:
        return _ducc.c2r(spectrum, axes=(-1,), lastsize=size, forward=False)
    return scipy.fft.irfft(spectrum, size, norm="forward")
