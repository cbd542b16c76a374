"""Time the reading of shape files, and their sampling: `python -m benchmarks.shape_files`."""

import tempfile
import time
from pathlib import Path

import numpy as np
import trimesh
from PIL import Image

from parshift.geometry.grids import lattice_for
from parshift.readers.parse import parse_domain

_OUTLINE_FORMATS = {
    "csv": ("{}", "{},{}", "\n"),
    "wkt": ("POLYGON (({}))", "{} {}", ","),
    "geojson": ('{{"type": "Polygon", "coordinates": [[{}]]}}', "[{},{}]", ","),
}


def write_shapes(folder: Path) -> list[tuple[Path, int]]:
    """Each file with the grid to classify it on."""
    cases = []
    for count in (10_000, 100_000):
        angles = 2 * np.pi * (np.arange(count + 1) % count) / count
        points = ((1 + 0.2 * np.cos(40 * angles)) * np.exp(1j * angles)).tolist()
        for kind, (whole, vertex, separator) in _OUTLINE_FORMATS.items():
            vertices = separator.join(vertex.format(z.real, z.imag) for z in points)
            cases.append((folder / f"flower-{count}.{kind}", 2000))
            cases[-1][0].write_text(whole.format(vertices))
    for sections in (158, 500):
        torus = trimesh.creation.torus(1, 0.9, major_sections=sections, minor_sections=sections)
        torus.apply_scale(1 / torus.extents)
        cases.append((folder / f"torus-{len(torus.faces)}.stl", 200))
        torus.export(cases[-1][0])
    x = np.linspace(-1.1, 1.1, 4000) ** 2
    Image.fromarray(x + x[:, None] < 1).save(folder / "disk-4000.png")
    x = np.linspace(-1.1, 1.1, 256) ** 2
    np.save(folder / "ball-256.npy", x + x[:, None] + x[:, None, None] < 1)
    return [*cases, (folder / "disk-4000.png", 2000), (folder / "ball-256.npy", 200)]


def main() -> None:
    print("| file | grid | reading, CPU s | classifying, CPU s |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for path, grid in write_shapes(Path(folder)):
            start = time.process_time()
            domain = parse_domain(str(path))
            read = time.process_time()
            lattice = lattice_for(domain, grid)
            domain.sample(lattice, lattice.whole)
            done, shape = time.process_time(), " × ".join(map(str, lattice.shape))
            print(f"| {path.name} | {shape} | {read - start:.2f} | {done - read:.2f} |")


if __name__ == "__main__":
    main()
