"""The figures in the docs, which the tests measure and are held to.

Each test module has a file in ``docs/figures``. ``pytest --update-figures`` rewrites the values
of the tests that it runs, and any other run fails if a value has drifted from its file.
"""

import fcntl
import json
import math
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "docs" / "figures"


def pytest_addoption(parser):
    parser.addoption("--update-figures", action="store_true", help="rewrite docs/figures")


@pytest.fixture
def figure(request):
    """Return a function that takes a figure's description and its value, and returns the value.

    The value must lie within a factor of two of the published one, and also `within` some distance
    of it, which by default is half of it. A value that is lost in that distance is only noise about
    zero. It is published as a bound, as is one that is given an `at_most`.
    """
    path = FOLDER / f"{request.path.stem.removeprefix('test_')}.json"

    def hold(text, value, within=None, *, at_most=None):
        print(f"figure: {text}: {value:.4g}")
        if request.config.getoption("--update-figures"):
            bound = within if within and abs(value) < within / 4 else at_most
            _record(path, text, {"at_most": bound} if bound else float(f"{value:.4g}"))
            return value
        published = json.loads(path.read_text("utf-8"))[text]
        assert agrees(value, published, within), f"{value} is not the docs' {published}: {text}"
        return value

    return hold


def agrees(value, published, within):
    if isinstance(published, dict):
        return abs(value) <= published["at_most"]
    allowed = abs(published) / 2 if within is None else within
    is_near = abs(value - published) <= allowed
    return is_near and (value == published or 0.5 <= value / (published or math.inf) <= 2)


def _record(path, text, value):
    FOLDER.mkdir(exist_ok=True)
    with path.open("a+", encoding="utf-8") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        stream.seek(0)
        known = json.loads(stream.read() or "{}") | {text: value}
        stream.truncate(0)
        stream.write(json.dumps(known, indent=1, ensure_ascii=False) + "\n")
