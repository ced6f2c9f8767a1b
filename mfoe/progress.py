"""A progress bar for solves, whose number of iterations is not known in advance."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(images: int, shown: bool) -> Iterator[Callable[[int, float], None]]:
    """Yield a function of an image's index, and of its current change over the tolerance."""
    if not shown:
        yield lambda index, excess: None
        return
    from tqdm import tqdm

    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=images, bar_format=layout, leave=False) as bar:

        def update(index: int, excess: float) -> None:
            # Steps shrink about geometrically, from a few hundred times the tolerance.
            share = 1 - math.log(min(max(excess, 1), 300), 300)
            bar.update(max(index + share - bar.n, 0))

        yield update
