import ast
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
# From the bottom up. Whatever is not listed is an entry point, or the outside.
LAYERS = ["_util", "model", "backends", "noise", "operators", "solvers", "estimate", "stacks"]


def imports():
    """Return the modules that each one imports, inside functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in ROOT.glob("mfoe/**/*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                found[name] |= {module if module in paths else node.module for module in inner}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return {name: modules & paths.keys() for name, modules in found.items()}


def height(module):
    package = module.split(".")[1:2]
    return LAYERS.index(package[0]) if set(package) & set(LAYERS) else len(LAYERS)


def test_imports_run_downwards():
    upwards = [(a, b) for a, below in imports().items() for b in below if height(b) > height(a)]
    assert not upwards


def test_imports_make_no_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
