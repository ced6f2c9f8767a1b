"""From a CT scan to its problem."""
