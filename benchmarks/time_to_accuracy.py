"""Time `solve --accuracy` on the domain's own eigenvalues, beside NGSolve where it competes."""

import shlex
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import shapes
from benchmarks.calibration import exact
from benchmarks.calibration.published import Known
from benchmarks.contest import Contest, Entry, progress
from benchmarks.hp import environment, references, tuning
from benchmarks.hp.boundaries import BOUNDARIES
from benchmarks.hp.request import request
from benchmarks.measure import Run, measure, measure_program

LOWEST_TEN = {f"{shape}-accuracy": shape for shape in tuning.SHAPES}
LONG_SPECTRA = {
    "disk-5000": (["disk"], 5000),
    "quarter-stadium-1000": ([shapes.QUARTER_STADIUM, "--box=0:2,0:1"], 1000),
}
_LONG_ACCURACY = 1e-6
_HEADINGS = [
    *("case", "solver", "worst error", "widest bar", "unknowns"),
    *("time", "solve alone", "peak memory", "ratio"),
]


def run_lowest_ten(name: str, *, repeats: int, timeout: float) -> Contest:
    """On one core. The programs take turns, and the round with the median ratio counts."""
    shape, flags = LOWEST_TEN[name], accuracy_flags(tuning.COUNT, tuning.ACCURACY)
    peer = environment.command(request(BOUNDARIES[shape], tuning.tuned(shape), tuning.COUNT))
    with tempfile.TemporaryDirectory() as folder:
        domain = shape
        if shape == "notched":
            domain = str(Path(folder) / "notched.csv")
            np.savetxt(domain, shapes.NOTCHED, fmt="%g", delimiter=",")
        programs = {
            "parshift": [sys.executable, "-m", "parshift", "solve", domain, *flags, "--json"],
            "ngsolve-hp": peer,
        }
        runs: dict[str, list[Run]] = {solver: [] for solver in programs}
        for _ in range(repeats):
            for solver, program in programs.items():
                runs[solver].append(measure_program(program, ranks=1, timeout=timeout))
                progress(name, solver, runs[solver][-1])
    known = tuning.known(shape)
    judged = ([judge(name, run, known, tuning.ACCURACY) for run in runs[name]] for name in runs)
    rounds = list(zip(*judged, strict=True))
    rounds.sort(key=lambda pair: pair[1].run.seconds / pair[0].run.seconds)
    # One run that is not right outweighs all that are.
    faulty = [pair for pair in rounds if any(entry.verdict != "right" for entry in pair)]
    ours, theirs = faulty[0] if faulty else rounds[(len(rounds) - 1) // 2]
    return Contest(name, [shape, *flags], ours, [theirs])


def run_long_spectrum(name: str, *, shrink: int, ranks: int, timeout: float) -> Contest:
    domain, count = LONG_SPECTRA[name]
    count = max(count // shrink**2, 1)
    arguments = [*domain, *accuracy_flags(count, _LONG_ACCURACY)]
    run = measure("parshift", ["solve", *arguments, "--json"], ranks=ranks, timeout=timeout)
    progress(name, "parshift", run)
    values, precision = (
        exact.lowest(exact.disk(count), count)
        if domain == ["disk"]
        else references.known("quarter-stadium")
    )
    ours = judge("parshift", run, Known(values[:count], precision), _LONG_ACCURACY)
    return Contest(name, arguments, ours, [])


def judge(solver: str, run: Run, known: Known, accuracy: float) -> Entry:
    """Right if each value is within the accuracy of that with its index, and within any bar."""
    if run.error:
        return Entry(solver, run, "failed")
    values, scales = np.array(known.eigenvalues), np.array(known.scales)
    if len(run.eigenvalues) != len(values):
        return Entry(solver, run, "wrong")
    errors = np.abs(run.eigenvalues - values) / scales
    allowed = np.minimum(accuracy, run.bars / scales + known.precision) if run.bars else accuracy
    return Entry(solver, run, "right" if (errors <= allowed).all() else "wrong", errors.max())


def markdown(contests: list[Contest]) -> str:
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for contest in contests:
        rows += _rows(contest)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def accuracy_flags(count: int, accuracy: float) -> list[str]:
    return ["--lowest", str(count), "--accuracy", f"{accuracy:.0e}".replace("e-0", "e-")]


def _rows(contest: Contest) -> Iterator[list[str]]:
    ours = contest.ours
    yield [f"`{shlex.join(contest.arguments)}`", *_cells(ours), ""]
    for peer in contest.peers:
        both_right = ours.verdict == peer.verdict == "right"
        ratio = f"{peer.run.seconds / ours.run.seconds:.2f}×" if both_right else ""
        yield ["", *_cells(peer), ratio]


def _cells(entry: Entry) -> list[str]:
    run, error = entry.run, entry.max_relative_difference
    verdict = [] if entry.verdict == "right" else [entry.verdict]
    return [
        entry.name,
        ": ".join(verdict + ([] if error is None else [f"{error:.0e}"])),
        f"{max(np.abs(np.divide(run.bars, run.eigenvalues))):.0e}" if run.bars else "none",
        f"{run.unknowns:,}",
        f"{run.seconds:.2f} s",
        "" if run.solve_seconds is None else f"{run.solve_seconds:.2f} s",
        f"{run.peak_bytes / 1e6:.0f} MB",
    ]
