"""The trained model: its weights, filters and potentials."""
