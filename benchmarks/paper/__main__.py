"""Rerun the paper's tables: tune each method on validation images, and score it on test images.

Every score is saved as it comes, so the same command goes on after an interruption, and one with
more --images extends an earlier run. The parameters that a search found are kept too.
"""

from argparse import Namespace
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

import mfoe
from benchmarks.common import RESULTS, base_parser, digest, psnr, rounded
from benchmarks.paper import methods
from benchmarks.paper.record import Record
from benchmarks.paper.tables import TABLES, Setting, columns

ROWS = "direct", "tv", "tuned", "automatic", "guided", "guided-tuned"
DEFAULT_ROWS = {
    "denoising": ("tuned", "guided-tuned"),
    "deblurring": ("direct", "tv", "automatic", "guided"),
    "mri": ROWS[:5],
    "ct": ROWS[:5],
}
QUICK = {"images": 2, "side": 44, "validation": 1, "search_iterations": 6}


def _parse(arguments: Sequence[str] | None) -> Namespace:
    parser = base_parser(__doc__)
    add = parser.add_argument
    add("--table", nargs="+", choices=TABLES, default=TABLES)
    add("--only", nargs="+", metavar="TEXT", help="the settings whose name holds one of these")
    add("--rows", nargs="*", choices=ROWS)
    add("--weights", nargs="+", default=[], help="further weights, each tuned for a row of its own")
    add("--fastmri", type=Path, metavar="FOLDER", help="knee files, in place of the stand-ins")
    add("--lodopab", type=Path, metavar="FOLDER", help="ground truth, in place of the stand-ins")
    add("--images", type=int, metavar="N", help="score on N test images, not on the subset")
    add("--rescore", action="store_true", help="forget the saved scores")
    add("--search", action="store_true", help="forget the saved parameters too")
    add("--validation", type=int, metavar="N", help="tune on N images, not on all")
    add("--validation-side", type=int, metavar="PIXELS", help="tune on their middles")
    add("--search-iterations", type=int, default=1000, metavar="N", help="at each trial")
    add("--side", type=int, metavar="PIXELS", help="use the middles of all images")
    add("--quick", action="store_true", help="one setting a table, tiny images; saves nothing")
    add("--out", type=Path, metavar="FOLDER", help="default: benchmarks/results")
    if parser.parse_args(arguments).quick:
        parser.set_defaults(**QUICK)
    else:
        parser.set_defaults(out=RESULTS)
    return parser.parse_args(arguments)


def _rows(table: str, options: Namespace) -> dict[str, methods.Method]:
    unguided, guided = map(mfoe.Weights.load, ("bsd.npz", "general.npz"))
    every = {
        "direct": methods.Direct(),
        "TV": methods.TotalVariation(),
        "MFoE, tuned": methods.Tuned(unguided),
        "MFoE, automatic": methods.Automatic(unguided),
        "guided, automatic": methods.Automatic(guided),
        "guided, tuned": methods.Tuned(guided),
    }
    wanted = DEFAULT_ROWS[table] if options.rows is None else options.rows
    rows = {name: every[name] for key, name in zip(ROWS, every, strict=True) if key in wanted}
    for source in options.weights:
        rows[Path(source).name] = methods.Tuned(mfoe.Weights.load(source))
    return rows


def _fill(
    record: Record, setting: Setting, name: str, method: methods.Method, options: Namespace
) -> None:
    """Tune one method in one setting, and score it on the images that it has not had yet."""
    source: dict[str, Any] = {"side": options.side}
    if isinstance(method, methods.Automatic):
        source["weights"] = digest(method.weights)
    cell = record.cell(setting.name, name, source)
    if options.rescore or options.search:
        cell["psnr"] = []
    if "parameters" not in cell or options.search:
        examples = setting.examples("val", options.validation_side or options.side)
        validation = list(islice(examples, options.validation))
        cell["parameters"] = rounded(method.tune(validation, options.search_iterations))
        if method.searches(denoising=setting.build is None):
            keys = "validation", "validation_side", "search_iterations"
            cell["search"] = {key: getattr(options, key) for key in keys}
        record.save()
    count = options.images or setting.count
    for example in islice(setting.examples("test", options.side), len(cell["psnr"]), count):
        x = method.solve(example, cell["parameters"])
        cell["psnr"].append(round(psnr(x, example.clean), 4))
        record.save()
    print(f"{setting.name}: {name}: {fmean(cell['psnr']):.2f} dB", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the benchmark."""
    options = _parse(arguments)
    if options.out:
        options.out.mkdir(parents=True, exist_ok=True)
    for table in options.table:
        record = Record.open(options.out and options.out / f"paper-{table}.json")
        settings = columns(table, options.data, options.fastmri, options.lodopab)
        for setting in settings[: 1 if options.quick and not options.only else None]:
            if not options.only or any(text in setting.name for text in options.only):
                for name, method in _rows(table, options).items():
                    _fill(record, setting, name, method, options)


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("stopped; the same command goes on from here") from None
