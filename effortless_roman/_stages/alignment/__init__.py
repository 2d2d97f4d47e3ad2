"""The stage that fits each exposure's shift, rotation and scale."""

from .stage import Alignment
