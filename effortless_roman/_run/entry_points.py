"""What stpipe asks of every package that has steps. It must be quick to import."""

from importlib.util import find_spec


def get_steps() -> list[tuple[str, str, bool]]:
    """Return (class path, alias, whether it is a pipeline) for each step."""
    steps = [("effortless_roman.EffortlessStep", "effortless", False)]
    if find_spec("romancal"):
        steps += [
            (f"effortless_roman.pipeline.{name}", alias, name.endswith("Pipeline"))
            for name, alias in (
                ("EffortlessMosaicPipeline", "effortless_mos"),
                ("EffortlessSourceCatalogStep", "effortless_source_catalog"),
                ("EffortlessMultibandCatalogStep", "effortless_multiband_catalog"),
            )
        ]
    return steps
