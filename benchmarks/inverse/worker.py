"""Times one default solve in a process of its own, with whichever mfoe is on the path.

It reads a pickled request and writes a pickled answer, and uses only what the release has.
"""

import pickle
import re
import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mfoe


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    # On Linux, getrusage also counts what the parent held.
    if status.exists():
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def answer(
    y: Any, operator: Any, clean: Any, threads: int | None, repeats: int, goal: float | None
) -> dict[str, Any]:
    """Solve. With a `goal`, note the PSNR after each iteration, and stop once it is passed."""
    mfoe.set_num_threads(threads)
    weights = mfoe.Weights.load("bsd.npz")
    small = np.random.default_rng(0).random((64, 64), np.float32)
    # Imports and the filters' spectra are paid for once in a process, so they are left out.
    mfoe.solve(small, mfoe.operators.Blur(np.ones((5, 5)), small.shape), weights, max_iter=2)
    before, times, trace, watching = peak_bytes(), [], [], 0.0

    def score(x: Any) -> float:
        errors = (np.abs(x) if np.iscomplexobj(x) else x).clip(0, 1) - clean
        return float(-10 * np.log10(np.mean(errors**2, dtype=np.float64)))

    def watch(x: Any) -> None:
        nonlocal watching
        now = time.perf_counter()
        trace.append((now - started - watching, score(x)))
        watching += time.perf_counter() - now
        if goal is not None and trace[-1][1] > goal:
            raise InterruptedError

    for _ in range(repeats):
        started = time.perf_counter()
        op = operator and getattr(mfoe.operators, operator[0])(**operator[1])
        try:
            result = mfoe.minimize(y, op, weights, callback=None if goal is None else watch)
        except InterruptedError:
            return {"trace": trace, "file": mfoe.__file__}
        times.append(time.perf_counter() - started)
    return {
        "seconds": min(times),
        "psnr": score(result.x),
        "evaluations": float(np.mean(result.evaluations)),
        "copies": (peak_bytes() - before) / (y.nbytes + result.x.nbytes),
        "trace": trace,
        "file": mfoe.__file__,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", mfoe.ConvergenceWarning)
    pickle.dump(answer(**pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
