"""The models of the noise, and how each is estimated."""
