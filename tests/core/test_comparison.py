import galsim
import numpy as np
import pytest
from scenes import depth
from three_ways import CENTERS, NOISES, SCALE, exposures, images


def shapes(image):
    """Return each source's T, e1 and e2."""
    found = []
    for x, y in np.rint(CENTERS).astype(int):
        stamp = np.array(image[y - 12 : y + 13, x - 12 : x + 13], float)
        each = galsim.Image(stamp).FindAdaptiveMom(precision=1e-7)
        found.append((each.moments_sigma**2, each.observed_shape.e1, each.observed_shape.e2))
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["drizzle", "mean", "joint"])
def test_depth_holes_and_bias_beside_drizzle(method, figure):
    found = images(method)
    deep = depth(found["stars"], [found[name] for name in NOISES], CENTERS, SCALE, exposures())
    assert (
        0.7
        < figure(f"Depth: S/N of a faint star over the best possible ({method})", deep, 0.02)
        < 1.02
    )
    assert figure(f"Holes: share of the area ({method})", np.isnan(found["stars"]).mean()) == 0
    stars, galaxies = shapes(found["stars"]), shapes(found["galaxies"])
    floor = 1e-4 if method == "joint" else 0
    for text, value in {
        "Bias: mean ellipticity of round galaxies": np.hypot(*galaxies[:, 1:].mean(axis=0)),
        "Scatter of their ellipticity": galaxies[:, 1:].std(axis=0).mean(),
        "Bias: mean ellipticity of stars": np.hypot(*stars[:, 1:].mean(axis=0)),
        "Scatter of the stars' relative T": stars[:, 0].std() / stars[:, 0].mean(),
    }.items():
        figure(f"{text} ({method})", value, max(floor, value / 3))
    if method != "drizzle":
        assert np.hypot(*galaxies[:, 1:].mean(axis=0)) < 3e-4
