"""Time loops of solves that start from each other, beside other ways to the same eigenvalues.

The times are those of the loops in `sweep_runs.py` and `hp/bands.py`, without start-up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.hp import environment
from benchmarks.measure import Run, measure, measure_program
from benchmarks.pairing import median_run, paired_ratio, take_turns, without_start_up
from parshift.api.paths import Path

RADIUS, DENSITY, BANDS, POINTS = 0.2, 8.9, 8, 61
CORNERS = [[0, 0], [math.pi, 0], [math.pi, math.pi], [0, 0]]
_NGSOLVE = "ngsolve"
_TUNED = {"size": 0.5, "safety": 1.0, "order": 8, "tolerance": 1e-7}
"""The fewest unknowns that come to about 1e-6, of the meshes tried with the answer known."""
_HEADINGS = ["case", "parshift", "beside", "its time", "ratio", "largest difference"]


class Case(NamedTuple):
    loop: str
    peer: str
    description: str
    """Of the peer."""
    tolerance: float
    """For the two answers' relative difference."""


CASES = {
    "ellipse-sweep": Case("ellipse_sweep", "ellipse_cold", "31 solves with no start", 2e-8),
    "rods-bands": Case("rods_sweep", _NGSOLVE, "NGSolve, with its matrices reused", 2e-6),
    "condensate": Case("condensate_parshift", "condensate_scipy", "SciPy's `eigsh`", 1e-6),
}
_ON_RANKS = Case("ellipse_sweep", "ellipse_sweep", "one rank", 2e-8)


@dataclass(frozen=True)
class Pairing:
    name: str
    case: Case
    ours: list[Run]
    peer: list[Run]

    @property
    def difference(self) -> float:
        """Relative, or absolute for an eigenvalue below 1."""
        if any(each.error for each in self.ours + self.peer):
            return math.inf
        ours, peer = (np.array(runs[0].eigenvalues) for runs in (self.ours, self.peer))
        return float(np.max(np.abs(ours - peer) / np.maximum(np.abs(peer), 1)))

    @property
    def failed(self) -> bool:
        return not self.difference <= self.case.tolerance


def run(names: list[str], *, repeats: int, ranks: int, timeout: float) -> Iterator[Pairing]:
    """On one core. With more `ranks`, the ellipse's sweep is also timed on those beside one."""
    for name in names:
        yield _paired(name, CASES[name], 1, repeats, timeout)
    if ranks > 1 and "ellipse-sweep" in names:
        yield _paired(f"ellipse-sweep on {ranks} ranks", _ON_RANKS, ranks, repeats, timeout)


def _paired(name: str, case: Case, ranks: int, repeats: int, timeout: float) -> Pairing:
    programs = {
        "parshift": partial(_measured, case.loop, ranks, timeout),
        case.description: partial(_measured, case.peer, 1, timeout),
    }
    return Pairing(name, case, *take_turns(name, programs, repeats))


def _measured(loop: str, ranks: int, timeout: float) -> Run:
    if loop != _NGSOLVE:
        return measure("benchmarks.sweep_runs", [loop], ranks=ranks, timeout=timeout)
    vectors = Path.of(CORNERS, POINTS).vectors.tolist()
    request = {"radius": RADIUS, "density": DENSITY, "count": BANDS, "vectors": vectors, **_TUNED}
    return measure_program(environment.command(request, "bands.py"), ranks=1, timeout=timeout)


def markdown(results: list[Pairing]) -> str:
    """Times and ratios are medians. A ratio is the peer's time over parshift's."""
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for each in results:
        if math.isinf(each.difference):
            rows.append([each.name, "failed", each.case.description, *[""] * 3])
            continue
        ours, peer = without_start_up(each.ours), without_start_up(each.peer)
        own_time, peer_time = (f"{median_run(runs).seconds:.2f} s" for runs in (ours, peer))
        ratio = str(paired_ratio(peer, ours))
        verdict = f"{each.difference:.0e}" + ", too large" * each.failed
        rows.append([each.name, own_time, each.case.description, peer_time, ratio, verdict])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
