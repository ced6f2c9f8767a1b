"""One image: its options, measurements, parameters and solve."""
