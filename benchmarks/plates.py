"""Time `solve --accuracy` on plates with many round holes.

`python -m benchmarks.plates` prints their eigenvalues again, by NGSolve at two degrees.
"""

import math
import tempfile
from pathlib import Path

from benchmarks.calibration.published import Known
from benchmarks.contest import Contest
from benchmarks.hp import environment
from benchmarks.measure import measure
from benchmarks.pairing import progress
from benchmarks.time_to_accuracy import accuracy_flags, judge

CASES = {"plate-10": (5, 2), "plate-100": (10, 10)}
"""The sides. Each unit square has one hole."""
KNOWN = {
    "plate-10": Known(
        [
            *(17.884930685, 19.559878977, 24.083977816, 25.273707090, 31.599680542),
            *(33.682148396, 34.252477236, 35.806143375, 36.533699462, 39.562185230),
        ],
        2e-10,
    ),
    "plate-100": Known(
        [
            *(11.271744867, 11.610670298, 12.090213270, 12.139531134, 12.661049788),
            *(12.864280071, 12.890526169, 13.705476674, 13.733802094, 13.935939327),
        ],
        2e-10,
    ),
}
"""By NGSolve at the degree 9. The precision covers the change from the degree 7."""
_RADIUS, _OFFSET = 0.25, 0.15
_COUNT, _ACCURACY = 10, 1e-6


def centres(name: str) -> list[tuple[float, float]]:
    """Off the middles of their squares, by amounts that follow no pattern."""
    columns, rows = CASES[name]
    return [
        (
            round(i + 0.5 + _OFFSET * math.sin(7 * i + 3 * j * j + 1), 4),
            round(j + 0.5 + _OFFSET * math.cos(5 * i * i + 2 * j), 4),
        )
        for i in range(columns)
        for j in range(rows)
    ]


def write(name: str, folder: Path) -> Path:
    path, (width, height) = folder / f"{name}.svg", CASES[name]
    holes = "".join(f'<circle cx="{x}" cy="{y}" r="{_RADIUS}"/>' for x, y in centres(name))
    page = f'xmlns="http://www.w3.org/2000/svg" viewBox="-1 -1 {width + 2} {height + 2}"'
    path.write_text(f'<svg {page}><rect width="{width}" height="{height}"/>{holes}</svg>')
    return path


def run(name: str, *, timeout: float) -> Contest:
    """On one core."""
    flags = accuracy_flags(_COUNT, _ACCURACY)
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["solve", str(write(name, Path(folder))), *flags, "--json"]
        result = measure("parshift", arguments, ranks=1, timeout=timeout)
    progress(name, "parshift", result)
    ours = judge("parshift", result, KNOWN[name], _ACCURACY)
    return Contest(name, [f"{name}.svg", *flags], ours, [])


def reference(name: str, degree: int) -> list[float]:
    request = {"sides": CASES[name], "centres": centres(name), "radius": _RADIUS}
    search = {"count": _COUNT, "band": 1, "shift": 5.0, "tolerance": 1e-14}
    found = environment.answer(request | search | {"degree": degree, "size": 0.2}, 900, "plate.py")
    return [pair["eigenvalue"] for pair in found["eigenpairs"]]


if __name__ == "__main__":
    for case in CASES:
        for order in (7, 9):
            print(case, order, reference(case, order), flush=True)
