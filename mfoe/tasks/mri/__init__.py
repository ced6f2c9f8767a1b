"""From an MRI scan to its problem."""
