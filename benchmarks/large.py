"""Large images: tiles against the whole image, and a cluster that loses a worker on the way.

python -m benchmarks.large seams
python -m benchmarks.large cluster
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import skimage.data
import zarr
from distributed import Client, LocalCluster

import mfoe
from benchmarks import common
from mfoe._util.arrays import Host
from mfoe.operators import Blur, Mask
from mfoe.stacks.tiles import OVERLAP

PHOTOGRAPH = skimage.data.camera() / np.float32(255)


def seams(options: argparse.Namespace) -> dict[str, Any]:
    """Solve in four tiles and whole, with no parameter given, and compare."""
    truth, half = PHOTOGRAPH[64:448, 64:448], 192
    psf = np.eye(9) + np.pad(np.ones((1, 5)), ((0, 8), (0, 4)))
    at_cut = np.abs(np.arange(2 * half) - half + 0.5) < 4
    at_cut = at_cut[:, None] | at_cut
    results = {}
    for name, op, noise in (
        ("denoise", None, 0.1),
        ("deblur", Blur(psf / psf.sum(), truth.shape), 0.02),
        ("inpaint", Mask(np.random.default_rng(0).random(truth.shape) < 0.5), 0.02),
    ):
        y = common.add_noise(truth if op is None else op.forward(truth), noise, 1)
        whole = mfoe.solve(y, op, options.weights)
        tiled = mfoe.solve(da.from_array(y, half), op, options.weights).compute(scheduler="sync")
        results[name] = {
            "psnr_whole": common.psnr(whole, truth),
            "psnr_tiled": common.psnr(tiled, truth),
            "rms_difference_at_cuts": rms((tiled - whole)[at_cut]),
            "rms_difference_elsewhere": rms((tiled - whole)[~at_cut]),
        }
    return results


def cluster(options: argparse.Namespace) -> dict[str, Any]:
    """Denoise from Zarr to Zarr on two workers, kill one, and check the result."""
    side, tile = options.side, options.tile
    tiles = list(np.ndindex(side // tile, side // tile))
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "noisy.zarr"), Path(folder, "denoised.zarr")
        y = zarr.create_array(source, shape=(side, side), chunks=(tile, tile), dtype="float32")
        for index in tiles:
            y[region(index, tile)] = common.add_noise(clean(index, tile), options.noise, index)
        results = run_and_kill(source, target, len(tiles), options)
        x = zarr.open_array(target)
        gains = [
            common.psnr(np.asarray(x[region(i, tile)]), clean(i, tile))
            - common.psnr(np.asarray(y[region(i, tile)]), clean(i, tile))
            for i in tiles
        ]
        again = {
            str(index): solve_again(y, x, index, results["parameters"], options)
            for index in [*results["tiles_on_killed_worker"][:2], tiles[-1]]
        }
    setting = {name: getattr(options, name) for name in ("side", "tile", "noise", "tol")}
    return setting | results | {"gain_db_of_tiles": [min(gains), max(gains)], "solved_again": again}


def run_and_kill(source: Path, target: Path, tiles: int, options: argparse.Namespace) -> Any:
    """Run the command line on a cluster on loopback, and kill a worker a third of the way in."""
    # Generous, so that a busy or suspended machine loses no worker but the one that is killed.
    patience = {"scheduler.worker-ttl": None, "comm.timeouts.connect": "30m"}
    dask.config.set({f"distributed.{key}": value for key, value in patience.items()})
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit="2GB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as local,
        Client(local) as client,
    ):
        command = [sys.executable, "-m", "mfoe", "denoise", str(source), str(target)]
        command += ["--scheduler", local.scheduler_address, "--weights", options.weights]
        command += ["--tol", str(options.tol), "--tile", str(options.tile), "--noise", "white"]
        pids, started = client.run(lambda: psutil.Process().pid), time.perf_counter()
        victim, peak, seconds = next(iter(pids)), 0, {}
        held: list[tuple[int, ...]] = []
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            while process.poll() is None:
                time.sleep(1)
                for child in psutil.Process().children():
                    try:
                        if child.pid != process.pid:
                            peak = max(peak, child.memory_info().rss)
                            seconds[child.pid] = sum(child.cpu_times()[:2])
                    except psutil.NoSuchProcess:
                        pass
                written = len(list(target.parent.glob(f".*.{target.name}/c/*/*")))
                if not held and written >= tiles / 3 and (held := solving_on(client, victim)):
                    psutil.Process(pids[victim]).kill()
            printed = process.communicate()[0]
    if process.returncode or not held:
        raise SystemExit("the command failed, or ended before a worker could be killed")
    chosen = re.findall(r"--(\S+) (\S+)", printed)
    return {
        "seconds": time.perf_counter() - started,
        "worker_cpu_seconds": sum(seconds.values()),
        "peak_worker_gb": peak / 1e9,
        "tiles_on_killed_worker": held,
        "parameters": {name.replace("-", "_"): float(value) for name, value in chosen},
    }


def solving_on(client: Client, worker: str) -> list[tuple[int, ...]]:
    """Return the tiles that a worker has been given to solve."""
    keys = client.processing([worker])[worker]
    return sorted({key[-2:] for key in keys if "mfoe-tile" in key[0]})


def solve_again(y: Any, x: Any, index: Any, parameters: Any, options: argparse.Namespace) -> Any:
    """Solve a tile without Dask; and a corner of it, across the cuts, to the default tolerance."""
    tile, kept = options.tile, region(index, options.tile)
    seen = tuple(slice(max(part.start - OVERLAP, 0), part.stop + OVERLAP) for part in kept)
    inner = tuple(
        slice(k.start - s.start, k.stop - s.start) for k, s in zip(kept, seen, strict=True)
    )
    result = mfoe.minimize(y[seen], None, options.weights, tol=options.tol, **parameters)
    corner = mfoe.solve(y[seen][:256, :256], None, options.weights, **parameters)[inner][:192, :192]
    truth = clean(index, tile)[:192, :192]
    return {
        "evaluations": result.evaluations,
        "largest_difference": float(np.abs(result.x[inner] - x[kept]).max()),
        "corner_psnr": common.psnr(x[kept][:192, :192], truth),
        "corner_psnr_converged": common.psnr(corner, truth),
    }


def region(index: tuple[int, ...], tile: int) -> tuple[slice, ...]:
    """Return where a tile lies."""
    return tuple(slice(i * tile, (i + 1) * tile) for i in index)


def clean(index: tuple[int, ...], tile: int) -> Host:
    """Return a tile of the true image, which is the photograph mirrored over and over."""
    rows, columns = (np.arange(part.start, part.stop) % 1024 for part in region(index, tile))
    return PHOTOGRAPH[np.ix_(np.minimum(rows, 1023 - rows), np.minimum(columns, 1023 - columns))]


def rms(values: Host) -> float:
    """Return the root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    """Run one part, and write its figures."""
    parser = common.parser(__doc__, data=False)
    parser.add_argument("part", choices=["seams", "cluster"])
    parser.add_argument("--side", type=int, default=12_000, help="a multiple of --tile")
    parser.add_argument("--tile", type=int, default=1500)
    parser.add_argument("--noise", type=float, default=0.02)
    parser.add_argument("--tol", type=float, default=3e-3, help="loose, to save time")
    options = parser.parse_args()
    part = seams if options.part == "seams" else cluster
    common.write_results(f"large_{options.part}", part(options), options)


if __name__ == "__main__":
    main()
