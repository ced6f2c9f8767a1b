import json
from pathlib import Path

import pytest

from tests import interface

RECORDS = sorted((Path(__file__).parent / "formats").glob("interface-*.json"))


def recorded(path, commands):
    # The changelog announces that these weights, once a default, no longer ship.
    entries = json.loads(path.read_text().replace("bsd-guided.npz", "general.npz")).items()
    return {key: value for key, value in entries if (" " in key) == commands}


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_released_calls_still_bind(path):
    current, released = interface.names(), recorded(path, commands=False)
    assert released.keys() <= current.keys()
    for name, before in released.items():
        if before is None:
            continue
        now = current[name]
        positional = [p for p in before if p[1] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in before), name
        assert all(p in before or p[2] is not None for p in now), f"{name} needs a new argument"


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: path.stem)
def test_released_command_lines_still_parse(path):
    current, released = interface.flags(), recorded(path, commands=True)
    assert released.keys() <= current.keys()
    commands = {flag.rpartition(" ")[0] for flag in released}
    for flag, (count, choices, required) in current.items():
        if flag in released:
            count_before, choices_before, required_before = released[flag]
            # A flag may take more values than one where no positional argument could follow it.
            others = (f for f in current if f.rpartition(" ")[0] == flag.rpartition(" ")[0])
            widened = (count_before, count) == (None, "+") and all(" -" in f for f in others)
            assert (count == count_before or widened) and required <= required_before, flag
            assert choices is None or set(choices_before) <= set(choices), flag
        else:
            assert not required or flag.rpartition(" ")[0] not in commands, flag
