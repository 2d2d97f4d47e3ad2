"""How many hits we and romancal's outlier step catch, and how much light each masks.

It needs romancal.
"""

import os
import tempfile
from pathlib import Path

import common  # noqa: F401
from offline import offline_crds
from survey_scenes import misplaced, narrower, score_masks, stamp_of, survey_field

from effortless_roman import flag_outliers
from effortless_roman._simulate.survey_field import as_level2


def for_romancal(frame, band, number):
    model = as_level2(frame, band, number)
    model.meta.filename = f"{number}_cal.asdf"
    return model


def romancal_masks(frames, band, **options):
    from romancal.datamodels import ModelLibrary
    from romancal.outlier_detection import OutlierDetectionStep

    library = ModelLibrary([for_romancal(each, band, n) for n, each in enumerate(frames, 1)])
    library = OutlierDetectionStep(resample_on_skycell=False, **options).run(library)
    with library:
        return list(library.map_function(lambda model, _: model.dq & 1 > 0, modify=False))


def masks():
    for band in ("F106", "F158"):
        field = survey_field(band)
        frames, exact = field.frames(hit_share=5e-4), stamp_of(band, 128)
        cases = {
            "six exposures": (frames, range(6), exact),
            "three exposures": (frames, (0, 1, 3), exact),
            "six, PSF 2% narrow, WCS 2 mas off": (
                misplaced(frames, 2),
                range(6),
                narrower(exact, 0.02),
            ),
        }
        for case, (all_frames, numbers, psf) in cases.items():
            used, lights = ([each[n] for n in numbers] for each in (all_frames, field.lights))
            found = {
                "ours": [each.mask for each in flag_outliers(field.exposures(used, psf=psf))],
                "romancal": romancal_masks(used, band),
                "romancal, scale 2.5 1.5": romancal_masks(used, band, scale="2.5 1.5"),
            }
            for name, own in found.items():
                caught, lost = score_masks(used, lights, own)
                print(f"{band} {case:34} {name:24} hits {caught:.1%}, light masked {lost:.3%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        os.environ.update(offline_crds(Path(name)))
        masks()
