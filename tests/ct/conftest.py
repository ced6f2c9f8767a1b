import logging

import pytest


@pytest.fixture
def told(caplog):
    """Returns the notes that were logged since its last call."""
    caplog.set_level(logging.INFO, "mfoe")

    def take():
        text = caplog.text
        caplog.clear()
        return text

    return take
