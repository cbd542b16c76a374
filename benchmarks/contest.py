"""Run parshift and its peers on one case, and decide whose answers count."""

import functools
import sys
from collections.abc import Iterable
from dataclasses import dataclass

from benchmarks.cases import CASES, EIGSH
from benchmarks.measure import Run, measure

_ACCURACY = 1e-9  # of parshift's eigenvalues by default


@dataclass(frozen=True)
class Entry:
    name: str
    run: Run
    verdict: str  # "right", "wrong", "failed" or "unconfirmed"
    max_relative_difference: float | None = None  # from parshift's values, if they are as many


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


def hold(
    name: str, *, shrink: int, ranks: int, all_peers: bool, timeout: float, also: list[str]
) -> Contest:
    """Without `all_peers`, stop at the first peer that is right, bar those named in `also`."""
    case = CASES[name].shrunk(shrink)
    timed = functools.partial(measure, ranks=ranks, timeout=timeout)
    request = ["solve", *case.arguments, "--json"]
    ours = timed("parshift", request)
    _progress(name, "parshift", ours)
    if ours.error:
        return Contest(name, case.arguments, Entry("parshift", ours, "failed"), [])

    peers: list[Entry] = []
    for peer in case.peers:
        if _any_right(peers) and not all_peers and peer not in also:
            continue
        if peer == EIGSH:
            run = timed("benchmarks.solve_with_eigsh", [name, str(shrink)], ranks=1)
        else:
            run = timed("benchmarks.solve_with_slepc", [name, str(shrink), peer])
        _progress(name, peer, run)
        peers.append(judge(peer, run, ours))

    if _any_right(peers):
        return Contest(name, case.arguments, Entry("parshift", ours, "right"), peers)
    # No peer bears parshift out, so the cross-check decides. Its time does not count.
    checked = timed("parshift", [*request, "--check"])
    _progress(name, "parshift --check", checked)
    verdict = "right" if judge("check", checked, ours).verdict == "right" else "unconfirmed"
    return Contest(name, case.arguments, Entry("parshift", ours, verdict), peers)


def _any_right(entries: Iterable[Entry]) -> bool:
    return any(entry.verdict == "right" for entry in entries)


def _progress(case: str, solver: str, run: Run) -> None:
    print(f"{case}: {solver}: {run.error or f'{run.seconds:.2f} s'}", file=sys.stderr, flush=True)
