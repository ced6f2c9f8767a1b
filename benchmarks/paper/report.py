"""A table's scores as Markdown. A column has one set of images, and no cell is empty."""

from collections.abc import Sequence

import numpy as np

from benchmarks.paper.quoted import QUOTED, SIZES
from benchmarks.paper.record import Cell

TUNED, GUIDED = "MFoE, tuned", "guided, automatic"
FIRST = "direct", "TV", "WCRR", TUNED, "MFoE, automatic", GUIDED, "guided, tuned"


def markdown(cells: dict[str, dict[str, Cell]], order: Sequence[str]) -> str:
    """Return the methods side by side, and then the whole test sets beside the paper's figures."""
    scored = {name: {k: c for k, c in cells.get(name, {}).items() if c["psnr"]} for name in order}
    most = max(map(len, scored.values()), default=0)
    compared = {name: column for name, column in scored.items() if len(column) > min(most - 1, 1)}
    whole = {
        name: column[TUNED]["psnr"]
        for name, column in scored.items()
        if TUNED in column and len(column[TUNED]["psnr"]) == SIZES.get(name)
    }
    return "\n".join(filter(None, (_compared(compared) if most else "", _quoted(whole))))


def _compared(columns: dict[str, dict[str, Cell]]) -> str:
    """Take the methods that every column has, on the images that all of them have had."""
    found = set.intersection(*map(set, columns.values()))
    methods = [*(method for method in FIRST if method in found), *sorted(found - set(FIRST))]
    if not methods:
        return ""
    counts = {
        name: min(len(c[method]["psnr"]) for method in methods) for name, c in columns.items()
    }

    def score(cell: Cell, count: int) -> str:
        return f"{np.mean(cell['psnr'][:count]):.2f} / {np.mean(cell['ssim'][:count]):.3f}"

    head = ["PSNR / SSIM", *(f"{name} ({count} images)" for name, count in counts.items())]
    rows = [[m, *(score(columns[name][m], n) for name, n in counts.items())] for m in methods]
    return _table(head, rows)


def _quoted(ours: dict[str, list[float]]) -> str:
    rows = [[TUNED, *(f"{np.mean(scores):.2f}" for scores in ours.values())]]
    rows += [[f"*{m}, quoted*", *(figures[name] for name in ours)] for m, figures in QUOTED.items()]
    return _table(["PSNR on the whole set", *ours], rows) if ours else ""


def _table(head: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in [head, ["---"] * len(head), *rows])
