"""A table's scores as Markdown, with Wilcoxon's signed-rank tests."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.stats import wilcoxon

from benchmarks.paper.quoted import QUOTED
from benchmarks.paper.record import Cell

TUNED = "MFoE, tuned"
FIRST = "direct", "TV", "WCRR", TUNED, "MFoE, automatic"


def signed_rank(ours: Sequence[float], theirs: Sequence[float]) -> tuple[float, float]:
    """Return the mean gain on the images that both have, and the two-sided p-value."""
    gains = np.array([a - b for a, b in zip(ours, theirs, strict=False)])
    return float(gains.mean()), float(wilcoxon(gains).pvalue) if gains.any() else 1.0


def markdown(cells: dict[str, dict[str, Cell]], order: Sequence[str]) -> str:
    """Return the scores, the tests and the times, for those of the settings in `order` that ran."""
    columns = {
        name: scored
        for name in order
        if (
            scored := {method: cell for method, cell in cells.get(name, {}).items() if cell["psnr"]}
        )
    }
    found = {method for column in columns.values() for method in column}
    methods = [*(method for method in FIRST if method in found), *sorted(found - set(FIRST))]

    def rows(names: Iterable[str], text: Callable[[Cell, Cell | None], str]) -> list[list[str]]:
        return [
            [name, *(text(c[name], c.get(TUNED)) if name in c else "" for c in columns.values())]
            for name in names
        ]

    def score(cell: Cell, tuned: Cell | None) -> str:
        return f"{np.mean(cell['psnr']):.2f} / {np.mean(cell['ssim']):.3f} ({len(cell['psnr'])})"

    def test(cell: Cell, tuned: Cell | None) -> str:
        if tuned is None:
            return ""
        (gain, p), (_, p_ssim) = (signed_rank(tuned[key], cell[key]) for key in ("psnr", "ssim"))
        return f"{gain:+.2f} ({p:.2g} / {p_ssim:.2g})"

    quoted = [
        [f"*{method}, quoted*", *(figures.get(name, "") for name in columns)]
        for method, figures in QUOTED.items()
    ]
    sections = {
        "PSNR / SSIM (images)": rows(methods, score) + quoted,
        "tuned MFoE's gain in dB (p of PSNR / SSIM) over": rows(
            (method for method in methods if method != TUNED), test
        ),
        "CPU seconds an image": rows(methods, lambda cell, _: f"{np.mean(cell['seconds']):.1f}"),
    }
    return "\n".join(_table([title, *columns], body) for title, body in sections.items())


def _table(head: list[str], rows: list[list[str]]) -> str:
    rows = [row for row in rows if any(row[1:])]
    lines = [head, ["---"] * len(head), *rows] if rows else []
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
