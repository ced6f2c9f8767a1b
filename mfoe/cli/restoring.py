"""From an input to an output, for one file, for a folder as one stack, or for each of its files."""

import re
import time
from argparse import Namespace
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import mfoe
from mfoe import files
from mfoe._util.arrays import Array
from mfoe.cli import blind, console, dtypes, finished, quality, solving, uncertainty, volumes
from mfoe.cli.images import Reader
from mfoe.cli.inputs import Inputs
from mfoe.cli.options import own_device
from mfoe.files import formats, gaps, nifti
from mfoe.files.reading import scene_names, split_variable
from mfoe.files.writing import check_destination, check_fits
from mfoe.tasks.task import Task

#: What each command leaves unmeasured in its result. Inpainting fills NaN in.
KEPT_GAPS = {"denoise": gaps.gap_mask, "deblur": gaps.gap_mask, "inpaint": gaps.no_data_mask}


@dataclass(frozen=True)
class Paths:
    """The names of the files that go with one input."""

    source: str
    output: Path
    reference: str | None
    plot: Path | None
    psf: Path | None
    uncertainty: Path | None
    done: bool = False  #: an earlier run wrote the output, but not all that goes with it

    @property
    def outputs(self) -> dict[str, Path]:
        """The files to write, by what they hold."""
        named = {"output": None if self.done else self.output, "plot": self.plot}
        named |= {"PSF": self.psf, "uncertainty": self.uncertainty}
        return {name: path for name, path in named.items() if path}

    def remainder(self) -> "Paths":
        """Return what is left to do, if the output exists."""
        if not self.output.exists():
            return self
        plot, psf, errors = (
            None if path and path.exists() else path
            for path in (self.plot, self.psf, self.uncertainty)
        )
        return replace(self, plot=plot, psf=psf, uncertainty=errors, done=True)


def run(args: Namespace) -> int:
    """Run ``denoise``, ``deblur``, ``inpaint``, ``merge``, ``mri`` or ``ct``."""
    inputs = Inputs.of(args)
    for path in args.output, args.plot, getattr(args, "save_psf", None), args.uncertainty:
        if path and not is_folder(path):
            inputs.check(path)
    weights, reader = args.weights and mfoe.Weights.load(args.weights), args.reader(args)
    with solving.scheduler(args.scheduler, args.device):
        source, output = split_variable(args.input)[0], args.output
        named = formats.by_name(output)
        to_file = named is formats.DICOM or (named and not is_folder(output))
        if is_folder(source) and not to_file:
            if source != Path(args.input):
                raise ValueError(f"{args.input} is one stack; name a file for it, such as out.tif")
            return _restore_each(list_inputs(source), source, reader, weights, args)
        unnamed = source == Path(args.input) and not args.variable
        if (
            unnamed
            and not named
            and (is_folder(output) or not output.suffix)
            and scene_names(source)
        ):
            return _restore_each([source], source, reader, weights, args)
        if is_folder(output) and not named:
            scene = split_variable(args.input)[1] or args.variable or ""
            output /= _output_name(
                source, args, scene * (formats.by_name(source) in formats.MICROSCOPES)
            )
        elif args.format:
            raise ValueError("--format is for folders; a file's format is that of its ending")
        psf = getattr(args, "save_psf", None)
        paths = Paths(args.input, output, args.reference, args.plot, psf, args.uncertainty)
        _check_names(paths, inputs)
        done = output.exists() and not args.force and len(paths.outputs) > 1
        _restore(replace(paths, done=done), reader, weights, args)
    return 0


def is_folder(path: Path) -> bool:
    """Tell a folder of files from a file or a Zarr store."""
    return path.is_dir() and formats.of_existing(path) is None


def list_inputs(folder: Path) -> list[Path]:
    """Return the images of a folder, which must have some."""
    if not (sources := files.list_images(folder)):
        raise ValueError(f"{folder} holds no image file; folders within it are not searched")
    return sources


def find_reference(source: Path, folder: str) -> str:
    """Return the file in `folder` that is named like `source`, whatever its ending."""
    if not is_folder(Path(folder)):
        raise ValueError(f"{folder} is no folder; a folder of inputs needs one of references")
    namesakes = [path for path in files.list_images(folder) if _stem(path) == _stem(source)]
    if not namesakes:
        raise ValueError(f"{folder} has no reference named like {source.name}")
    return str(min(namesakes, key=lambda path: path.name != source.name))


def _restore(paths: Paths, reader: Reader, weights: mfoe.Weights | None, args: Namespace) -> None:
    started = time.perf_counter()
    kind = check_destination(paths.output, args.force or paths.done)
    if not paths.done:
        finished.check_error_bars(paths.output, paths.uncertainty)
    if paths.plot:
        quality.check_plot(paths.plot, args.force)
    if paths.psf:
        check_destination(paths.psf, args.force)
    if paths.uncertainty:
        uncertainty.check(paths.uncertainty, args.force)
    if kind is formats.DICOM and args.dtype:
        raise ValueError("DICOM keeps the type of its source; leave out --dtype, or write a .nii")
    task = reader(paths.source).on(own_device(args))
    check_fits(paths.output, replace(task.model, slice_axis=None))
    if paths.uncertainty:
        check_fits(paths.uncertainty, replace(task.model, slice_axis=None))
    if paths.psf:
        blind.check_saving(paths.psf, task)
    truth, peak = quality.read_reference(paths.reference, task) if paths.reference else (None, 1.0)

    console.say(f"{paths.source} -> {paths.output}")
    for note in task.model.metadata.notes:
        console.complain("note", f"{paths.output.name}: {note}")
    if task.ndim == 2 and volumes.slice_axis(task.model) is not None:
        console.say(f"  {volumes.HINT}")
    elif task.spacing and not args.spacing and args.command != "ct":
        console.say(f"  voxels: {volumes.in_words(task.spacing)}")
    with console.further_causes(task.guesses):
        x = _solve(task, weights, args)
    with solving.local_progress(x), console.further_causes(task.guesses):
        if kind is not formats.ZARR:
            x = np.asarray(x)
        result = task.model.with_planes(x)
        write = partial(_write, paths, result, task, kind, args)
        if paths.done:
            finished.check_same(paths.output, result, write)
        for note in () if paths.done else write(paths.output):
            console.complain("note", f"{paths.output.name}: {note}")
    errors = None
    with finished.replaced_or_removed(paths.uncertainty if args.force else None):
        if paths.psf:
            blind.save(paths.psf, task, args.force)
        outcome = "found the same" if paths.done else "written"
        console.say(f"  {outcome} after {time.perf_counter() - started:.1f} s")
        if paths.uncertainty:
            again = partial(_solve, task, weights, args)
            errors = uncertainty.save(paths.uncertainty, x, again, task, args.force)
    if paths.uncertainty:
        finished.record_error_bars(paths.output, paths.uncertainty)

    if not isinstance(x, np.ndarray) and (truth is not None or paths.plot):
        x = _read_back(paths.output, result)
    if paths.uncertainty:
        console.say(f"  uncertainty: {paths.uncertainty}")
        if paths.plot and not isinstance(errors, np.ndarray):
            errors = _read_back(paths.uncertainty, task.model.with_planes(errors))
    if truth is not None:
        console.say(f"  {quality.scores(x, truth, peak, task)}")
    if paths.plot:
        quality.plot(paths.plot, x, truth, task, args.spacing or task.spacing, errors)


def _write(
    paths: Paths, result: files.Image, task: Task, kind: formats.Format, args: Namespace, path: Path
) -> list[str]:
    dtype, notes = args.dtype, []
    if not dtype and (lost := dtypes.loss(result, task, kind)):
        dtype = "float32"
        notes = [f"float32 is written, since in the input's type {lost}; --dtype overrules that"]
    if dtype:
        result = nifti.stored_as(result, np.dtype(dtype))
    if kind is formats.DICOM and is_folder(Path(args.input)) and paths.source != args.input:
        result = _in_one_series(result, args)
    result, dtype = replace(result, slice_axis=None), dtype or task.model.pixels.dtype
    return notes + files.write(path, result, dtype=dtype, force=args.force)


def _solve(
    task: Task, weights: mfoe.Weights | None, args: Namespace, with_uncertainty: Any = None
) -> Array:
    if task.solver is not None:
        x = task.solver(weights)
    elif not task.channels:
        x = solving.solve(task, weights, args, with_uncertainty)
    else:
        results, names = [], task.model.metadata.channels or ()
        for number, channel in enumerate(task.channels):
            console.say(f"  channel {names[number] if len(names) > number else number}")
            results.append(solving.solve(channel, weights, args, with_uncertainty))
        x = np.stack(results, task.along)
    marks = KEPT_GAPS[args.command](task.model) if args.command in KEPT_GAPS else None
    return gaps.restore_gaps(x, marks)


def _read_back(path: Path, result: files.Image) -> Array:
    """Return a lazy result's planes from its store, which is cheaper than solving again."""
    stored = files.read(path)
    axes = result.metadata.axes
    same_order = stored.metadata.axes is None or stored.metadata.axes == axes
    if same_order and stored.pixels.shape == result.pixels.shape:
        marks = replace(result.metadata, padding=stored.metadata.padding)
        return gaps.with_nan(replace(result, pixels=stored.pixels, metadata=marks))
    return result.planes


def _in_one_series(result: files.Image, args: Namespace) -> files.Image:
    """Let the files that one command derives share a series, even if it is run again to finish."""
    options = {name: one for name, one in vars(args).items() if not callable(one)}
    del options["device"]
    options |= {"force": None, "output": args.output.resolve(), "version": mfoe.__version__}
    native = {**result.metadata.native, "recipe": repr(sorted(options.items()))}
    return replace(result, metadata=replace(result.metadata, native=native))


def _check_names(paths: Paths, inputs: Inputs) -> None:
    """Refuse outputs that would replace an input, or one another."""
    for name in filter(None, (paths.source, paths.reference)):
        if not (path := split_variable(name)[0]).exists():
            raise FileNotFoundError(f"there is no file or folder '{path}'")
    taken: dict[Path, str] = {}
    for name, path in paths.outputs.items():
        inputs.check(path)
        if (first := taken.setdefault(path.resolve(), name)) != name:
            raise ValueError(f"{path} is named for both the {first} and the {name}; rename one")


def _restore_each(
    given: list[Path], folder: Path, reader: Reader, weights: mfoe.Weights | None, args: Namespace
) -> int:
    """Restore a folder's files, or a file's scenes, into the output folder."""
    scenes = [(path, scene) for path in given for scene in _scenes(path, args)]
    sources = [Path(f"{path}:{scene}") if scene else path for path, scene in scenes]
    outputs = [args.output / _output_name(path, args, scene) for path, scene in scenes]
    psfs, inputs = getattr(args, "save_psf", None), Inputs.of(args)
    for destination in filter(None, (args.output, args.plot, psfs, args.uncertainty)):
        if destination.exists() and any(map(destination.samefile, inputs.paths)):
            raise ValueError(f"{destination} is an input; write to another")
        if not is_folder(destination) and (destination.exists() or formats.by_name(destination)):
            raise ValueError(f"{folder} is a folder, so {destination} must be one, not a file")
        destination.mkdir(parents=True, exist_ok=True)
    # Names that differ only in case are one file on macOS and Windows.
    uses = Counter(output.name.lower() for output in outputs)
    tally = Counter({"written": 0, "already there": 0, "failed": 0})
    for source, output in console.with_progress(
        zip(sources, outputs, strict=True), "file", len(sources)
    ):
        try:
            if uses[output.name.lower()] > 1:
                raise ValueError(f"another input would be written to {output} too; rename one")
            plot = args.plot and args.plot / f"{output.name}.png"
            psf = psfs and psfs / f"{output.name}.psf.tif"
            errors = args.uncertainty and args.uncertainty / f"{output.name}.uncertainty.tif"
            paths = Paths(str(source), output, None, plot, psf, errors)
            paths = paths if args.force else paths.remainder()
            if not paths.outputs:
                tally["already there"] += 1
                continue
            paths = replace(
                paths, reference=args.reference and find_reference(source, args.reference)
            )
            _check_names(paths, inputs)
            _restore(paths, reader, weights, args)
            tally["written"] += 1
        except Exception as error:  # whatever is wrong with one file, the rest are wanted
            message = console.explain(error)
            console.complain("error", message if str(source) in message else f"{source}: {message}")
            tally["failed"] += 1
    console.say(", ".join(f"{count} {outcome}" for outcome, count in tally.items()))
    return int(tally["failed"] > 0)


def _scenes(path: Path, args: Namespace) -> tuple[str, ...]:
    try:
        return (() if args.variable else scene_names(path)) or ("",)
    except (ImportError, OSError, ValueError):  # which is told in that file's turn
        return ("",)


def _output_name(source: Path, args: Namespace, scene: str = "") -> str:
    stem = _stem(source) + re.sub(r"[^\w.-]+", "_", f"_{scene}") * bool(scene)
    if args.format:
        name = f"{stem}.{args.format.lstrip('.')}"
        kind = formats.by_name(Path(name))
        if kind is None or kind.write is None:
            raise ValueError(f"--format {args.format} cannot be written; use tif, png, npy or such")
        return name
    kind = formats.by_name(source)
    if kind and kind.write and kind is not formats.DICOM:
        return source.name
    return f"{stem}{'.ome' * (kind in formats.MICROSCOPES)}.tif"


def _stem(path: Path) -> str:
    return path.name.removesuffix(formats.ending(path))
