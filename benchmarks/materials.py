"""Time `solve --accuracy` in solids, across interfaces and at Coulomb centres."""

import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import trimesh

from benchmarks.calibration import exact
from benchmarks.calibration.exact_materials import Material, layered_ball
from benchmarks.calibration.exact_walls import sums
from benchmarks.calibration.published import Known
from benchmarks.contest import Contest
from benchmarks.measure import measure
from benchmarks.pairing import progress
from benchmarks.solids.surfaces import SKEW
from benchmarks.time_to_accuracy import accuracy_flags, judge

_SKEW_BOX, _SIDES = "skew-box.stl", (1, 0.8, 0.6)


class Case(NamedTuple):
    arguments: str
    lowest: int
    accuracy: float
    values: Callable[[], list[float]]
    precision: float = 2e-13


CASES = {
    "cylinder": Case("cylinder:1,2", 10, 1e-7, lambda: sums(exact.disk(), exact.box(2))),
    "skew-box": Case(_SKEW_BOX, 10, 1e-6, lambda: exact.box(*_SIDES)),
    # From hp/solids.py with size 0.7, order 6 and 5 layers. Order 5 differs by 2e-5.
    "fichera-accuracy": Case(
        "fichera", 4, 1e-4, lambda: [10.53206, 16.58862, 16.58862, 20.50675], 5e-6
    ),
    "finite-well": Case(
        "interval:-3,3 --diffusion 0.01 --potential 10*(abs(x)>1)",
        1,
        1e-10,
        lambda: layered_ball(1, Material(0.01), 1, Material(0.01, 10), 3, 0.2),
    ),
    "stiff-core": Case(
        "disk --diffusion where(r<0.5,10,1)",
        3,
        1e-9,
        lambda: layered_ball(2, Material(10), 0.5, Material(), 1, 50),
    ),
    "round-well": Case(
        "disk:2 --potential where(r<1,-40,0)",
        3,
        1e-9,
        lambda: layered_ball(2, Material(1, -40), 1, Material(), 2, -25),
    ),
    # The mode has decayed to nothing at the walls, so the square may be taken for a disk.
    "small-well": Case(
        "square --potential=-3e6*(hypot(x-0.5,y-0.5)<1e-3)",
        1,
        1e-8,
        lambda: layered_ball(2, Material(1, -3e6), 1e-3, Material(), 0.5, -1e5),
    ),
    "radial-hydrogen": Case(
        "radial:3,80 --diffusion 0.5 --potential=-1/r",
        3,
        1e-9,
        lambda: [-1 / 2, -1 / 8, -1 / 18],
        1e-11,
    ),
    # The wall raises the second level by up to 4e-7 of itself.
    "hydrogen": Case(
        "ball:30 --diffusion 0.5 --potential=-1/r", 5, 1e-5, lambda: [-1 / 2, *[-1 / 8] * 4], 4e-7
    ),
}


def run(name: str, *, ranks: int, timeout: float) -> Contest:
    case = CASES[name]
    words = [*shlex.split(case.arguments), *accuracy_flags(case.lowest, case.accuracy)]
    known = Known(sorted(case.values())[: case.lowest], case.precision)
    with tempfile.TemporaryDirectory() as folder:
        domain = str(_write_skew_box(Path(folder))) if words[0] == _SKEW_BOX else words[0]
        arguments = ["solve", domain, *words[1:], "--json"]
        result = measure("parshift", arguments, ranks=ranks, timeout=timeout)
    progress(name, "parshift", result)
    return Contest(name, words, judge("parshift", result, known, case.accuracy), [])


def _write_skew_box(folder: Path) -> Path:
    """As text, since a binary STL file has only seven digits."""
    trimesh.creation.box(_SIDES, SKEW).export(folder / _SKEW_BOX, file_type="stl_ascii")
    return folder / _SKEW_BOX
