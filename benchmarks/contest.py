"""Run parshift and its peers on one case, decide whose answers count, and tabulate the times."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.calibration.published import LSHAPE
from benchmarks.cases import CASES, EIGSH
from benchmarks.measure import Run, measure, measure_checkout
from benchmarks.pairing import median_run, paired_ratio, progress, take_turns, without_start_up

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
    rounds: list[Run] = field(default_factory=list)  # if it took turns; `run` has their medians


@dataclass(frozen=True)
class Contest:
    case: str
    arguments: list[str]
    ours: Entry
    peers: list[Entry]

    def is_paired_with(self, peer: Entry) -> bool:
        """Whether the two took turns and were right in every round, and so have a ratio."""
        return bool(peer.rounds) and self.ours.verdict == peer.verdict == "right"


def judge_rounds(runs: list[Run], judged: Callable[[Run], Entry]) -> Entry:
    """One run that is not right outweighs all that are."""
    entries = [judged(run) for run in runs]
    if faulty := [entry for entry in entries if entry.verdict != "right"]:
        return faulty[0]
    gap = max(entry.max_relative_difference or 0.0 for entry in entries)
    return Entry(entries[0].name, median_run(runs), "right", gap, runs)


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
    name: str,
    *,
    shrink: int,
    ranks: int,
    repeats: int,
    timeout: float,
    all_peers: bool,
    also: list[str],
    against: Path | None,
) -> Contest:
    """Try the peers once each, and let the fastest that is right take turns with parshift.

    Without `all_peers`, stop trying at the first that is right, bar those named in `also`. A peer
    is stopped once it has taken longer than one that was right. The checkout `against` takes the
    place of them all.
    """
    case = CASES[name].shrunk(shrink)
    request = ["solve", *case.arguments, "--json"]
    parshift = partial(measure, "parshift", ranks=ranks, timeout=timeout)
    ours = progress(name, "parshift", parshift(request))
    if ours.error:
        return Contest(name, case.arguments, Entry("parshift", ours, "failed"), [])

    def start(peer: str, limit: float = timeout) -> Run:
        if against:
            return measure_checkout(against, request, ranks=ranks, timeout=limit)
        count = 1 if peer == EIGSH else ranks
        return measure("benchmarks.peer", [name, str(shrink), peer], ranks=count, timeout=limit)

    peers: list[Entry] = []
    for peer in [str(against)] if against else dict.fromkeys([*case.peers, *also]):
        best, limit = _fastest_right(peers), timeout
        if best and peer not in also:
            if not all_peers:
                continue
            limit = min(timeout, best.run.seconds + _GRACE_SECONDS)
        peers.append(judge(peer, progress(name, peer, start(peer, limit)), ours))

    if best := _fastest_right(peers):
        programs = {"parshift": partial(parshift, request), best.name: partial(start, best.name)}
        runs = take_turns(name, programs, repeats, first=[ours, best.run])
        own, peers[peers.index(best)] = (
            judge_rounds(these, partial(judge, solver, ours=ours))
            for solver, these in zip(programs, runs, strict=True)
        )
        return Contest(name, case.arguments, own, peers)
    # No peer bears parshift out, so the cross-check decides. Its time does not count.
    checked = progress(name, "parshift --check", parshift([*request, "--check"]))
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


def _fastest_right(entries: Iterable[Entry]) -> Entry | None:
    right = [entry for entry in entries if entry.verdict == "right"]
    return min(right, key=lambda entry: entry.run.seconds, default=None)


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
        if contest.is_paired_with(peer):
            kinds = (peer.rounds, without_start_up(peer.rounds))
            ratios = [str(paired_ratio(runs, ours.rounds)) for runs in kinds]
        yield ["", *_cells(peer, _comparison(peer)), *ratios]


def _cells(entry: Entry, answer: str) -> list[str]:
    return [entry.name, answer, f"{entry.run.seconds:.2f} s", entry.run.megabytes]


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
