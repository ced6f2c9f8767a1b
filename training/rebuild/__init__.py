"""Trains every network that ships with mfoe, from one recipe file."""
