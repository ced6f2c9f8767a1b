"""MRI: its operators, and the preparation of raw data."""
