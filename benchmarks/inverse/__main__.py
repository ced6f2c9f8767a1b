"""Time default solves beside a build of the first release, and beside other libraries."""

import math
import statistics
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import mfoe
from benchmarks import settings
from benchmarks.common import base_parser, write_results
from benchmarks.inverse import cases, peers
from benchmarks.inverse.builds import RELEASE, Build
from benchmarks.inverse.cases import Case
from mfoe._util.arrays import Host

PARTS = "release", "peers", "small", "threads", "sizes"


@dataclass(frozen=True)
class Benchmark:
    """Each of `PARTS` is a method that returns a table."""

    data: Path
    ours: Build
    released: Build
    count: int  #: of images for each problem
    side: int | None  #: to which images are cut
    split: str
    names: Sequence[str]  #: of the problems

    def release(self) -> dict[str, Any]:
        """Every problem, by both builds."""
        rows: dict[str, Any] = {name: self._compare(self._cases(name)) for name in self.names}
        speedups = [row["times as fast"] for row in rows.values()]
        return {**rows, "geometric mean": statistics.geometric_mean(speedups)}

    def peers(self) -> dict[str, Any]:
        """On each problem's first image, how soon mfoe passes each peer's best PSNR."""
        table = {}
        for name in filter(peers.PEERS.get, self.names):
            case, methods = self._cases(name)[0], peers.PEERS[name]
            rows = {label: peers.summary(method(case)) for label, method in methods.items()}
            goal = max(row["psnr"] for row in rows.values())
            traces = [self.ours.solve(case, goal=goal)["trace"] for _ in range(2)]
            for label, row in rows.items():
                passed = [time for trace in traces for time, score in trace if score > row["psnr"]]
                table[f"{name}: {label}"] = {**row, "mfoe passes it": min(passed, default=None)}
        return table

    def small(self) -> dict[str, Any]:
        """Denoising, the demo, and a stack of the 48x48 pieces of an image against that image."""
        photos = cases.images(self.data, cases.HOLES, 6, self.split)
        crops = [np.pad(photo, (0, 64), "symmetric")[:240, :320] for photo in photos]
        whole = np.block([crops[:3], crops[3:]])[: self.side, : self.side]
        pieces = whole.reshape(len(whole) // 48, 48, -1, 48).swapaxes(1, 2).reshape(-1, 48, 48)
        stack, image = (self.ours.solve(cases.denoising(x), repeats=3) for x in (pieces, whole))
        return {
            "denoising": self._compare([cases.denoising(self._cut(photos[0]))], 5),
            "demo": self._compare([cases.demo_deblurring()], 2),
            "stack": {
                "images": len(pieces),
                "seconds": stack["seconds"],
                "one image": image["seconds"],
                "ratio": stack["seconds"] / image["seconds"],
            },
        }

    def threads(self) -> dict[str, Any]:
        """Two threads over one, on each problem's first image. The two take turns."""
        problems = {name: self._cases(name)[0] for name in self.names}
        photo = cases.images(self.data, cases.HOLES, 1, self.split)[0]
        problems["denoising"], rows = cases.denoising(self._cut(photo)), {}
        for name, case in problems.items():
            seconds = [self.ours.solve(case, count)["seconds"] for count in (1, 2, 1, 2)]
            rows[name] = min(seconds[::2]) / min(seconds[1::2])
        return {**rows, "geometric mean": statistics.geometric_mean(rows.values())}

    def sizes(self) -> dict[str, Any]:
        """An image, and its mirror images that fill ten times the pixels."""
        rows = {}
        for name in cases.MOTION, cases.ONE_COIL:
            image = settings.middle(self._images(name)[0], self.side or 256)
            larger = np.pad(image, (0, round((math.sqrt(10) - 1) * len(image))), "symmetric")
            small = self.ours.solve(cases.measure(self.data, name, image), repeats=2)
            large = self.ours.solve(cases.measure(self.data, name, larger))
            rows[name] = {
                "pixels": larger.size / image.size,
                "time": large["seconds"] / small["seconds"],
                "seconds": [small["seconds"], large["seconds"]],
                "evaluations": [small["evaluations"], large["evaluations"]],
                "copies of image and data": large["copies"] + 1,
            }
        return rows

    def _compare(self, problems: list[Case], repeats: int = 1) -> dict[str, Any]:
        builds = {"release": self.released, "now": self.ours}
        runs = [[b.solve(case, repeats=repeats) for b in builds.values()] for case in problems]
        row: dict[str, Any] = {
            label: {
                key: statistics.mean(run[key] for run in answers)
                for key in ("seconds", "evaluations", "psnr")
            }
            for label, answers in zip(builds, zip(*runs, strict=True), strict=True)
        }
        row["times as fast"] = row["release"]["seconds"] / row["now"]["seconds"]
        row["gain in dB, each image"] = [now["psnr"] - then["psnr"] for then, now in runs]
        return row

    def _cases(self, name: str) -> list[Case]:
        numbered = enumerate(self._images(name))
        return [cases.measure(self.data, name, image, seed) for seed, image in numbered]

    def _images(self, name: str) -> list[Host]:
        return [self._cut(x) for x in cases.images(self.data, name, self.count, self.split)]

    def _cut(self, image: Host) -> Host:
        return settings.middle(image, self.side) if self.side else image


def main() -> None:
    """Run the benchmark."""
    arguments = base_parser(__doc__)
    arguments.add_argument("--release", type=Path, help=f"a build of {RELEASE}; default: make one")
    arguments.add_argument("--images", type=int, default=2, help="for each problem")
    arguments.add_argument("--side", type=int, help="cut images to this multiple of 48, to try it")
    arguments.add_argument("--split", choices=("test", "val"), default="test")
    arguments.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--problems", nargs="+", choices=cases.NAMES, default=cases.NAMES)
    arguments.add_argument("--out", type=Path, help="default: a file in benchmarks/results")
    arguments.set_defaults(weights="bsd.npz")
    options = arguments.parse_args()
    whole = not options.side and options.split == "test" and set(options.only) == set(PARTS)
    whole = whole and set(options.problems) == set(cases.NAMES)
    if not (whole or options.out):
        arguments.error("a partial run would replace the committed results; pass --out")
    with tempfile.TemporaryDirectory() as scratch:
        released = Build(options.release) if options.release else Build.of_release(Path(scratch))
        ours = Build(Path(mfoe.__file__).parents[1])
        chosen = options.images, options.side, options.split, options.problems
        run = Benchmark(options.data, ours, released, *chosen)
        results = {part: getattr(run, part)() for part in options.only}
    write_results("inverse", results, options)


if __name__ == "__main__":
    main()
