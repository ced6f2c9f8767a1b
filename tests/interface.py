"""Describes the public interface. ``python tests/interface.py FILE`` records it at a release."""

import argparse
import importlib
import inspect
import json
import sys
from pathlib import Path

MODULES = ["mfoe", "mfoe.operators", "mfoe.mri", "mfoe.ct", "mfoe.files", "mfoe.plot", "training"]
PARSERS = {"mfoe": "mfoe.cli.parser:build_parser", "training.fit": "training.fit:_parser"}


def parameters(function):
    """Return the name, the kind and the default of each parameter."""
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # a warning's class
        return []
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def names():
    """Return the parameters of each public function, class and method; None for an attribute."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if callable(value) else None
            for owner in getattr(value, "__mro__", ()):
                if owner.__module__.partition(".")[0] not in ("mfoe", "training"):
                    continue
                for member in {*vars(owner), *vars(owner).get("__annotations__", ())}:
                    if not member.startswith("_"):
                        method = getattr(value, member, None)
                        routine = inspect.isroutine(method)
                        found[f"{path}.{member}"] = parameters(method) if routine else None
    return found


def flags():
    """Return how many values each option of each command takes, its choices and if it is needed."""
    found = {}

    def visit(command, parser):
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                for name, inner in action.choices.items():
                    visit(f"{command} {name}", inner)
                continue
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [action.nargs, action.choices, action.required]

    for command, source in PARSERS.items():
        module, function = source.split(":")
        visit(command, getattr(importlib.import_module(module), function)())
    return found


if __name__ == "__main__":
    entries = sorted({**names(), **flags()}.items())
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries)
    Path(sys.argv[1]).write_text(f"{{\n{lines}\n}}\n")
