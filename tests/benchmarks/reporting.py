"""Printing a benchmark's figures, and keeping them for the docs."""

import fcntl
import json
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "docs" / "figures" / "benchmarks"


def record(benchmark, row, figures, keep):
    """Print one row of named figures. With `keep`, also put it in the benchmark's JSON file."""
    figures = {name: float(f"{value:.4g}") for name, value in figures.items()}
    print(f"{row}: " + "; ".join(f"{name} {value:.4g}" for name, value in figures.items()))
    if keep:
        FOLDER.mkdir(exist_ok=True)
        with (FOLDER / f"{benchmark}.json").open("a+", encoding="utf-8") as stream:
            fcntl.flock(stream, fcntl.LOCK_EX)  # several runs may share the work
            stream.seek(0)
            rows = json.loads(stream.read() or "{}") | {row: figures}
            stream.truncate(0)
            stream.write(
                json.dumps(dict(sorted(rows.items())), indent=1, ensure_ascii=False) + "\n"
            )
