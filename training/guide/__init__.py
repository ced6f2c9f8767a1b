"""Training of the guide, with the filters and potentials beneath it held fixed."""
