"""Rerun the tables of the paper. See ``python -m benchmarks.paper --help``."""
