"""The calibration of `mfoe.uncertainty`."""
