"""Solve seeded random unions and differences of two to four balls, boxes and cylinders.

Each has random walls, and is asked for its lowest four eigenvalues to 1e-4 by a process of its own.
The exit status is 1 if one fails with no result, or if fewer than 96 % reach the accuracy in time.
"""

import argparse
import collections
import shlex
import statistics
import sys
from typing import NamedTuple

import numpy as np

from benchmarks.arguments import positive
from benchmarks.measure import Run, measure
from parshift.arrays import Floats, Mask

_REQUEST = ["--lowest", "4", "--accuracy", "1e-4"]
_WALLS = ("fixed", "free", "Robin", "mixed")
_SAMPLES = 40_000
_LEAST_CHANGE = 0.03
"""Each part must add or remove this share of the volume so far, and overlap it by as much."""
_LEAST_REMAINDER = 0.3
_TARGET = 0.96


class Part(NamedTuple):
    kind: str
    centre: Floats
    axes: Floats
    """Orthogonal rows of integers, all of one whole length, so that their text is exact."""
    halves: Floats
    """The half-widths along the axes. A radius is the first, and a cylinder's axis the last."""
    is_removed: bool

    def contains(self, points: Floats) -> Mask:
        local = (points - self.centre) @ self.axes.T / np.linalg.norm(self.axes[0]) / self.halves
        round_axes = {"ball": 3, "cylinder": 2, "box": 1}[self.kind]
        return (np.abs(local).max(axis=1) < 1) & ((local[:, :round_axes] ** 2).sum(axis=1) < 1)

    def reach(self) -> Floats:
        """The half-widths of a box about the centre that holds the part."""
        return self.halves @ np.abs(self.axes) / np.linalg.norm(self.axes[0])

    def __str__(self) -> str:
        u, v, w = (_coordinate(axis, self.centre) for axis in self.axes)
        a, b, c = self.halves
        return {
            "ball": f"({u})^2 + ({v})^2 + ({w})^2 < {a}^2",
            "cylinder": f"({u})^2 + ({v})^2 < {a}^2 and abs({w}) < {c}",
            "box": f"abs({u}) < {a} and abs({v}) < {b} and abs({w}) < {c}",
        }[self.kind]


class Solid(NamedTuple):
    parts: list[Part]
    """Joined or removed in this order."""
    alpha: float | None
    """Of the free walls, if there are any."""
    free_side: tuple[Floats, Floats] | None
    """The normal and a point of a plane, if only the walls beyond it are free."""

    def contains(self, points: Floats) -> Mask:
        return _contains(self.parts, points)

    @property
    def arguments(self) -> list[str]:
        text = str(self.parts[0])
        for part in self.parts[1:]:
            text = f"({text}) {'and not' if part.is_removed else 'or'} ({part})"
        sides = (f"{low:g}:{high:g}" for low, high in zip(*_box(self.parts), strict=True))
        words = [text, f"--box={','.join(sides)}"]
        if self.alpha is not None:
            where = f"{_coordinate(*self.free_side)} > 0" if self.free_side else "all"
            words += [f"--neumann={where}", *([f"--robin={self.alpha:g}"] if self.alpha else [])]
        return words


def solid(seed: int) -> Solid:
    """Any twelve consecutive seeds pair every number of parts with every kind of wall."""
    random = np.random.default_rng(seed)
    parts = [_part(random, np.zeros(3), 1.0, is_removed=False)]
    while len(parts) < 2 + seed % 3:
        centre = random.uniform(*_box(parts)).round(2)
        part = _part(random, centre, 0.75, is_removed=random.random() < 0.5)
        points = random.uniform(*_box([*parts, part]), (_SAMPLES, 3))
        old, new = _contains(parts, points), part.contains(points)
        shared, added = (old & new).sum() / old.sum(), (new & ~old).sum() / old.sum()
        fits = shared < 1 - _LEAST_REMAINDER if part.is_removed else added > _LEAST_CHANGE
        if shared > _LEAST_CHANGE and fits:
            parts.append(part)
    walls, alpha = _WALLS[seed % 4], round(10 ** random.uniform(-0.5, 1), 1)
    if walls != "mixed":
        return Solid(parts, {"fixed": None, "free": 0.0, "Robin": alpha}[walls], None)
    points = random.uniform(*_box(parts), (_SAMPLES, 3))
    middle = points[_contains(parts, points)].mean(axis=0).round(2)
    return Solid(parts, alpha * (random.random() < 0.3), (_axes(random)[2], middle))


def _part(random: np.random.Generator, centre: Floats, size: float, is_removed: bool) -> Part:
    kind = str(random.choice(["ball", "box", "cylinder"]))
    halves = (size * random.uniform(0.4, 1, 3)).round(2)
    halves[: {"ball": 3, "cylinder": 2, "box": 1}[kind]] = halves[0]
    return Part(kind, centre, np.eye(3) if kind == "ball" else _axes(random), halves, is_removed)


def _axes(random: np.random.Generator) -> Floats:
    """Half of the time those of the grid, and otherwise turned by a quaternion of integers."""
    if random.random() < 0.5:
        return np.roll(np.eye(3), random.integers(3), axis=0)
    scalar, vector = random.integers(1, 6), random.integers(-4, 5, 3)
    skew = np.cross(np.eye(3), vector)
    return (scalar**2 - vector @ vector) * np.eye(3) + 2 * (
        np.outer(vector, vector) + scalar * skew
    )


def _coordinate(axis: Floats, origin: Floats) -> str:
    """The signed distance from the origin along the axis."""
    shifted = [f"{name} {-at:+g}" if at else name for name, at in zip("xyz", origin, strict=True)]
    length = round(float(np.linalg.norm(axis)))
    if length in axis:
        text = shifted[int(axis.argmax())]
    else:
        terms = (
            f"{weight:+g}*({each})" for weight, each in zip(axis, shifted, strict=True) if weight
        )
        text = f"({' '.join(terms).lstrip('+')})/{length}"
    return text.replace(" +", " + ").replace(" -", " - ")


def _contains(parts: list[Part], points: Floats) -> Mask:
    inside = np.zeros(len(points), bool)
    for part in parts:
        inside[part.contains(points)] = not part.is_removed
    return inside


def _box(parts: list[Part]) -> tuple[Floats, Floats]:
    """In whole tenths, and clear of the solid."""
    kept = [part for part in parts if not part.is_removed]
    low = np.min([part.centre - part.reach() for part in kept], axis=0)
    high = np.max([part.centre + part.reach() for part in kept], axis=0)
    return np.floor(10 * low - 0.05) / 10, np.ceil(10 * high + 0.05) / 10


def _outcome(run: Run) -> str:
    if not run.error:
        return "reached"
    if run.error.startswith("stopped"):
        return "out of time"
    return "gave up" if run.gave_up else "failed"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.random_solids", description=__doc__)
    add = parser.add_argument
    add("first", type=int, help="the first seed")
    add("last", type=int, help="the last seed")
    add("-n", dest="ranks", type=positive, default=2, help="ranks (default 2)")
    add("--timeout", type=positive, default=30, help="seconds allowed to one run (default 30)")
    add("--walls", nargs="+", choices=_WALLS, default=_WALLS, help="only the seeds with these")
    add("--list", action="store_true", help="print the commands, and run none")
    args = parser.parse_args()
    runs = {}
    for seed in range(args.first, args.last + 1):
        if _WALLS[seed % 4] not in args.walls:
            continue
        words = ["solve", *solid(seed).arguments, *_REQUEST]
        print(f"scripts/run -n {args.ranks} {shlex.join(words)}  # seed {seed}", flush=True)
        if not args.list:
            run = measure("parshift", [*words, "--json"], ranks=args.ranks, timeout=args.timeout)
            found = f"{run.unknowns:,} unknowns, {', '.join(f'{v:.6g}' for v in run.eigenvalues)}"
            cost = f"{run.seconds:.1f} s, {run.peak_bytes / 1e6:.0f} MB"
            print(f"    {_outcome(run)}: {cost}, {run.error or found}", flush=True)
            runs[seed] = run
    return int(bool(runs) and not _sum_up(runs))


def _sum_up(runs: dict[int, Run]) -> bool:
    seeds = collections.defaultdict(list)
    for seed, run in runs.items():
        seeds[_outcome(run)].append(seed)
    times = [runs[seed].seconds for seed in seeds.pop("reached", [])]
    print(f"\n{len(times)} of {len(runs)} reached the accuracy", end="")
    print(f", in {statistics.median(times):.1f} s (median) to {max(times):.1f} s" if times else "")
    for outcome, these in seeds.items():
        print(f"{outcome}: {', '.join(f'{seed} ({_WALLS[seed % 4]})' for seed in these)}")
    return "failed" not in seeds and len(times) >= _TARGET * len(runs)


if __name__ == "__main__":
    sys.exit(main())
