"""The stage that masks halos, trails and afterimages, and hits: cosmic rays and hot pixels."""

from .stage import Outliers
