"""Whole solves against the clock: beside the first release, and beside other libraries."""
