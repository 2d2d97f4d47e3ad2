"""The step under the name that earlier releases wrote into parameter files."""

from .._run import EffortlessStep

__all__ = ["EffortlessStep"]
