"""The figures in the docs, which the tests measure and are held to.

Each test module has a file in ``docs/figures``. ``pytest --update-figures`` rewrites the values
of the tests that it runs, and any other run fails if a value has drifted from its file.
"""

import fcntl
import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "docs" / "figures"


def pytest_addoption(parser):
    parser.addoption("--update-figures", action="store_true", help="rewrite docs/figures")


@pytest.fixture
def figure(request):
    """Return a function that takes a figure's description and its value, and returns the value.

    The value may differ from the recorded one by `within`, which by default is half of it.
    """
    path = FOLDER / f"{request.path.stem.removeprefix('test_')}.json"

    def hold(text, value, within=None):
        print(f"figure: {text}: {value:.4g}")
        if request.config.getoption("--update-figures"):
            _record(path, text, float(f"{value:.4g}"))
            return value
        recorded = json.loads(path.read_text("utf-8"))[text]
        allowed = abs(recorded) / 2 if within is None else within
        assert value == pytest.approx(recorded, abs=allowed), f"has drifted from the docs: {text}"
        return value

    return hold


def _record(path, text, value):
    FOLDER.mkdir(exist_ok=True)
    with path.open("a+", encoding="utf-8") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX)
        stream.seek(0)
        known = json.loads(stream.read() or "{}") | {text: value}
        stream.truncate(0)
        stream.write(json.dumps(known, indent=1, ensure_ascii=False) + "\n")
