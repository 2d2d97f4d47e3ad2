import numpy as np
import pytest
from scenes import lopsided, pixelated, sampled

from effortless_roman import PSFStamp
from effortless_roman._core.joint.forward import View, add_adjoints
from effortless_roman._core.joint.sampling import find_taps, visiting_order
from effortless_roman._core.joint.sky_patch import SkyPatch, floats, paint_psf


@pytest.mark.kernels
def test_the_adjoint_is_the_transpose_and_the_forward_is_right():
    rng, patch = np.random.default_rng(0), SkyPatch((144, 128), 0.045, 10.0)
    jacobian = np.array([[0.09, 0.06], [-0.05, 0.1]])
    transfer = patch.transform(paint_psf(patch, PSFStamp(sampled(lopsided()), 4), jacobian))
    transfer *= patch.sharpen * patch.sharpen_sampling
    x, y = rng.uniform(5, 122, (2, 501))
    order = visiting_order(x, y, 144)
    assert sorted(order) == list(range(501))
    x, y = x[order], y[order]
    view = View(patch, find_taps(x, y, patch.row_length), transfer, [])

    sky = rng.standard_normal(2 * len(patch.k), np.float32).view(np.complex64)
    values = rng.standard_normal(501, np.float32)
    add_adjoints([view], [values], back := patch.zeros())
    assert floats(sky) @ floats(back) == pytest.approx(view.forward(sky) @ values, rel=1e-4)

    wave, mode = patch.zeros(), np.hypot(patch.ku + 1.6, patch.kv - 2.3).argmin()
    wave[mode], k = 1, np.array([patch.ku[mode], patch.kv[mode]], float)
    gain = pixelated(lopsided()).kValue(*(2 * np.pi * jacobian.T @ k))
    # The wave is taken at the places to which the taps round the points, 2048 to a sample.
    x, y = ((np.floor(2048 * each) + 0.5) / 2048 for each in (x, y))
    expected = 2 * (gain * np.exp(2j * np.pi * 0.045 * (k[0] * x + k[1] * y))).real
    np.testing.assert_allclose(view.forward(wave), expected, atol=2e-5)
