"""CPU time on one thread: whole commands, and the GPU benchmark's problems beside their peers."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import mfoe
from benchmarks.commands import commands
from benchmarks.common import clocked, parser, run_parts
from benchmarks.gpu_problems import CASES
from benchmarks.inverse import peers

TIMED = "denoise512", "colour512", "blur488", "mri256x8", "ct362"


def solves(data: Path) -> dict[str, Any]:
    """Time mfoe with no parameter given, with and without its guide, and each peer."""
    import torch

    torch.set_num_threads(1)
    table = {}
    for name in TIMED:
        case, rows = CASES[name](), {}
        unguided = "bsd-color.npz" if case.options else "bsd.npz"
        for label, weights in ("mfoe", None), ("unguided", unguided):
            solve = partial(mfoe.solve, case.y, case.op, weights, **case.options)
            seconds, x = clocked(solve, 2)
            rows[label] = {"psnr": case.score(x), "seconds": seconds}
        for label, peer in peers.peers_for(case, data).items():
            rows[label] = peers.summary(peer(case))
        table[name] = rows
    return table


PARTS: dict[str, Callable[[Path], Any]] = {part.__name__: part for part in (commands, solves)}


def main() -> None:
    """Run the benchmark."""
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="*", choices=PARTS, help="keep the other part's results")
    options = arguments.parse_args()
    mfoe.set_num_threads(1)
    run_parts("speed", PARTS, options, options.data)


if __name__ == "__main__":
    main()
