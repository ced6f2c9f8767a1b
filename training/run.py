"""A whole run: steps, validation, the log, checkpoints and the best weights."""

import csv
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mfoe._util.arrays import Host
from mfoe._util.atomic import atomic_path
from training import checkpoint
from training.outer import Outer

COLUMNS = "step", "seconds", "loss", "skipped", "validation_psnr"


def checkpoint_path(out: Path) -> Path:
    """Return where the run that writes `out` keeps its checkpoint."""
    return out.with_suffix(".checkpoint.pt")


@dataclass
class Run:
    """Drives a trainer. Of several processes, only the `leader` validates, prints and writes."""

    trainer: Outer
    validation: Sequence[Host]
    out: Path
    origin: dict[str, Any]  #: what the weights file says of the data and the start
    every: int
    leader: bool
    log: list[dict[str, float]] = field(default_factory=list)
    best: float = -math.inf  #: the score of the weights in `out`

    def finish(self) -> None:
        """Train up to the recipe's last step. A start from weights is scored and written first."""
        trainer, total = self.trainer, self.trainer.recipe.steps
        if self.leader and not self.log and self.origin["start"] != "scratch":
            print(self._record([], 0))
        losses, started = [], time.perf_counter()
        hidden = None if self.leader else True  # None hides it where there is no terminal
        with tqdm(total=total, initial=trainer.steps, disable=hidden, unit="step") as bar:
            while trainer.steps < total:
                losses.append(trainer.step())
                bar.update()
                if self.leader and math.isnan(losses[-1]):
                    bar.write(f"step {trainer.steps}: skipped, as its gradient was not finite")
                if self.leader and (trainer.steps % self.every == 0 or trainer.steps == total):
                    bar.write(self._record(losses, time.perf_counter() - started))
                    losses, started = [], time.perf_counter()
        if self.leader and self.log[0]["step"] == 0:
            print(self._outcome())

    def _outcome(self) -> str:
        start = self.log[0]["validation_psnr"]
        if self.best <= start:
            return f"no step validated better than the start, so {self.out} holds the start"
        return (
            f"gained {self.best - start:.3f} dB in validation, from {start:.3f} to {self.best:.3f}"
        )

    def _record(self, losses: list[float], seconds: float) -> str:
        """Validate and write all files, the checkpoint last. Return a line that reports it."""
        trainer = self.trainer
        finite = [loss for loss in losses if math.isfinite(loss)]
        psnr = trainer.validate(self.validation)
        best = not trainer.keeps_best or psnr > self.best
        seconds = round(seconds + (self.log[-1]["seconds"] if self.log else 0), 1)
        loss = sum(finite) / len(finite) if finite else math.nan
        numbers = trainer.steps, seconds, loss, len(losses) - len(finite), psnr
        self.log.append(dict(zip(COLUMNS, numbers, strict=True)))
        settings = {"recipe": trainer.recipe.settings(), **self.origin}
        if best:
            outcome = {"step": trainer.steps, "seconds": seconds, "validation_psnr": round(psnr, 3)}
            trainer.export({**settings, **outcome}).save(self.out)
            self.best = psnr
        with (
            atomic_path(self.out.with_suffix(".log.csv")) as path,
            open(path, "w", newline="") as file,
        ):
            writer = csv.DictWriter(file, COLUMNS)
            writer.writeheader()
            writer.writerows(self.log)
        state = {
            "settings": settings,
            "trainer": trainer.state(),
            "log": self.log,
            "best": self.best,
        }
        checkpoint.save(checkpoint_path(self.out), state)
        kept = f", saved to {self.out}" if best else ""
        trained = f"loss {loss:.5f}, " if losses else ""
        return f"step {trainer.steps}: {trained}validation {psnr:.3f} dB{kept}"
