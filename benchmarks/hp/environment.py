"""The virtual environment that holds NGSolve, which is no dependency of parshift."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

REQUIREMENT = "ngsolve==6.2.2608"
"""The release that made the stored reference values, and for which the settings were tuned."""
_HERE = Path(__file__).resolve().parent
_FOLDER = _HERE.parents[1] / ".venv" / "ngsolve"


def command(request: dict[str, Any], program: str = "program.py") -> list[str]:
    """The command that answers a request. The first call installs NGSolve."""
    # -I keeps parshift's own PYTHONPATH, with its numpy, out of this environment.
    return [str(_python()), "-I", str(_HERE / program), json.dumps(request)]


def answer(request: dict[str, Any], timeout: float, program: str = "program.py") -> dict[str, Any]:
    """The program's report, from one thread."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        command(request, program),
        env=os.environ | threads,
        stdout=subprocess.PIPE,
        text=True,
        timeout=timeout,
        check=True,
    )
    return json.loads(done.stdout[done.stdout.index("{") :])


def _python() -> Path:
    python, stamp = _FOLDER / "bin" / "python", _FOLDER / "stamp"
    if not (python.exists() and stamp.exists() and stamp.read_text() == REQUIREMENT):
        print(f"installing {REQUIREMENT} into {_FOLDER}", file=sys.stderr, flush=True)
        steps = (
            [sys.executable, "-I", "-m", "venv", str(_FOLDER)],
            [str(python), "-I", "-m", "pip", "install", "--quiet", REQUIREMENT, "numpy"],
        )
        for step in steps:
            if subprocess.run(step, stdout=sys.stderr, check=False).returncode:
                raise SystemExit(f"NGSolve could not be installed: {' '.join(step)} failed")
        stamp.write_text(REQUIREMENT)
    return python
