"""The TM bands of a square lattice of round rods, by NGSolve with its matrices reused.

`bands.py REQUEST` runs in an environment that has NGSolve, and imports nothing of parshift. The
matrices of A(k) = K + i Σ kᵢ Bᵢ + |k|² W and of M are assembled once. Each k then takes one
factorisation, and a band Lanczos iteration that starts from the last k's modes. The matrices are
those of the real form, since NGSolve's Cholesky solver is not Hermitian, and UMFPACK is slower.
"""

import json
import sys
import time
from typing import Any

import ngsolve  # type: ignore[import-not-found]
import numpy as np
from netgen import occ  # type: ignore[import-not-found]

_SHIFT, _BAND, _MOST_VECTORS = -1.0, 2, 120
"""The band finds both copies of a double eigenvalue."""


def make_mesh(request: dict[str, Any]) -> Any:
    square = occ.WorkPlane().Rectangle(1, 1).Face()
    rod = occ.WorkPlane().Circle(0.5, 0.5, request["radius"]).Face()
    air = square - rod
    rod.name = "rod"
    for name, axis in (("x", occ.X), ("y", occ.Y)):
        air.edges.Min(axis).Identify(air.edges.Max(axis), name, occ.IdentificationType.PERIODIC)
    geometry = occ.OCCGeometry(occ.Glue([air, rod]), dim=2)
    made = geometry.GenerateMesh(maxh=request["size"], curvaturesafety=request["safety"])
    mesh = ngsolve.Mesh(made)
    mesh.Curve(request["order"])
    return mesh


def lanczos(inverse: Any, mass: Any, starts: Any, request: dict[str, Any]) -> tuple[Any, Any]:
    """The lowest eigenvalues, and mixtures of their modes from which to start again."""
    count, source, target = request["count"], mass.CreateColVector(), mass.CreateColVector()
    given, found = (each.FV().NumPy().reshape(2, -1) for each in (source, target))

    def apply(matrix: Any, vector: Any) -> Any:
        given[0], given[1] = vector.real, vector.imag
        matrix.Mult(source, target)
        return found[0] + 1j * found[1]

    basis, weighted = np.empty((2, _MOST_VECTORS, len(source) // 2), complex)
    projected = np.zeros((_MOST_VECTORS, _MOST_VECTORS), complex)
    for new in range(_MOST_VECTORS):
        old = new - _BAND
        vector = apply(inverse, weighted[old]) if old >= 0 else starts[new].copy()
        column = np.zeros(new + 1, complex)
        for _ in range(2):
            overlaps = (weighted[:new] @ vector.conj()).conj()
            vector -= overlaps @ basis[:new]
            column[:new] += overlaps
        product = apply(mass, vector)
        column[new] = np.sqrt(np.vdot(vector, product).real)
        basis[new], weighted[new] = vector / column[new], product / column[new]
        if old >= 0:
            projected[: new + 1, old] = column
        if old >= 3 * count and old % 3 == 0:
            inverted, vectors = np.linalg.eigh(projected[: old + 1, : old + 1])
            inverted, vectors = inverted[::-1][:count], vectors[:, ::-1][:, :count]
            residuals = projected[old + 1 : new + 1, : old + 1] @ vectors
            if (np.abs(residuals / inverted) ** 2).sum(axis=0).max() < request["tolerance"]:
                mixtures = np.array([np.ones(count), np.sin(np.arange(count) ** 2.0 + 1)])
                return _SHIFT + 1 / inverted, mixtures @ vectors.T @ basis[: old + 1]
    raise SystemExit(f"Lanczos did not converge in {_MOST_VECTORS} steps")


def solve(request: dict[str, Any]) -> dict[str, Any]:
    started, mesh = time.process_time(), make_mesh(request)
    part = ngsolve.Compress(ngsolve.Periodic(ngsolve.H1(mesh, order=request["order"])))
    ((u, p), (v, q)), grad = (part * part).TnT(), ngsolve.grad
    density, square = mesh.MaterialCF({"rod": request["density"]}, default=1), u * v + p * q
    stiffness = grad(u) * grad(v) + grad(p) * grad(q) - _SHIFT * density * square
    slopes = [
        u * grad(q)[k] - grad(u)[k] * q - p * grad(v)[k] + grad(p)[k] * v for k in range(mesh.dim)
    ]
    mass, *terms = (
        ngsolve.BilinearForm(each * ngsolve.dx(bonus_intorder=2)).Assemble().mat
        for each in (density * square, stiffness, square, *slopes)
    )
    entries = np.array([each.AsVector().FV().NumPy() for each in terms])
    shifted, inverse, values = mass.CreateMatrix(), None, []
    # A chirp serves as noise.
    starts = noise = np.sin(np.outer([1, 2], np.arange(part.ndof) ** 2.0)) + 0j
    for x, y in request["vectors"]:
        shifted.AsVector().FV().NumPy()[:] = np.array([1, x * x + y * y, x, y]) @ entries
        if inverse is None:
            inverse = shifted.Inverse(inverse="sparsecholesky")
        else:
            inverse.Update()  # It keeps the ordering.
        found, mixtures = lanczos(inverse, mass, starts, request)
        # The noise lets a mode of another symmetry enter.
        starts = mixtures + 1e-3 * noise
        values += found.tolist()
    return {
        "seconds": time.process_time() - started,
        "unknowns": part.ndof,
        "eigenpairs": [{"eigenvalue": value} for value in values],
    }


if __name__ == "__main__":
    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    print(json.dumps(solve(json.loads(sys.argv[1]))))
