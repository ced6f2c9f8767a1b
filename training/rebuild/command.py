"""``python -m training.rebuild --data FOLDER --out FOLDER``: train the networks that ship."""

import argparse
import multiprocessing
import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from pathlib import Path

import filelock

from mfoe._util.atomic import atomic_path
from training.fit import parse_setting
from training.rebuild import progress, stages, worker
from training.rebuild.progress import Progress
from training.rebuild.stages import Stage, weights_of


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m training.rebuild",
        description="Train every network that ships with mfoe, stage by stage. Each stage writes "
        "OUT/NAME.npz, and keeps its log in OUT/stages/NAME. The same command again resumes.",
    )
    add = parser.add_argument
    add("--data", type=Path, default=Path(), metavar="FOLDER", help="holds the recipe's folders")
    add("--out", type=Path, default=Path("rebuilt"), metavar="FOLDER", help="default: %(default)s")
    add("--only", nargs="+", metavar="NAME", help="make these, and the stages that they need")
    add("--scale", type=float, default=1, help="multiplies the steps of every stage")
    add("--jobs", type=int, default=1, metavar="N", help="train up to N stages side by side")
    add("--recipe", type=Path, default=stages.SHIPPED, metavar="FILE", help="default: %(default)s")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of all stages")
    add("--list", action="store_true", help="show the stages and their state, and train nothing")
    add("--device", default="cpu", choices=["cpu", "cuda"])
    return parser


def _rebuild(options: argparse.Namespace) -> None:
    if options.jobs < 1:
        raise ValueError(f"--jobs is {options.jobs}; give a positive number")
    out = options.out
    known = stages.read(options.recipe, options.scale, dict(map(parse_setting, options.set)))
    chosen = stages.needed(known, options.only or list(known))
    progress.check(chosen, known.values(), out)
    if options.list:
        print(*(_report(stage, out) for stage in chosen), sep="\n")
        return
    waiting = [stage for stage in chosen if not Progress.of(stage, out).finished]
    for stage in waiting:
        for folder in *stage.data, stage.validation:
            if not (options.data / folder).is_dir():
                raise FileNotFoundError(
                    f"stage '{stage.name}' reads {options.data / folder}, which is not a folder; "
                    f"lay out --data as {options.recipe} says, or leave the stage out with --only"
                )
        if _result(stage, out).exists():
            raise FileExistsError(
                f"stage '{stage.name}' would replace {_result(stage, out)}; move that away, or "
                "give another --out"
            )
    (out / "stages").mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(out / "stages" / ".lock", blocking=False):
        for stage in chosen:
            if stage not in waiting:
                _deliver(stage, out)
        _train(waiting, options)


def _train(waiting: list[Stage], options: argparse.Namespace) -> None:
    """Start each stage when those that it needs have finished. A failure stops only its heirs."""
    out, data, unfinished = options.out, options.data.resolve(), [s.name for s in waiting]
    running: dict[Future[None], Stage] = {}
    with _workers(options.jobs, out) as pool:
        while True:
            ready = [stage for stage in waiting if not {*stage.needs} & {*unfinished}]
            for stage in ready[: options.jobs - len(running)]:
                print(f"{stage.name}: training, see {out / 'stages' / stage.name}", flush=True)
                running[pool.submit(worker.train, stage, data, options.device)] = stage
                waiting.remove(stage)
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                stage = running.pop(future)
                try:
                    future.result()
                except ValueError as error:
                    print(f"{stage.name}: failed: {error}", flush=True)
                else:
                    unfinished.remove(stage.name)
                    _deliver(stage, out)
    if unfinished:
        raise ValueError(
            f"{', '.join(unfinished)} could not be made; mend what failed above, and run the same "
            "command again"
        )


@contextmanager
def _workers(count: int, out: Path) -> Iterator[ProcessPoolExecutor]:
    """Yield processes that share the cores, and are stopped at once by an interruption."""
    others, context = multiprocessing.active_children(), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, worker.start, (out.resolve(), count)) as pool:
        try:
            yield pool
        except BaseException:
            for process in {*multiprocessing.active_children()} - {*others}:
                process.terminate()
            raise


def _result(stage: Stage, out: Path) -> Path:
    return out / f"{stage.name}.npz"


def _deliver(stage: Stage, out: Path) -> None:
    """Only a finished stage's weights appear in the output's folder itself."""
    if not _result(stage, out).exists():
        with atomic_path(_result(stage, out)) as path:
            shutil.copyfile(out / weights_of(stage.name), path)
    print(_report(stage, out), flush=True)


def _report(stage: Stage, out: Path) -> str:
    found = Progress.of(stage, out)
    state = "finished in" if found.finished else "unfinished after"
    spent = f"{state} {found.cpu_seconds:.0f} CPU seconds" if found.cpu_seconds else "not begun"
    needs = f" from {' and '.join(stage.needs)}" if stage.needs else ""
    return f"{stage.name}: {stage.recipe.steps} steps{needs}, {spent}"


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = _parser()
    options, again = parser.parse_args(arguments), "the same command goes on from the checkpoints"
    try:
        _rebuild(options)
    except filelock.Timeout:
        parser.exit(1, f"error: another rebuild is writing to {options.out}; wait for it to end\n")
    except (OSError, ValueError) as error:
        parser.exit(1, f"error: {error}\n")
    except BrokenProcessPool:
        parser.exit(1, f"error: a stage was killed, perhaps for lack of memory; {again}\n")
    except KeyboardInterrupt:
        parser.exit(130, f"stopped; {again}\n")
