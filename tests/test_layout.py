import ast
import graphlib
from pathlib import Path

from mfoe.operators import Operator

ROOT = Path(__file__).parents[1]
# From the bottom up. Whatever is not listed is an entry point, or the outside.
LAYERS = ["_util", "model", "backends", "noise", "operators", "solvers", "estimate"]
LAYERS += ["causes", "check", "residual", "flux", "outcome", "pipeline", "stacks"]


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


def test_only_the_commands_know_of_argparse():
    users = [path for path in ROOT.glob("mfoe/**/*.py") if "argparse" in path.read_text("utf-8")]
    assert {path.parent.name for path in users} == {"cli"}


def operator_classes(root=Operator):
    found = {root.__name__} if root.__module__.startswith("mfoe.operators") else set()
    return found.union(*map(operator_classes, root.__subclasses__())) - {"Operator"}


def names_in(node):
    fields = (getattr(part, key, None) for part in ast.walk(node) for key in ("id", "attr", "name"))
    return {field for field in fields if isinstance(field, str)}


def test_only_the_operators_know_their_classes():
    """The outside builds operators, but no more than the rest may it ask which one it holds."""
    classes, found = operator_classes(), []
    assert {"Blur", "Convolution", "Slicewise", "Foreign", "ConeBeam"} <= classes
    for path in ROOT.glob("mfoe/**/*.py"):
        top, source = path.relative_to(ROOT / "mfoe").parts[0], path.read_text(encoding="utf-8")
        if top == "operators":
            continue
        places = [tree := ast.parse(source)]
        if top in ("cli", "napari", "tasks", "mri", "ct"):
            calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
            places = [c for c in calls if names_in(c.func) & {"isinstance", "issubclass"}]
            tests = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
            places += [test for test in tests if names_in(test) & {"type", "__class__"}]
        found += [(path.name, name) for place in places for name in names_in(place) & classes]
        found += [
            (path.name, word) for word in ('"_convolution"', "._convolution") if word in source
        ]
    assert not found
