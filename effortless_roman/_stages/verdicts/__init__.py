"""The stage that judges each exposure by the others, and mends it or leaves it out."""

from .stage import Verdicts
