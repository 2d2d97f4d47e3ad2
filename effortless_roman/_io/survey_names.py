"""How the lensing survey names its exposures and the files that go with them."""

from __future__ import annotations

import re
from typing import NamedTuple


class FolderLayout(NamedTuple):
    """One of the formats that pyimcom's INDATA names."""

    #: The folder of the exposures within INDATA's, and how their names begin and end
    folder: str
    prefix: str
    suffix: str
    #: How the name of a noise-free image begins, if there are any
    truth: str | None
    #: How the name of an observation's PSFs begins
    psf: str


LAYOUTS = {
    "L2_2506": FolderLayout("", "sim_L2", ".asdf", "Roman_WAS_truth", "psf_polyfit"),
    "anlsim": FolderLayout("simple", "Roman_WAS_simple_model", ".fits", None, "psf_polyfit"),
    "dc2_imsim": FolderLayout("simple", "dc2", ".fits", "dc2", "dc2_psf"),
}
_BY_PREFIX = {layout.prefix: layout for layout in LAYOUTS.values()}
_EXPOSURE = re.compile(rf"({'|'.join(_BY_PREFIX)})_([A-Z]\d{{3}})_(\d+)_(\d\d?)(?:[._].*)")
_PSF = re.compile(r"(?:(?:psf_polyfit|dc2_psf)_(\d+)\.fits(?:\.gz)?|ffov_(\d+)\.piff)")


class SurveyName(NamedTuple):
    """What the name of one of the survey's exposures says."""

    layout: FolderLayout
    filter: str
    observation: int
    detector: int

    @property
    def key(self) -> str:
        """The part that the names of the exposure's other files share."""
        return f"{self.filter}_{self.observation}_{self.detector}"


def survey_name(name: str) -> SurveyName | None:
    """Return the parts of a name like sim_L2_H158_123_4.asdf, or None for any other name."""
    found = _EXPOSURE.fullmatch(name)
    return found and SurveyName(_BY_PREFIX[found[1]], found[2], int(found[3]), int(found[4]))


def observation_of_psf(name: str) -> int | None:
    """Return the observation in a name like psf_polyfit_123.fits or ffov_123.piff."""
    found = _PSF.fullmatch(name)
    return found and int(found[1] or found[2])
