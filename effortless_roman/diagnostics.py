"""Looking inside the method: weights, output PSFs, leakage, distortion, masks and star errors.

Each function that computes returns a small object whose ``plot()`` gives a matplotlib figure.
"""

from ._core.geometry import Distortion, distortion
from ._science.mask_diagnostics import MaskPropagation, mask_propagation
from ._science.plots import plot_distortion, plot_phase_errors
from ._science.psf_diagnostics import (
    LeakageScan,
    OutputPSF,
    WeightMap,
    leakage_scan,
    output_psf,
    weight_field,
)
from ._science.report import write_report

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
    "plot_phase_errors",
    "weight_field",
    "write_report",
]
