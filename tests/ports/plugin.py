"""Lets the kernels' ordinary tests run on other compilers and systems: `./run ports`.

The extension modules are replaced by ones that pass each call on to a program, which runs under
qemu or Wine. Its instruction sets replace this machine's, under names like `arm:baseline`, and the
tests that are run are those that take an instruction set.
"""

import os
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import pytest

import mfoe
from tests.ports.remote import Remote
from tests.ports.systems import BUILD, ENVIRONMENT, SYSTEMS


class Module(ModuleType):
    """An extension module whose functions run on the system that their first argument names."""

    def __init__(self, name: str, remotes: dict[str, Remote]) -> None:
        super().__init__(f"mfoe.backends.cpu.{name}")
        self.__spec__ = ModuleSpec(self.__name__, None)
        self.prefix, self.remotes = f"{name}.", remotes
        for path, value in next(iter(remotes.values())).constants.items():
            match path.split("."):
                case [module, constant] if module == name:
                    setattr(self, constant, value)
                case [module, enumeration, member] if module == name:
                    vars(self).setdefault(enumeration, {})[member] = value

    def instruction_sets(self) -> list[str]:
        return [
            f"{system}:{name}"
            for system, remote in self.remotes.items()
            for name in remote.call(self.prefix + "instruction_sets")
        ]

    def __getattr__(self, function: str) -> Any:
        if function.startswith("_"):
            raise AttributeError(function)
        return partial(self._call, self.prefix + function)

    def _call(self, function: str, where: str, *arguments: Any) -> None:
        system, name = where.split(":")
        if callable(arguments[-1]):  # what Python does meanwhile
            arguments[-1]()
            arguments = arguments[:-1]
        self.remotes[system].call(function, name, *arguments)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--system", action="append", choices=SYSTEMS, help="default: all of them")


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> Any:
    """Put the modules in place before anything imports them, and before output is captured."""
    BUILD.mkdir(parents=True, exist_ok=True)
    remotes = {}
    for system in early_config.known_args_namespace.system or SYSTEMS:
        remotes[system] = Remote(SYSTEMS[system](), {**os.environ, **ENVIRONMENT})
        early_config.add_cleanup(remotes[system].close)
    for name in "_native", "_projection":
        module = Module(name, remotes)
        sys.modules[module.__name__] = module
    mfoe.set_num_threads(3)
    return (yield)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    names = sys.modules["mfoe.backends.cpu._native"].instruction_sets()
    others = [item for item in items if not any(name in item.name for name in names)]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]
