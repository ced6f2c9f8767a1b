"""Turns a function of each row's numbers into one kernel, by calling it on symbols."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from mfoe._util.arrays import Array
from mfoe.backends.cuda.launch import Program, blocks_for, cupy

OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "and": "&&", "or": "||"}
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
FUNCTIONS = {
    "where": "{0} ? {1} : {2}",
    "minimum": "{0} < {1} || {0} != {0} ? {0} : {1}",  # NaN spreads, as in NumPy
    "maximum": "{0} > {1} || {0} != {0} ? {0} : {1}",
    "sqrt": "sqrt({0})",
    "abs": "fabs({0})",
    "isfinite": "fabs({0}) <= 1.7976931348623157e308",
}


class _Symbol:
    """A variable of the kernel. Making one adds the line that defines it."""

    def __init__(self, lines: list[str], expression: str) -> None:
        self.lines, self.name = lines, f"v{len(lines)}"
        lines.append(f"[[maybe_unused]] const auto {self.name} = {expression};")

    def __bool__(self) -> bool:
        raise TypeError("a row's number has no truth on the host; use xp.where")


def _apply(template: str, *operands: Any) -> _Symbol:
    lines = next(operand.lines for operand in operands if isinstance(operand, _Symbol))
    return _Symbol(lines, template.format(*map(_spelled, operands)))


def _spelled(value: Any) -> str:
    if isinstance(value, _Symbol):
        return value.name
    if not math.isfinite(value):
        raise ValueError("a row's function takes what is not finite from a table")
    return f"({float(value)!r})"


def _method(template: str) -> Callable[..., _Symbol]:
    return lambda *operands: _apply(template, *operands)


for _name, _sign in (OPERATORS | COMPARISONS).items():
    setattr(_Symbol, f"__{_name}__", _method(f"{{0}} {_sign} {{1}}"))
for _name, _sign in OPERATORS.items():
    setattr(_Symbol, f"__r{_name}__", _method(f"{{1}} {_sign} {{0}}"))
for _name, _sign in ("neg", "-"), ("invert", "!"):
    setattr(_Symbol, f"__{_name}__", _method(f"{_sign}{{0}}"))


@dataclass(frozen=True)
class Traced(Program):
    """The shared header, and a kernel that has a thread for each row."""

    kernel: str = ""

    def source(self) -> str:
        return f"{super().source()}\nnamespace mfoe {{\n{self.kernel}\n}}\n"


@cache
def traced(function: Callable[..., Any], widths: tuple[int, ...]) -> tuple[Traced, list[int]]:
    """Return the program for tables of these `widths`, and the widths of its results."""
    lines: list[str] = []
    tables = [
        [_Symbol(lines, f"in{t}[row * {width} + {i}]") for i in range(width)]
        for t, width in enumerate(widths)
    ]
    xp = SimpleNamespace(**{name: partial(_apply, text) for name, text in FUNCTIONS.items()})
    outputs = function(xp, *tables)
    for t, values in enumerate(outputs):
        lines += [
            f"out{t}[row * {len(values)} + {i}] = {_spelled(v)};" for i, v in enumerate(values)
        ]
    parameters = [f"const double* in{t}" for t in range(len(widths))]
    parameters += [f"double* out{t}" for t in range(len(outputs))]
    head = [
        f"MFOE_KERNEL each_row(Index rows, {', '.join(parameters)}) {{",
        "const Index row = Index(blockIdx.x) * threads + threadIdx.x;",
        "if (row >= rows) return;",
    ]
    program = Traced("common.cuh", np.dtype(np.float64), kernel="\n".join([*head, *lines, "}"]))
    return program, [len(values) for values in outputs]


def launch(function: Callable[..., Any], tables: Sequence[Array]) -> list[Array]:
    """See `mfoe.backends.device.per_row`."""
    cp, rows = cupy(), tables[0].shape[0]
    program, widths = traced(function, tuple(table.shape[1] for table in tables))
    with tables[0].device:
        inputs = [cp.ascontiguousarray(table, np.float64) for table in tables]
        outputs = [cp.empty((rows, width), np.float64) for width in widths]
        program.launch("each_row", blocks_for(rows), rows, *inputs, *outputs)
    return outputs
