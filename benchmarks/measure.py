"""Time one program under mpirun, from its start to its end."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent


@dataclass(frozen=True)
class Run:
    seconds: float  # the whole process
    peak_bytes: int  # each rank's peak, summed, or 0 if unknown
    solve_seconds: float | None = None  # as the program reports it
    eigenvalues: list[float] = field(default_factory=list)
    error: str | None = None
    unknowns: int = 0
    bars: list[float] = field(default_factory=list)  # absolute, if the program gives any
    solver: str = ""  # if the program names it
    gave_up: bool = False  # it failed, but printed the best result that it had

    @property
    def megabytes(self) -> str:
        return f"{self.peak_bytes / 1e6:.0f} MB" if self.peak_bytes else ""


def measure(module: str, arguments: list[str], *, ranks: int, timeout: float) -> Run:
    """Run `python -m module`, which prints the JSON of `solve` or of `refine`."""
    return measure_program([sys.executable, "-m", module, *arguments], ranks=ranks, timeout=timeout)


def measure_checkout(checkout: Path, arguments: list[str], *, ranks: int, timeout: float) -> Run:
    """Run another checkout's parshift, which may have another MPI and so starts its own ranks.

    Their peaks are then out of reach.
    """
    program = [str(checkout / "scripts" / "run"), "-n", str(ranks), *arguments]
    return replace(measure_program(program, ranks=1, timeout=timeout), peak_bytes=0)


def measure_program(program: list[str], *, ranks: int, timeout: float) -> Run:
    # With this checkout on its path, another would import our parshift in place of its own.
    folders = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    path = os.pathsep.join(each for each in folders if Path(each).resolve() != _ROOT)
    settings = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": path,
    }
    with tempfile.TemporaryDirectory() as peaks:
        command = [
            *(str(_ROOT / "scripts" / "launch"), str(ranks)),
            *(sys.executable, "-I", "-S", str(_ROOT / "benchmarks" / "peak_memory.py"), peaks),
            *program,
        ]
        started = time.perf_counter()
        with subprocess.Popen(
            command,
            cwd=_ROOT,
            env=settings,
            text=True,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # a killed mpirun would leave its ranks running
                process.communicate()
                return Run(timeout, 0, error=f"stopped after {timeout:.0f} s")
        seconds = time.perf_counter() - started
        peak = sum(int(path.read_text() or 0) for path in Path(peaks).iterdir())
    if process.returncode != 0:
        last_words = [line for line in stderr.splitlines() if line.strip("- ")][-1:]
        error = ": ".join([f"status {process.returncode}", *last_words])
        return Run(seconds, peak, error=error, gave_up='"eigenpairs"' in stdout)
    # Solvers print warnings on stdout, before the report and after it.
    report, _ = json.JSONDecoder().raw_decode(stdout, stdout.index("{"))
    rows = report["eigenpairs"] if "eigenpairs" in report else report["eigenvalues"]
    values = [row["eigenvalue"] for row in rows]
    bars = [row["error"] for row in rows if "error" in row]
    unknowns, solver = report.get("unknowns", 0), report.get("solver", "")
    return Run(
        seconds, peak, report["seconds"], values, unknowns=unknowns, bars=bars, solver=solver
    )
