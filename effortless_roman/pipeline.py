"""romancal's mosaic pipeline with `EffortlessStep` in place of resample. This needs romancal."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path
from typing import Any, ClassVar

from romancal.pipeline import MosaicPipeline
from romancal.source_catalog import SourceCatalogStep

from ._doors.step import EffortlessStep, one_line_errors_in_strun
from ._files.disk import replacing
from ._files.references import write_references

__all__ = ["EffortlessMosaicPipeline"]


class _MatchedCatalogStep(SourceCatalogStep):
    """The source catalogue, with references for the mosaic's own PSF in place of CRDS's."""

    prefetch_references = False

    @classmethod
    def get_config_reftype(cls) -> str:
        return SourceCatalogStep.get_config_reftype()

    def process(self, dataset: Any) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            self._references = write_references(dataset, folder)
            return super().process(dataset)

    def get_reference_file(self, input_file: Any, reference_file_type: str) -> Any:
        if (
            self.get_ref_override(reference_file_type) is None
            and reference_file_type in self._references
        ):
            return str(self._references[reference_file_type])
        return super().get_reference_file(input_file, reference_file_type)


class EffortlessMosaicPipeline(MosaicPipeline):
    """Flux, sky matching, outlier detection, reconstruction and the source catalogue.

    The reconstruction keeps the name ``resample``, so its options are ``steps.resample.psf``
    and so on. Existing products are replaced only if ``steps.resample.overwrite`` is set.
    """

    class_alias = "effortless_mos"
    prefetch_references = False
    step_defs: ClassVar = MosaicPipeline.step_defs | {
        "resample": EffortlessStep,
        "source_catalog": _MatchedCatalogStep,
    }

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """Return the loggers that stpipe is to configure."""
        return *MosaicPipeline.get_stpipe_loggers(), "effortless_roman"

    def run(self, *args: Any) -> Any:
        """Return the mosaic, the catalogue and the segmentation map."""
        with one_line_errors_in_strun():
            return super().run(*args)

    def save_model(self, model: Any, **options: Any) -> Any:
        """Save a product under romancal's name for it, whole or not at all."""
        given = self.output_dir  # type: ignore[has-type]
        folder = Path(self.make_output_path(basepath="any.asdf")).parent
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as hidden:
            self.output_dir = hidden
            try:
                saved = super().save_model(model, **options)
            finally:
                self.output_dir = given
            if saved is None:
                return None
            with replacing(folder / Path(saved).name, self.resample.overwrite) as temporary:
                shutil.move(saved, temporary)
        return folder / Path(saved).name
