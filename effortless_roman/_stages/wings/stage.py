"""Fitting the correction for each pool of exposures, and applying it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from ..._core import Pool
from ..._model import Amendment, Exposure, amend, central_stamp, middle_of, widest_of
from ..psf_fit import PSFFit
from ..stage import Context, History, Record, Stage, StageOptions, pools_of, warn_once
from ..stars import MIDDLE
from .correction import WingedPSF, Wings
from .solution import fit_wings


class WingFit(Stage):
    """Corrects the rings, spikes and halo of the PSF that some exposures share."""

    name, seconds, pools = "wings", 1.2, True

    def wanted(self, options: StageOptions) -> bool:
        return options.calibration.fits_psfs

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        return PSFFit().is_due(name, history, options)

    def examine_some(
        self, exposures: list[Exposure], subjects: Sequence[int], context: Context, pool: Pool
    ) -> list[Any]:
        labels = [(exposures[row].meta.get("detector"), exposures[row].band) for row in subjects]
        alike = defaultdict(list)
        for number, members in enumerate(pools_of(labels)):
            for n in members:
                # A camera may have several chips, and a model of another size has other faults.
                own = exposures[subjects[n]]
                alike[number, own.meta.get("chip"), central_stamp(own).data.shape].append(n)
        records: dict[int, Record] = {}
        for members in alike.values():
            shared = fit_wings([exposures[subjects[n]] for n in members], context.responses, pool)
            records |= {n: with_own_sum(exposures[subjects[n]], shared) for n in members}
        return [records[n] for n in range(len(subjects))]

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        pairs = zip(names, findings, strict=True)
        causes = [
            f"{name}: the fit of its PSF's wings diverges"
            for name, own in pairs
            if "diverged" in own
        ]
        warn_once(causes, "They are left as the model has them.")
        return findings

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        psf = None
        if "pattern" in record:
            wings = Wings.from_record(record)
            psf = context.responses.corrected(exposure, WingedPSF, wings, record["total"])
        return amend(exposure, Amendment(self.name, record), psf=psf)


def with_own_sum(exposure: Exposure, shared: Record) -> Record:
    """Add the corrected PSF's sum, and the share of the light outside its middle."""
    if "pattern" not in shared:
        return shared
    wings, (ny, nx) = Wings.from_record(shared), exposure.shape
    total = round(wings.total(widest_of(exposure.psf, (nx - 1) / 2, (ny - 1) / 2).data.sum()), 6)
    stamp = WingedPSF(exposure.psf, wings, total).at((nx - 1) / 2, (ny - 1) / 2)
    return shared | {"total": total, "halo": round(1 - middle_of(stamp, MIDDLE).data.sum(), 5)}
