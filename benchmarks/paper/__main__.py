"""Rerun the paper's tables: tune each method on validation images, and score it on test images.

Every score is saved as it comes, so the same command goes on after an interruption, and one with
more --images extends an earlier run. The parameters that a search found are kept too.
"""

import pkgutil
from argparse import Namespace
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from skimage.metrics import structural_similarity

import mfoe
from benchmarks.common import RESULTS, base_parser, digest, psnr, rounded
from benchmarks.paper import methods, report
from benchmarks.paper.quoted import SIZES
from benchmarks.paper.record import Record
from benchmarks.paper.tables import TABLES, Setting, columns
from mfoe.estimate.weights import weights_for

ROWS = "direct", "tv", "wcrr", "tuned", "automatic", "guided", "guided-tuned"
DEFAULT_ROWS = {
    "denoising": ("tv", "wcrr", "tuned", "guided-tuned"),
    "color": ("tuned", "guided-tuned"),
    "deblurring": ("direct", "tv", "wcrr", "automatic", "guided"),
    "mri": ROWS[:6],
    "ct": ROWS[:6],
}
QUICK = {"images": 2, "side": 44, "validation": 1, "search_iterations": 6}


def _parse(arguments: Sequence[str] | None) -> Namespace:
    parser = base_parser(__doc__)
    add = parser.add_argument
    add("--table", nargs="+", choices=TABLES, default=TABLES)
    add("--only", nargs="+", metavar="TEXT", help="the settings whose name holds one of these")
    add("--rows", nargs="*", choices=ROWS)
    add("--weights", nargs="+", default=[], help="further weights, each tuned for a row of its own")
    add("--denoiser", metavar="MODULE:NAME", help="f(image, sigma), for a Douglas-Rachford row")
    add("--fastmri", type=Path, metavar="FOLDER", help="knee files, in place of the stand-ins")
    add("--lodopab", type=Path, metavar="FOLDER", help="ground truth, in place of the stand-ins")
    add("--images", type=int, metavar="N", help="score on N test images, not on the subset")
    add("--rescore", action="store_true", help="forget the saved scores")
    add("--search", action="store_true", help="forget the saved parameters too")
    add("--validation", type=int, metavar="N", help="tune on N images, not on all")
    add("--validation-side", type=int, metavar="PIXELS", help="tune on their middles")
    add("--search-iterations", type=int, default=1000, metavar="N", help="at each trial")
    add("--iterations", type=int, metavar="N", help="stop WCRR and tuned MFoE there, not at 1000")
    add("--side", type=int, metavar="PIXELS", help="use the middles of all images")
    add("--quick", action="store_true", help="one setting a table, tiny images; saves nothing")
    add("--out", type=Path, metavar="FOLDER", help="default: benchmarks/results")
    if parser.parse_args(arguments).quick:
        parser.set_defaults(**QUICK)
    else:
        parser.set_defaults(out=RESULTS)
    return parser.parse_args(arguments)


def _rows(table: str, options: Namespace) -> dict[str, methods.Method]:
    shipped = mfoe.Weights.load("bsd-color.npz" if table == "color" else "bsd.npz")
    guided = weights_for(None, 3 if table == "color" else 1)
    standard: tuple[Callable[[], methods.Method], ...] = (
        methods.Direct,
        methods.TotalVariation,
        lambda: methods.Tuned(mfoe.Weights.load("wcrr.npz")),
        lambda: methods.Tuned(shipped),
        lambda: methods.Automatic(shipped),
        lambda: methods.Automatic(guided),
        lambda: methods.Tuned(guided),
    )
    rows = {
        name: make()
        for key, name, make in zip(ROWS, report.FIRST, standard, strict=True)
        if key in (DEFAULT_ROWS[table] if options.rows is None else options.rows)
    }
    for source in options.weights:
        rows[Path(source).name] = methods.Tuned(mfoe.Weights.load(source))
    if options.denoiser:
        denoiser = pkgutil.resolve_name(options.denoiser)
        rows[f"Douglas-Rachford, {denoiser.__name__}"] = methods.PlugAndPlay(denoiser)
    return rows


def _fill(
    record: Record, setting: Setting, name: str, method: methods.Method, options: Namespace
) -> None:
    """Tune one method in one setting, and score it on the images that it has not had yet."""
    source: dict[str, Any] = {"side": options.side}
    if isinstance(method, methods.Automatic):
        source["weights"] = digest(method.weights)
    capped = options.iterations and isinstance(method, methods.Tuned)
    limit = {"max_iter": options.iterations} if capped else {}
    # The paper's own denoising figures are for whole sets.
    whole = name == report.TUNED and setting.build is None and setting.name in SIZES
    if (count := options.images or (None if whole else setting.count)) == 0:
        return
    cell = record.cell(setting.name, name, source | limit)
    if options.rescore or options.search:
        cell.update(psnr=[], ssim=[])
    if "parameters" not in cell or options.search:
        examples = setting.examples("val", options.validation_side or options.side)
        validation = list(islice(examples, options.validation))
        cell["parameters"] = rounded(method.tune(validation, options.search_iterations))
        if method.searches(denoising=setting.build is None):
            keys = "validation", "validation_side", "search_iterations"
            cell["search"] = {key: getattr(options, key) for key in keys}
        record.save()
    for example in islice(setting.examples("test", options.side), len(cell["psnr"]), count):
        x = method.solve(example, cell["parameters"] | limit).clip(0, 1)
        cell["psnr"].append(round(psnr(x, example.clean), 4))
        axis = example.channel_axis
        ssim = structural_similarity(x, example.clean, data_range=1, channel_axis=axis)
        cell["ssim"].append(round(float(ssim), 5))
        record.save()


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
                    print(f"{setting.name}: {name}", flush=True)
                    _fill(record, setting, name, method, options)
        text = report.markdown(record.cells, [setting.name for setting in settings])
        print(f"\n## {table}\n\n{text}")
        if record.path:
            record.path.with_suffix(".md").write_text(text)


if __name__ == "__main__":
    try:
        main()
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from None
    except KeyboardInterrupt:
        raise SystemExit("stopped; the same command goes on from here") from None
