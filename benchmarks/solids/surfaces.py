"""Closed surfaces whose eigenvalues are known, and their files."""

import math
from pathlib import Path

import numpy as np
import shapely
import trimesh
from numpy.typing import ArrayLike

from benchmarks.calibration import exact
from benchmarks.calibration.published import Known

_FOLDER = Path(__file__).resolve().parents[2] / ".venv" / "surfaces"
SKEW = trimesh.transformations.rotation_matrix(0.7, [1, 2, 3])
"""A turn that leaves no edge of a box parallel to a plane of the grid."""


def written(surface: trimesh.Trimesh, name: str) -> str:
    """The path of an OBJ file with every digit, or of a binary STL file, which keeps seven."""
    _FOLDER.mkdir(parents=True, exist_ok=True)
    path = _FOLDER / name
    surface.export(path, **({"digits": 17} if path.suffix == ".obj" else {}))
    return str(path)


def turned_prism(vertices: ArrayLike, height: float) -> trimesh.Trimesh:
    """Over an anticlockwise polygon, all of which is seen from its first vertex."""
    points = np.asarray(vertices, float)
    fan = np.array([(0, at, at + 1) for at in range(1, len(points) - 1)])
    if not math.isclose(
        shapely.area(shapely.polygons(points[fan])).sum(), shapely.Polygon(points).area
    ):
        raise ValueError("the first vertex does not see the whole polygon")
    return trimesh.creation.extrude_triangulation(points, fan, height).apply_transform(SKEW)


def sphere(subdivisions: int) -> trimesh.Trimesh:
    """20 · 4^subdivisions triangles, with their vertices on the unit sphere."""
    return trimesh.creation.icosphere(subdivisions)


def sphere_spectrum(subdivisions: int) -> Known:
    """The lowest four, by perturbing the ball of the same volume, whose radius we take as 1.

    Let the surface be r = 1 + h. The first order vanishes, since with the icosahedron's symmetry h
    has no harmonic of a degree below 6. The second raises each eigenvalue by the share 2 ⟨h Λh⟩,
    where the Dirichlet-to-Neumann map Λ multiplies a harmonic of high degree by about that degree.
    By Cauchy-Schwarz that share lies between 0 and 2 √(⟨h²⟩ ⟨|∇h|²⟩), and we take the middle.
    """
    surface = sphere(subdivisions)
    radius = (3 * surface.volume / (4 * math.pi)) ** (1 / 3)
    # The centroids of the 64 similar parts of a triangle serve as a rule on it.
    rule = trimesh.Trimesh(np.eye(3), [[0, 1, 2]]).subdivide().subdivide().subdivide()
    points = rule.triangles_center @ surface.triangles
    distances = np.linalg.norm(points, axis=2)
    cosines = np.einsum("tpk,tk->tp", points, surface.face_normals) / distances
    height, slope = (
        np.average(squares.mean(axis=1), weights=surface.area_faces)
        for squares in ((distances / radius - 1) ** 2, 1 / cosines**2 - 1)
    )
    share = math.sqrt(height * slope)
    return Known([value / radius**2 * (1 + share) for value in sorted(exact.ball())[:4]], share)
