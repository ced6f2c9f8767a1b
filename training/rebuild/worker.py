"""Trains a stage, in a process of its own."""

import multiprocessing
import os
import signal
import threading
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import torch

import mfoe
from training import fit
from training.rebuild.progress import Progress
from training.rebuild.stages import Stage, weights_of
from training.run import checkpoint_path

RECORD_INTERVAL = 10  # seconds


def start(out: Path, workers: int) -> None:
    """Work in the output's folder, on a share of the cores, for as long as the command lives."""
    os.chdir(out)
    for library in torch, mfoe:
        library.set_num_threads(max(library.get_num_threads() // workers, 1))
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the command hears it, and stops its workers
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def train(stage: Stage, data: Path, device: str) -> None:
    """Begin or resume a stage. Raise a ValueError with the message of a run that fails."""
    here, weights = Path(), Path(weights_of(stage.name))
    weights.parent.mkdir(parents=True, exist_ok=True)
    resume, output = checkpoint_path(weights).exists(), weights.with_name("output.txt")
    progress = Progress.of(stage, here) if resume else Progress.new(stage)
    origin, ended = _cpu_seconds() - progress.cpu_seconds, threading.Event()

    def record() -> None:
        progress.cpu_seconds = round(_cpu_seconds() - origin, 1)
        progress.save(stage, here)

    def keep_recording() -> None:  # so that the time of a run that is killed still counts
        while not ended.wait(RECORD_INTERVAL):
            record()

    record()
    (clock := threading.Thread(target=keep_recording)).start()
    try:
        with (
            open(output, "a", buffering=1, encoding="utf-8") as file,
            redirect_stdout(file),
            redirect_stderr(file),
        ):
            fit.main([*stage.arguments(data, resume), "--device", device])
        progress.finished = True
    except SystemExit:
        raise ValueError(output.read_text("utf-8").rpartition("error: ")[2].strip()) from None
    finally:
        ended.set()
        clock.join()
        record()


def _cpu_seconds() -> float:
    return sum(os.times()[:4])  # with those of the processes that made its examples
