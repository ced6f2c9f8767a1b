"""Examples from worker processes, through torch's loader.

An example depends on its key alone, and a step's keys on the step alone. So neither the number of
workers nor the step at which a run resumes changes a batch.
"""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

from torch.utils.data import DataLoader, Dataset

import mfoe

PREFETCH = 8  # examples that each worker makes ahead, as some take a hundred times the median


class Examples(Dataset[Any]):
    """What the workers make, with NumPy. It must pickle. By default each step has one example."""

    @abstractmethod
    def __getitem__(self, key: Any) -> Any:
        """Make an example, with random numbers that its key and the recipe's seed decide."""

    def keys(self, step: int) -> Sequence[Hashable]:
        """Return the keys of the examples that a step uses."""
        return [step]

    def reused(self, key: Any, step: int) -> bool:
        """Tell whether to keep an example after this step. It only saves making it again."""
        return False


def load(
    examples: Examples, steps: range, workers: int, prepare: Callable[[Any], Any]
) -> Iterator[list[Any]]:
    """Yield each step's examples. `prepare` runs in this process, once on each that is made."""
    planned, ahead = itertools.tee(plan(examples, steps))
    loader = DataLoader(
        examples,
        batch_size=None,
        sampler=(key for _, new, _ in ahead for key in new),
        num_workers=workers,
        collate_fn=_unchanged,  # a pool of shared tensors would run out of file descriptors
        worker_init_fn=_use_one_thread,
        prefetch_factor=PREFETCH if workers else None,
    )
    made, pool = iter(loader), {}
    for keys, new, expired in planned:
        pool.update({key: prepare(next(made)) for key in new})
        yield [pool[key] for key in keys]
        for key in expired:
            del pool[key]


def plan(examples: Examples, steps: range) -> Iterator[tuple[Sequence[Hashable], ...]]:
    """Yield each step's keys, those that must be made for it, and those that go after it."""
    held: set[Hashable] = set()
    for step in steps:
        keys = examples.keys(step)
        new = [key for key in dict.fromkeys(keys) if key not in held]
        held.update(new)
        expired = [key for key in held if not examples.reused(key, step)]
        held.difference_update(expired)
        yield keys, new, expired


def _unchanged(example: Any) -> Any:
    return example


def _use_one_thread(worker: int) -> None:
    mfoe.set_num_threads(1)
