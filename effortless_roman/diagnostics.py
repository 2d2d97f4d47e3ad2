"""Looking inside the method: weights, output PSFs, leakage, distortion, masks and star errors.

Each function that computes returns a small object whose ``plot()`` gives a matplotlib figure.
"""

from ._core import Distortion, distortion
from ._diagnostics import (
    LeakageScan,
    MaskPropagation,
    OutputPSF,
    WeightMap,
    leakage_scan,
    mask_propagation,
    output_psf,
    plot_distortion,
    plot_light_curves,
    plot_phase_errors,
    weight_field,
    write_report,
)

__all__ = [
    "Distortion",
    "LeakageScan",
    "MaskPropagation",
    "OutputPSF",
    "WeightMap",
    "distortion",
    "leakage_scan",
    "mask_propagation",
    "output_psf",
    "plot_distortion",
    "plot_light_curves",
    "plot_phase_errors",
    "weight_field",
    "write_report",
]
