"""Indexing, reductions and thresholds, which every layer uses."""
