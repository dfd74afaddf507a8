"""Measurements of speed. Run them from a checkout: `python -m benchmarks --help`."""
