"""Readers of exposures, PSFs and associations; the product and its provenance."""
