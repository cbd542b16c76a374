"""Time `solve --accuracy` on the domain's own eigenvalues, beside NGSolve where it competes."""

import shlex
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import shapes
from benchmarks.calibration import exact
from benchmarks.calibration.published import Known
from benchmarks.contest import Contest, Entry, judge_rounds
from benchmarks.hp import environment, references, tuning
from benchmarks.hp.boundaries import BOUNDARIES
from benchmarks.hp.request import request
from benchmarks.measure import Run, measure, measure_checkout, measure_program
from benchmarks.pairing import paired_ratio, take_turns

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
    """On one core."""
    shape, flags = LOWEST_TEN[name], accuracy_flags(tuning.COUNT, tuning.ACCURACY)
    peer = environment.command(request(BOUNDARIES[shape], tuning.tuned(shape), tuning.COUNT))
    with tempfile.TemporaryDirectory() as folder:
        domain = shape
        if shape == "notched":
            domain = str(Path(folder) / "notched.csv")
            np.savetxt(domain, shapes.NOTCHED, fmt="%g", delimiter=",")
        ours = ["solve", domain, *flags, "--json"]
        programs = {
            "parshift": partial(measure, "parshift", ours, ranks=1, timeout=timeout),
            "ngsolve-hp": partial(measure_program, peer, ranks=1, timeout=timeout),
        }
        own, *peers = judged_turns(name, programs, repeats, tuning.known(shape), tuning.ACCURACY)
    return Contest(name, [shape, *flags], own, peers)


def run_long_spectrum(
    name: str, *, shrink: int, ranks: int, repeats: int, timeout: float, against: Path | None
) -> Contest:
    """The only peer is the checkout `against`."""
    domain, count = LONG_SPECTRA[name]
    count = max(count // shrink**2, 1)
    arguments = [*domain, *accuracy_flags(count, _LONG_ACCURACY)]
    words = ["solve", *arguments, "--json"]
    programs = {"parshift": partial(measure, "parshift", words, ranks=ranks, timeout=timeout)}
    if against:
        other = partial(measure_checkout, against, words, ranks=ranks, timeout=timeout)
        programs[str(against)] = other
    values, precision = (
        exact.lowest(exact.disk(count), count)
        if domain == ["disk"]
        else references.known("quarter-stadium")
    )
    known = Known(values[:count], precision)
    own, *peers = judged_turns(name, programs, repeats, known, _LONG_ACCURACY)
    return Contest(name, arguments, own, peers)


def judged_turns(
    case: str,
    programs: Mapping[str, Callable[[], Run]],
    repeats: int,
    known: Known,
    accuracy: float,
) -> list[Entry]:
    """An entry for each program."""
    return [
        judge_rounds(runs, partial(judge, solver, known=known, accuracy=accuracy))
        for solver, runs in zip(programs, take_turns(case, programs, repeats), strict=True)
    ]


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
        ratio = paired_ratio(peer.rounds, ours.rounds) if contest.is_paired_with(peer) else ""
        yield ["", *_cells(peer), str(ratio)]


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
        run.megabytes,
    ]
