"""The cost of reading and classifying long outlines: `python -m benchmarks.outlines`."""

import tempfile
import time
from pathlib import Path

import numpy as np

from parshift.geometry.grids import lattice_for
from parshift.geometry.parse import parse_domain

_GRID = 2000
_FORMS = {
    "csv": ("{}", "{},{}", "\n"),
    "wkt": ("POLYGON (({}))", "{} {}", ","),
    "geojson": ('{{"type": "Polygon", "coordinates": [[{}]]}}', "[{},{}]", ","),
}


def _flower(count: int, kind: str) -> str:
    angles = 2 * np.pi * (np.arange(count + 1) % count) / count
    points = (1 + 0.2 * np.cos(40 * angles)) * np.exp(1j * angles)
    whole, vertex, separator = _FORMS[kind]
    return whole.format(separator.join(vertex.format(z.real, z.imag) for z in points.tolist()))


def main() -> None:
    print(f"CPU seconds on a grid of {_GRID}\nfile     vertices   read  classify")
    with tempfile.TemporaryDirectory() as folder:
        for kind in _FORMS:
            for count in (10_000, 100_000):
                path = Path(folder, f"flower.{kind}")
                path.write_text(_flower(count, kind))
                started = time.process_time()
                domain = parse_domain(str(path))
                read = time.process_time()
                lattice = lattice_for(domain, _GRID)
                domain.sample(lattice, lattice.whole)
                print(f"{kind:8} {count:8} {read - started:6.2f} {time.process_time() - read:9.2f}")


if __name__ == "__main__":
    main()
