import json
import shutil

import pytest

import mfoe
from benchmarks import report
from benchmarks.common import RESULTS, digest
from benchmarks.gpu_problems import CASES

FILES = {path.stem: json.loads(path.read_text()) for path in sorted(RESULTS.glob("*.json"))}
UNGUIDED, GUIDED = (digest(mfoe.Weights.load(name)) for name in ("bsd.npz", "general.npz"))


@pytest.mark.parametrize("name", [name for name in FILES if "weights" in FILES[name]])
def test_committed_results_are_those_of_the_shipped_weights(name):
    assert FILES[name]["weights"] == GUIDED


@pytest.mark.parametrize("name", [name for name in FILES if name.startswith("paper-")])
def test_so_are_the_rows_of_the_paper_s_tables(name):
    for cells in FILES[name].values():
        for prefix, expected in ("MFoE", UNGUIDED), ("guided", GUIDED):
            found = {cells[row]["source"]["weights"] for row in cells if row.startswith(prefix)}
            assert found <= {expected}
        assert any(row.startswith("MFoE") for row in cells)


def test_the_page_and_the_readme_are_what_the_saved_results_give():
    for path, text in report.pages().items():
        assert path.read_text("utf-8") == text, "run `python -m benchmarks.report`"
    blocks = report.BLOCK.findall((report.ROOT / "README.md").read_text("utf-8"))
    assert [name for _, name, _ in blocks] == ["speed", "quality"]


def test_times_from_a_card_take_the_place_of_the_earlier_ones(tmp_path):
    folder = shutil.copytree(RESULTS, tmp_path / "results")
    times = {name: {"ms": 4321} for name in CASES}
    names = "FFDNet", "one evaluation in plain torch", "Richardson-Lucy"
    times["peers at 512"] = {f"{name}, ms": 7 for name in names}
    (folder / "gpu.json").write_text(json.dumps({"gpu": "Z9000", "cupy": "15", **times}))
    page, readme = report.pages(folder).values()
    assert "| 4,321 |" in page and "| 4.3 s |" in readme
    for text in page, readme:
        assert "Z9000" in text and FILES["gpu_earlier"]["commit"] not in text
