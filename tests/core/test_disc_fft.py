import numpy as np
import pytest

from effortless_roman._core.kernels import disc_fft


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("shape", "radius"), [((16, 48), 0.49), ((80, 32), 0.2), ((240, 128), 0.45)]
)
def test_both_directions_agree_with_numpy(shape, radius):
    disc, rng = disc_fft.make_disc(shape, radius), np.random.default_rng(0)
    kx, ky = disc_fft.frequencies(disc)
    stored = np.zeros(shape, bool)
    stored[ky, kx] = True
    up, across = np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])
    assert stored[(np.hypot(up, across) < radius) & (up >= 0)].all()

    modes, factor, total = rng.standard_normal((3, 2 * len(kx)), np.float32)
    image = np.zeros((shape[0], shape[1] + 3), np.float32)
    disc_fft.synthesize(disc, modes, factor, image)
    plane = np.zeros(shape, complex)
    plane[ky, kx] = modes.view(np.complex64) * factor.view(np.complex64)
    expected = 2 * np.fft.ifft2(plane, norm="forward").real
    np.testing.assert_allclose(image[:, :-3], expected, atol=3e-6 * expected.std())
    assert not image[:, -3:].any()

    image[:] = rng.standard_normal(image.shape)
    added = 2 * np.fft.fft2(image[:, :-3])[ky, kx] * factor.view(np.complex64).conj()
    expected = total.view(np.complex64) + added
    disc_fft.analyze(disc, image, factor, total)
    np.testing.assert_allclose(total.view(np.complex64), expected, atol=1e-5 * added.std())
