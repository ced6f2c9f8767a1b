"""Numbers that carry a model of the noise, so that they serve both as a level and as `noise`."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Level(float):
    """A typical deviation. Passed as `noise`, it stands for the whole `model` that was found."""

    model: Any  #: a `NoiseModel`

    def __new__(cls, model: Any) -> "Level":
        level = super().__new__(cls, model.typical)
        level.model = model
        return level

    def __reduce__(self) -> tuple[Any, ...]:
        return Level, (self.model,)


class Levels(np.ndarray[Any, Any]):
    """An array of deviations whose entries come out as they went in. Arithmetic drops that."""

    entries: Any = None

    @classmethod
    def of(cls, levels: Sequence[float], shape: tuple[int, ...]) -> "Levels":
        """Return plain numbers and `Level`s as an array."""
        array = np.reshape(np.array(levels, float), shape).view(cls)
        array.entries = np.fromiter(levels, object).reshape(shape)
        return array

    def __getitem__(self, index: Any) -> Any:
        if self.entries is None or not np.array_equal(self.entries[index], np.asarray(self)[index]):
            return np.asarray(self)[index]
        picked = self.entries[index]
        return self.of(picked.ravel().tolist(), picked.shape) if np.ndim(picked) else picked

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __repr__(self) -> str:
        return repr(np.asarray(self))
