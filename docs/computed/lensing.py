"""The tables of the lensing page, from the figures that the benchmarks recorded."""

import json
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "figures" / "benchmarks"


def recorded(benchmark):
    return json.loads((FOLDER / f"{benchmark}.json").read_text("utf-8"))


def shear():
    yield "Case", "Galaxies", "*m* / 1e-4", "*c*\\ ₁ / 1e-4", "*c*\\ ₂ / 1e-4", "Shape noise"
    for case, row in recorded("shear").items():
        biases = (
            f"{row[f'added {name}'] * 1e4:+.2f} ± {row[f'error of the added {name}'] * 1e4:.2f}"
            for name in ("m", "c1", "c2")
        )
        noise = f"{row['shape noise at AB 24.5']:.3f} ({row['its part that is pixel noise']:.3f})"
        yield case, f"{row['galaxies']:.0f}", *(text.replace("-", "−") for text in biases), noise


def quality():
    yield "Method", "Flux over the truth", "Leakage", "Variance", "S/N over the best"
    for method in ("pyimcom", "mean", "joint"):
        row = recorded("imcom")[method]
        flux, depth = row["flux over the truth"], row["S/N over the best possible"]
        yield method, f"{flux:.4f}", row["leakage"], f"{row['variance']:.3f}", f"{depth:.2f}"


def speed():
    yield "Method", "CPU seconds", "Of which drawing layers", "Share of pyimcom's", "Peak memory"
    for case, row in recorded("imcom").items():
        if "peak GB" in row:
            times = (f"{row[key]:.0f}" for key in ("CPU seconds", "of which drawing layers"))
            ratio = row["pyimcom's time over ours"]
            yield case, *times, f"1/{ratio:.0f}", f"{row['peak GB']:.1f} GB"
        elif "CPU seconds" in row:
            yield case, f"{row['CPU seconds']:,.0f}", "", "", ""


def same_folder():
    pairs = {"between": "Ours less pyimcom's", "ours": "Our error", "pyimcom": "Its error"}
    yield (
        "Model, files, peer",
        *(f"{title} in {what}" for title in pairs.values() for what in ("flux", "T")),
    )
    for case, row in recorded("survey_folder").items():
        yield case, *(row[f"{key} {what}"] for key in pairs for what in ("flux", "T"))
