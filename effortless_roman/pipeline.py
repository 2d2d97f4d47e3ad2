"""romancal's mosaic pipeline and catalogues, adapted to our mosaics. This needs romancal."""

from __future__ import annotations

import logging
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from romancal.datamodels.fileio import open_dataset
from romancal.multiband_catalog import MultibandCatalogStep
from romancal.pipeline import MosaicPipeline
from romancal.source_catalog import SourceCatalogStep, psf

from ._diagnostics import Detection, MeasuredImage, correct_errors
from ._io import logs_without_credentials, lookup, replacing
from ._io.product import write_matching_epsf, write_references
from ._model import FWHM_PER_SIGMA
from ._run import EffortlessStep, one_line_errors_in_strun

__all__ = [
    "EffortlessMosaicPipeline",
    "EffortlessMultibandCatalogStep",
    "EffortlessSourceCatalogStep",
]

log = logging.getLogger(__name__)


@contextmanager
def _centered_kernels() -> Iterator[None]:
    """Keep romancal's PSF-matching kernel to an odd size.

    At half of all pixel scales its size comes out even. That moves the matched image by half a
    pixel, which costs an aperture of 0.1" up to 5% of its flux.
    """
    original = getattr(psf, "_downsample_by_interpolation", None)
    if original is None:
        log.warning("This romancal is new to us, so check that its PSF-matched fluxes are right")
        yield
        return

    def downsample(kernel: Any, factor: int) -> Any:
        while -(-len(kernel) // factor) % 2 == 0:
            kernel = kernel[1:-1, 1:-1]
        return original(kernel, factor)

    psf._downsample_by_interpolation = downsample
    try:
        yield
    finally:
        psf._downsample_by_interpolation = original


class _OwnReferences:
    """Gives a step of romancal the epsf and apcorr of each mosaic's own PSF, in place of CRDS's.

    The catalogue's errors also get the noise that the mosaic's pixels share. A reference that the
    user overrides, or an image that is not ours, goes the usual way.
    """

    prefetch_references = False

    @classmethod
    def get_config_reftype(cls) -> str:
        """Return the name of CRDS's parameters for romancal's own step."""
        romancals: Any = next(c for c in cls.__mro__ if c.__module__.startswith("romancal."))
        return romancals.get_config_reftype()

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """Return the loggers that stpipe is to configure."""
        return *SourceCatalogStep.get_stpipe_loggers(), "effortless_roman"

    def process(self, dataset: Any) -> Any:
        """Return the catalogue and the segmentation map."""
        with one_line_errors_in_strun(), tempfile.TemporaryDirectory() as folder:
            self._folder = Path(folder)
            self._written: dict[str, dict[str, Path]] = {}
            self._images: dict[str, MeasuredImage] = {}
            results = super().process(dataset)  # type: ignore[misc]
        if self._images and len(catalog := results[0].source_catalog):
            unknown = correct_errors(catalog, self._images, self._detection())
            if unknown:
                log.warning(
                    "These errors leave out the noise that neighbouring pixels share, so they are "
                    "several times too small: %s",
                    ", ".join(unknown),
                )
        return results

    def _detection(self) -> Detection:
        """Return how the step finds its sources."""
        raise NotImplementedError

    def get_reference_file(self, input_file: Any, reference_file_type: str) -> Any:
        """Return the path of a reference file for a mosaic."""
        if reference_file_type == "apcorr" and (image := MeasuredImage.of(input_file)):
            self._images[input_file.meta.instrument.optical_element.lower()] = image
        if not self._is_ours(input_file, reference_file_type):
            return super().get_reference_file(input_file, reference_file_type)  # type: ignore[misc]
        meta = input_file.meta
        key = f"{meta.instrument.optical_element} {dict(lookup(meta, 'effortless.target'))}"
        if key not in self._written:
            folder = self._folder / str(len(self._written))
            self._written[key] = write_references(input_file, folder)
        return str(self._written[key][reference_file_type])

    def _is_ours(self, model: Any, kind: str) -> bool:
        return (
            kind in ("epsf", "apcorr")
            and lookup(getattr(model, "meta", None), "effortless.target") is not None
            and self.get_ref_override(kind) is None  # type: ignore[attr-defined]
        )


class EffortlessSourceCatalogStep(_OwnReferences, SourceCatalogStep):
    """romancal's source catalogue and forced photometry, with the PSF of our mosaic.

    It takes the same input and options as ``SourceCatalogStep``.
    """

    class_alias = "effortless_source_catalog"

    def _detection(self) -> Detection:
        if not hasattr(self, "template_fwhm"):  # romancal 1.1
            return Detection(self.kernel_fwhm / FWHM_PER_SIGMA)
        # The kernel is now in arcseconds, and each segment gets the eight neighbours of its pixels.
        (image,) = self._images.values()
        return Detection(self.kernel_fwhm / FWHM_PER_SIGMA / image.scale, growth=4 / math.pi)


class EffortlessMultibandCatalogStep(_OwnReferences, MultibandCatalogStep):
    """romancal's multiband catalogue, with the PSF of our mosaic in each filter.

    It takes the same input and options as ``MultibandCatalogStep``.
    """

    class_alias = "effortless_multiband_catalog"

    def process(self, dataset: Any) -> Any:
        """Return the catalogue and the segmentation map."""
        if self.inject_sources:
            log.warning("romancal injects sources with the PSF of a drizzled image, not with ours")
        library = open_dataset(dataset, update_version=self.update_version, as_library=True)
        bands = library.map_function(lambda m, _: m.meta.instrument.optical_element, modify=False)
        self._reddest, self._next_is_matching = max(bands), True
        reference = self.psf_match_reference_filter or library.asn.get("psf_match_reference_filter")
        self._reference = (reference or self._reddest).upper()
        if self._reference != self._reddest:
            log.warning(
                "The reference filter is not the reddest, so romancal's blur of PSF-matched images "
                "stays in, and their smallest apertures are off by a few per cent"
            )
        with _centered_kernels():
            return super().process(library)

    def _detection(self) -> Detection:
        narrowest = min(self.kernel_fwhms or [2.0])
        return Detection(narrowest / FWHM_PER_SIGMA, reference=self._reference.lower())

    def get_reference_file(self, input_file: Any, reference_file_type: str) -> Any:
        """Return the path of a reference file for a mosaic.

        romancal asks twice for the epsf of the reference filter: first to match the other filters
        to it, and then to fit its own stars. The first gets an epsf that is made for matching,
        unless some filter is redder, since romancal matches those the other way round.
        """
        if reference_file_type == "epsf" and self._is_ours(input_file, "epsf"):
            reference = (self.psf_match_reference_filter or self._reddest).upper()
            if input_file.meta.instrument.optical_element == reference == self._reddest:
                matching, path = self._next_is_matching, self._folder / "matching_epsf.asdf"
                self._next_is_matching = not matching
                if matching:
                    return str(path if path.exists() else write_matching_epsf(input_file, path))
        return super().get_reference_file(input_file, reference_file_type)


class EffortlessMosaicPipeline(MosaicPipeline):
    """Flux, sky matching, reconstruction with outlier rejection, and the source catalogue.

    The reconstruction keeps the name ``resample``, so its options are ``steps.resample.psf``
    and so on. Existing products are replaced only if ``steps.resample.overwrite`` is set.
    Outliers are flagged by the reconstruction, unless ``romancal_outliers`` is set.
    """

    class_alias = "effortless_mos"
    spec = """
        romancal_outliers = boolean(default=False)  # run romancal's outlier step in place of ours
    """
    prefetch_references = False
    step_defs: ClassVar = MosaicPipeline.step_defs | {
        "resample": EffortlessStep,
        "source_catalog": EffortlessSourceCatalogStep,
    }

    @classmethod
    def get_config_reftype(cls) -> str:
        """Return the name of CRDS's parameters for romancal's own pipeline."""
        return MosaicPipeline.get_config_reftype()

    @classmethod
    def _get_config_from_parameters(cls, *args: Any) -> Any:
        """Return what CRDS has for romancal's pipeline and its steps, resample among them."""
        config = MosaicPipeline._get_config_from_parameters(*args)
        for section in (config, *config["steps"].values()):
            section.pop("class", None)
            section.pop("name", None)
        if resample := config["steps"].get("resample"):
            resample.setdefault("prefer_skycell", True)  # they are written for romancal's order
        return config

    def process(self, dataset: Any) -> Any:
        """Return the mosaic, the catalogue and the segmentation map."""
        theirs, ours = self.outlier_detection, self.resample
        before = theirs.skip, ours.flag_outliers
        if not (theirs.skip or self.romancal_outliers):
            theirs.skip = True
            if ours.flag_outliers is None:
                log.info("Outliers are flagged in resample, so outlier_detection is skipped")
                ours.flag_outliers = True
        try:
            return super().process(dataset)
        finally:
            theirs.skip, ours.flag_outliers = before

    @staticmethod
    def get_stpipe_loggers() -> tuple[str, ...]:
        """Return the loggers that stpipe is to configure."""
        return *MosaicPipeline.get_stpipe_loggers(), "effortless_roman"

    def run(self, *args: Any) -> Any:
        """Return the mosaic, the catalogue and the segmentation map."""
        with one_line_errors_in_strun(), logs_without_credentials():
            return super().run(*args)

    def _later_products(self, mosaic: str) -> list[str]:
        """Return the files that will be saved beside a mosaic, so that they are checked with it."""
        saved = self.save_results and not self.source_catalog.skip
        return [
            mosaic.removesuffix("coadd.asdf") + end for end in ("cat.parquet", "segm.asdf") if saved
        ]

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
