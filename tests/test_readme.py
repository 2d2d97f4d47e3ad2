"""The README repeats the headline figures, which must be the benchmarks' own."""

import json
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def ratio(benchmark, name="Our CPU time over drizzle's"):
    path = ROOT / f"docs/figures/benchmarks/{benchmark}.json"
    return json.loads(path.read_text("utf-8"))["Ratios"][name]


def test_the_times_in_the_table_are_the_recorded_ones():
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    *_, mean, joint, _ = next(line for line in lines if line.startswith("| CPU time")).split("|")
    assert float(mean) == pytest.approx(ratio("block"), abs=0.0051)
    both = ratio("joint"), ratio("joint", "The same with six different rolls")
    assert [*map(float, joint.split("to"))] == pytest.approx(both, abs=0.051)
