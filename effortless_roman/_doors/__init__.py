"""The old home of the step, which parameter files saved by earlier releases still name."""
