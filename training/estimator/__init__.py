"""Training of the noise estimator, on the shots of `training.simulation`."""
