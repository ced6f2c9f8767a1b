"""Inverse problems with no parameter given, beside other libraries."""
