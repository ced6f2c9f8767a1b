"""Two builds of mfoe, each run in processes of its own."""

import io
import os
import pickle
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.inverse.cases import Case

RELEASE = "4270937"
HERE = Path(__file__).parent


@dataclass(frozen=True)
class Build:
    """A folder that holds the package mfoe, with its compiled modules."""

    folder: Path

    @classmethod
    def of_release(cls, scratch: Path) -> "Build":
        """Compile the released commit, from this repository's history."""
        command = ["git", "-C", str(HERE.parents[1]), "archive", RELEASE]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(scratch / "source", filter="data")
        install = "-m", "pip", "install", "--quiet", "--no-deps", "--target", str(scratch / "build")
        subprocess.run([sys.executable, *install, str(scratch / "source")], check=True)
        return cls(scratch / "build")

    def solve(
        self, case: Case, threads: int | None = None, repeats: int = 1, goal: float | None = None
    ) -> dict[str, Any]:
        """Return the answer of `worker.py`."""
        request = {**vars(case), "threads": threads, "repeats": repeats, "goal": goal}
        # Without site, no editable install can take the place of this build.
        path = os.pathsep.join([str(self.folder), *filter(None, sys.path)])
        output = subprocess.check_output(
            [sys.executable, "-S", "-P", str(HERE / "worker.py")],
            input=pickle.dumps(request),
            env={**os.environ, "PYTHONPATH": path},
        )
        answer: dict[str, Any] = pickle.loads(output)
        if not Path(answer.pop("file")).resolve().is_relative_to(self.folder.resolve()):
            raise SystemExit(f"{self.folder} holds no package mfoe; name the folder above it")
        return answer
