import galsim
import numpy as np
from galsim_drawing import draw, response
from survey_scenes import stamp_of

from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.optics import draw_whole
from effortless_roman._simulate.survey_field import DEC, RA, source_at


def test_sources_are_as_galsim_draws_them_but_reach_further():
    disc = galsim.Exponential(half_light_radius=0.1).shear(g1=0.2, g2=0.1)
    sources = [source_at(0.03, 0.01, 20), source_at(0.6, -0.4, 19, disc)]
    wcs, psf = wfi_like_wcs(RA, DEC, (120, 120), roll=25), response(stamp_of("F106", 24))
    image = draw_whole(wcs, 120, sources, "F106")
    truth = draw(wcs, (120, 120), sources, lambda x, y: psf, radius=24)
    assert abs(image - truth).max() < 1e-3 * truth.max()
    assert 0.005 < np.sum(image[truth == 0]) / truth.sum() < 0.02
