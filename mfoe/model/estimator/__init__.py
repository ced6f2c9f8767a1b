"""The noise estimator: a small network that reads local spectra and describes an image's noise."""
