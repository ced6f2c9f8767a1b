"""The manual's page of results and the README's figures, from the templates in this folder."""

import json
import re
from pathlib import Path
from statistics import fmean
from typing import Any

import jinja2

from benchmarks.common import RESULTS
from benchmarks.paper.quoted import QUOTED

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"(<!-- results:(\w+) -->\n).*?(<!-- /results -->)", re.DOTALL)
TIE = 0.1  # dB


def rounded(value: float) -> str:
    """Return a number with two digits, or all those before its point."""
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def signed(value: float) -> str:
    """Return a difference in dB."""
    return f"{value:+.2f}" if round(value, 2) else "0.00"


def span(values: Any, form: str = ".1f") -> str:
    """Return the least and the greatest of some numbers."""
    low, *_, high = (format(value, form) for value in sorted([*values] * 2))
    return low if low == high else f"{low} to {high}"


def verdict(lead: float) -> str:
    """Return the word for a lead in dB."""
    return "tie" if abs(lead) < TIE else "win" if lead > 0 else "loss"


def leads(rows: Any, first: str, second: str) -> list[float]:
    """Return one score less another, in each of some named rows."""
    return [row[first] - row[second] for row in rows.values()]


def render(template: str, results: Path = RESULTS) -> str:
    """Fill a template in. Each results file is a variable, with "_" in place of "-"."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {f.__name__: f for f in (rounded, signed, span, verdict, leads)}
    environment.filters |= {"db": "{:.2f}".format, "percent": "{:.0%}".format, "mean": fmean}
    environment.globals |= {"quoted": QUOTED, "tie": TIE}
    for path in results.glob("*.json"):
        environment.globals[path.stem.replace("-", "_")] = json.loads(path.read_text())
    return environment.get_template(f"{template}.md.jinja").render()


def pages(results: Path = RESULTS) -> dict[Path, str]:
    """Return what the page and the README should hold."""
    readme = ROOT / "README.md"
    filled = BLOCK.sub(lambda m: m[1] + render(m[2], results) + m[3], readme.read_text("utf-8"))
    return {ROOT / "docs/results.md": render("results", results), readme: filled}
