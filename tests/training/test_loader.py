import os
import pickle
from collections import Counter
from copy import deepcopy
from dataclasses import dataclass

import pytest
import torch

from training import Recipe
from training.fit import _trainer
from training.loader import Examples, load

# As when pytest's own threads are about, or there are more workers than cores.
pytestmark = pytest.mark.filterwarnings("ignore:This (process|DataLoader)")

TINY = {
    "default": {"groups": 2, "factor_sizes": [3], "factor_widths": [], "blurred": 1, "max_iter": 4},
    "pilot": {"starter_widths": [4, 4, 4, 4]},
    "estimator": {"estimator_width": 4, "reuse": 2},
    "general": {"guide": "both", "guide_widths": [4, 4, 4, 4], "batch": 2},
}


@dataclass
class Window(Examples):
    def __getitem__(self, key):
        return key, os.getpid()

    def keys(self, step):
        return [step, step // 2, step]

    def reused(self, key, step):
        return key >= step - 3


@pytest.mark.parametrize("workers", [0, 2])
def test_examples_are_made_by_the_workers_and_again_only_once_they_have_expired(workers):
    made, makers = Counter(), set()

    def prepare(example):
        made[example[0]] += 1
        makers.add(example[1])
        return example[0]

    drawn = list(load(Window(), range(11), workers, prepare))
    assert drawn == [[step, step // 2, step] for step in range(11)]
    assert {key for key, count in made.items() if count > 1} == {4, 5}
    assert len(makers - {os.getpid()}) == workers


@pytest.mark.parametrize("name", TINY)
def test_neither_workers_nor_resuming_change_a_run(name, random_weights, photo):
    recipe = Recipe.load(name, **{"patch": 16, "batch": 4, "steps": 4, **TINY[name]})
    start = random_weights(groups=2, members=2, size=3) if name == "general" else None
    whole, resumed = (_trainer(start, recipe)[1]([photo[None]], "cpu") for _ in range(2))
    whole.step()
    resumed.restore(deepcopy(whole.state()))
    # Outside Linux, a worker is given a pickled copy.
    resumed.examples, resumed.workers = pickle.loads(pickle.dumps(resumed.examples)), 2
    assert [resumed.step() for _ in range(3)] == [whole.step() for _ in range(3)]
    torch.testing.assert_close(resumed.state()["model"], whole.state()["model"], rtol=0, atol=0)
