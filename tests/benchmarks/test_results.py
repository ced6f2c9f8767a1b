import json

import pytest

import mfoe
from benchmarks.common import RESULTS, digest
from benchmarks.paper import report
from benchmarks.paper.tables import TABLES, columns
from mfoe.model.weights import shipped_names

SHIPPED = {name: digest(mfoe.Weights.load(name)) for name in shipped_names()}
# These score models trained for the purpose, the projector alone, and files.
WITHOUT_SHIPPED_WEIGHTS = {"ablations", "projector", "files"}
FILES = [p for p in sorted(RESULTS.glob("*.json")) if p.stem not in WITHOUT_SHIPPED_WEIGHTS]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_committed_results_are_those_of_the_shipped_weights(path):
    results = json.loads(path.read_text())
    if not path.stem.startswith("paper-"):
        others = {"automatic": "bsd.npz", "speed": "bsd.npz", "raw": "bsd-color.npz"}
        assert results["weights"] == SHIPPED[others.get(path.stem, "general.npz")]
        return
    suffix = "-color.npz" if path.stem == "paper-color" else ".npz"
    expected = {**SHIPPED, "WCRR": SHIPPED["wcrr.npz"]}
    expected |= dict.fromkeys(report.FIRST[3:5], SHIPPED[f"bsd{suffix}"])
    expected |= dict.fromkeys(report.FIRST[5:], SHIPPED[f"general{suffix}"])
    for cells in results.values():
        assert cells.keys() & expected.keys()
        for name in cells.keys() & expected.keys():
            assert cells[name]["source"]["weights"] == expected[name], name


@pytest.mark.parametrize("table", TABLES)
def test_the_manual_s_tables_follow_from_the_scores(table, tmp_path):
    cells = json.loads((RESULTS / f"paper-{table}.json").read_text())
    order = [setting.name for setting in columns(table, tmp_path)]
    assert (RESULTS / f"paper-{table}.md").read_text() == report.markdown(cells, order)
