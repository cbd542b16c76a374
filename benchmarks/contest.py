"""Run parshift and its peers on one case, decide whose answers count, and tabulate the times."""

import functools
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from benchmarks.calibration.published import LSHAPE
from benchmarks.cases import CASES, EIGSH
from benchmarks.measure import Run, measure

_ACCURACY = 1e-9  # of parshift's eigenvalues by default
_GRACE_SECONDS = 2
REFINEMENT, _REFINEMENT_ACCURACY = "lshape-refine", "1e-8"
_HEADINGS = ["case", "solver", "answer", "time", "peak memory", "ratio", "ratio, solve alone"]


@dataclass(frozen=True)
class Entry:
    name: str
    run: Run
    verdict: str  # "right", "wrong", "failed" or "unconfirmed"
    # From the known values, or else from parshift's, if they are as many.
    max_relative_difference: float | None = None


@dataclass(frozen=True)
class Contest:
    case: str
    arguments: list[str]
    ours: Entry
    peers: list[Entry]

    @property
    def best_peer(self) -> Entry | None:
        right = [peer for peer in self.peers if peer.verdict == "right"]
        return min(right, key=lambda peer: peer.run.seconds, default=None)


def difference(ours: list[float], theirs: list[float]) -> float | None:
    if len(ours) != len(theirs):
        return None
    return max((abs(b / a - 1) for a, b in zip(ours, theirs, strict=True)), default=0.0)


def judge(name: str, run: Run, ours: Run) -> Entry:
    """A peer's standing, supposing that parshift is right."""
    if run.error:
        return Entry(name, run, "failed")
    gap = difference(ours.eigenvalues, run.eigenvalues)
    return Entry(name, run, "right" if gap is not None and gap <= _ACCURACY else "wrong", gap)


def run_case(
    name: str, *, shrink: int, ranks: int, all_peers: bool, timeout: float, also: list[str]
) -> Contest:
    """Without `all_peers`, stop at the first peer that is right, bar those named in `also`.

    A peer is stopped once it has taken longer than one that was right.
    """
    case = CASES[name].shrunk(shrink)
    timed = functools.partial(measure, ranks=ranks, timeout=timeout)
    request = ["solve", *case.arguments, "--json"]
    ours = timed("parshift", request)
    progress(name, "parshift", ours)
    if ours.error:
        return Contest(name, case.arguments, Entry("parshift", ours, "failed"), [])

    peers: list[Entry] = []
    for peer in case.peers:
        if _any_right(peers) and not all_peers and peer not in also:
            continue
        arguments = [name, str(shrink), peer]
        best = min((each.run.seconds for each in peers if each.verdict == "right"), default=timeout)
        limit = timeout if peer in also else min(timeout, best + _GRACE_SECONDS)
        run = timed(
            "benchmarks.peer", arguments, ranks=1 if peer == EIGSH else ranks, timeout=limit
        )
        progress(name, peer, run)
        peers.append(judge(peer, run, ours))

    if _any_right(peers):
        return Contest(name, case.arguments, Entry("parshift", ours, "right"), peers)
    # No peer bears parshift out, so the cross-check decides. Its time does not count.
    checked = timed("parshift", [*request, "--check"])
    progress(name, "parshift --check", checked)
    verdict = "right" if judge("check", checked, ours).verdict == "right" else "unconfirmed"
    return Contest(name, case.arguments, Entry("parshift", ours, verdict), peers)


def run_refinement(*, ranks: int, timeout: float) -> Contest:
    """A refinement study, judged by the published eigenvalues rather than by a peer."""
    arguments = ["refine", "lshape", "--lowest", "10", "--accuracy", _REFINEMENT_ACCURACY]
    run = measure("parshift", [*arguments, "--json"], ranks=ranks, timeout=timeout)
    gap = difference(LSHAPE.eigenvalues, run.eigenvalues)
    verdict = (
        "failed" if gap is None else "right" if gap <= float(_REFINEMENT_ACCURACY) else "wrong"
    )
    return Contest(REFINEMENT, arguments, Entry("parshift", run, verdict, gap), [])


def _any_right(entries: Iterable[Entry]) -> bool:
    return any(entry.verdict == "right" for entry in entries)


def progress(case: str, solver: str, run: Run) -> None:
    print(f"{case}: {solver}: {run.error or f'{run.seconds:.2f} s'}", file=sys.stderr, flush=True)


def markdown(contests: list[Contest]) -> str:
    rows = [_HEADINGS, ["---"] * len(_HEADINGS)]
    for contest in contests:
        rows += _rows(contest)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _rows(contest: Contest) -> Iterator[list[str]]:
    """The ratios stand beside the fastest peer that is right, and beside no other."""
    ours = contest.ours
    yield [f"`{' '.join(contest.arguments)}`", *_cells(ours, _answer(ours)), "", ""]
    for peer in contest.peers:
        ratios = ["", ""]
        if peer is contest.best_peer and peer.run.solve_seconds is not None:
            times = (peer.run.seconds, peer.run.solve_seconds)
            ratios = [f"{seconds / ours.run.seconds:.1f}×" for seconds in times]
        yield ["", *_cells(peer, _comparison(peer)), *ratios]


def _cells(entry: Entry, answer: str) -> list[str]:
    return [
        entry.name,
        answer,
        f"{entry.run.seconds:.2f} s",
        f"{entry.run.peak_bytes / 1e6:.0f} MB",
    ]


def _answer(ours: Entry) -> str:
    values = ours.run.eigenvalues
    if ours.verdict != "right":
        return ours.verdict
    if len(values) == 1:
        return f"{values[0]:.12g}"
    return f"{len(values)} pairs" + (f", {values[0]:.12g} … {values[-1]:.12g}" if values else "")


def _comparison(peer: Entry) -> str:
    if peer.verdict == "failed":
        return peer.run.error or "failed"
    if peer.max_relative_difference is None:
        return f"wrong: {len(peer.run.eigenvalues)} pairs"
    opening = "agrees to" if peer.verdict == "right" else "wrong: off by"
    return f"{opening} {peer.max_relative_difference:.0e}"
