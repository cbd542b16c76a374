"""Contests as a Markdown table."""

from collections.abc import Iterator

from benchmarks.contest import Contest, Entry

_HEADINGS = ["case", "solver", "answer", "time", "peak memory", "ratio", "ratio, solve alone"]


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
        return "failed"
    if peer.max_relative_difference is None:
        return f"wrong: {len(peer.run.eigenvalues)} pairs"
    opening = "agrees to" if peer.verdict == "right" else "wrong: off by"
    return f"{opening} {peer.max_relative_difference:.0e}"
