"""A progress bar for solves, whose number of iterations is not known in advance."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(images: int, shown: bool) -> Iterator[Callable[[int, float], object]]:
    """Yield a function of an image's index, and of the share of its work that is done."""
    if not shown:
        yield lambda index, share: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=images, bar_format=layout, leave=False) as bar:
        yield lambda index, share: bar.update(max(index + share - bar.n, 0))


def share_done(excess: float) -> float:
    """Guess how far a solve has come from its steps' size, as a multiple of the tolerance."""
    # Steps shrink about geometrically, from about a hundred times the tolerance.
    return 1 - math.log(min(max(excess, 1), 100), 100)


def excess_at(share: float) -> float:
    """Undo `share_done`."""
    return float(100 ** (1 - share))
