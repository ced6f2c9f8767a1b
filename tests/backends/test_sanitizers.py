import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from mfoe.backends.cpu.native import instruction_sets

HERE = Path(__file__).parent
SOURCES = HERE.parents[1] / "mfoe" / "backends" / "cpu"
COMPILE = [
    os.environ.get("CXX", "c++"),
    *("-std=c++17", "-pthread", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"),
    f"-I{SOURCES}",
]
FLAGS = {"baseline": [], "avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq"]}


def test_kernels_are_clean_under_address_and_undefined_behaviour_sanitizers(tmp_path):
    def run(*command, **options):
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)

    if run(*COMPILE, "-xc++", "-", input="int main() {}").returncode:
        pytest.skip("the compiler has no sanitizer libraries")
    names = instruction_sets()
    # The driver names every x86 set. It never calls one that this processor lacks.
    x86 = ["-DMFOE_X86", *(f"-D{n}=baseline" for n in FLAGS if n not in names)] if names[1:] else []
    units = [[HERE / "sanitized.cpp", *x86, "-o", "main.o"]] + [
        [SOURCES / "kernel.cpp", f"-DMFOE_INSTRUCTION_SET={name}", *FLAGS[name], "-o", f"{name}.o"]
        for name in names
    ]
    with ThreadPoolExecutor(2) as pool:
        for compiled in pool.map(lambda unit: run(*COMPILE, "-c", *unit), units):
            assert compiled.returncode == 0, compiled.stderr
    run(*COMPILE, *(unit[-1] for unit in units), "-o", "sanitized", check=True)
    outcome = run(tmp_path / "sanitized")
    assert (outcome.returncode, outcome.stderr) == (0, "")
    assert outcome.stdout.splitlines() == [f"{name} clean" for name in names]
