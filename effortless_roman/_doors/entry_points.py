"""What stpipe asks of every package that has steps. It must be quick to import."""

from importlib.util import find_spec


def get_steps() -> list[tuple[str, str, bool]]:
    """Return (class path, alias, whether it is a pipeline) for each step."""
    steps = [("effortless_roman.EffortlessStep", "effortless", False)]
    if find_spec("romancal"):
        steps.append(("effortless_roman.pipeline.EffortlessMosaicPipeline", "effortless_mos", True))
    return steps
