"""Science on results: simulation, star measurement, calibration and diagnostics."""
