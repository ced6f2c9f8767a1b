import json

import pytest

import mfoe
from benchmarks.common import RESULTS, digest

FILES = {path.stem: json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))}
UNGUIDED, GUIDED = (digest(mfoe.Weights.load(name)) for name in ("bsd.npz", "general.npz"))


@pytest.mark.parametrize("name", [name for name in FILES if "weights" in FILES[name]])
def test_committed_results_are_those_of_the_shipped_weights(name):
    assert FILES[name]["weights"] == (UNGUIDED if name == "speed" else GUIDED)


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith("paper-")])
def test_so_are_the_rows_of_the_paper_s_tables(name):
    for cells in FILES[name].values():
        for prefix, expected in ("MFoE", UNGUIDED), ("guided", GUIDED):
            found = {cells[row]["source"]["weights"] for row in cells if row.startswith(prefix)}
            assert found <= {expected}
        assert any(row.startswith("MFoE") for row in cells)
