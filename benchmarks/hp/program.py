"""The Laplace eigenvalues of a plane domain nearest a shift, by NGSolve's hp finite elements.

`program.py REQUEST` runs in an environment that has NGSolve, and imports nothing of parshift.
REQUEST is the JSON of `benchmarks.hp.request.request`. The answer is printed as `parshift solve
--json` prints its own, with the CPU time of the solve as "seconds".
"""

import json
import sys
import time
from typing import Any

import ngsolve  # type: ignore[import-not-found]
import numpy as np
from netgen.geom2d import SplineGeometry  # type: ignore[import-not-found]

_MOST_VECTORS = 300


def wall_name(alpha: float | None, request: dict[str, Any]) -> str:
    """Of the sides with this α. NGSolve reads a name as a regular expression, so it holds no α."""
    return "wall" if alpha is None else f"free{request['alphas'].index(alpha)}"


def make_mesh(request: dict[str, Any]) -> Any:
    """Triangles, with layers of quadrilaterals that shrink geometrically towards the corners."""
    vertices = request["vertices"]
    deepest = max(vertex["layers"] for vertex in vertices)
    geometry = SplineGeometry()
    # Netgen gives a point the share `hpref` of the layers, rounded down.
    points = [
        geometry.AppendPoint(
            *vertex["at"],
            maxh=vertex["size"],
            hpref=(vertex["layers"] + 0.5) / deepest if vertex["layers"] else 0,
        )
        for vertex in vertices
    ]
    for vertex, start, end in zip(vertices, points, points[1:] + points[:1], strict=True):
        if vertex["control"]:  # A rational quadratic, which is an exact arc of a circle.
            side = ["spline3", start, geometry.AppendPoint(*vertex["control"]), end]
        else:
            side = ["line", start, end]
        geometry.Append(side, bc=wall_name(vertex["alpha"], request))
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=request["size"], grading=request["grading"]))
    if deepest:
        mesh.RefineHP(deepest, request["ratio"])
    if any(vertex["control"] for vertex in vertices):
        mesh.Curve(request["order"])
    return mesh


def make_space(mesh: Any, request: dict[str, Any]) -> Any:
    """The degree falls linearly with depth, since a smaller layer adds less to the error."""
    order, slope = request["order"], request["slope"]
    corners = [vertex for vertex in request["vertices"] if vertex["layers"]]
    space = ngsolve.H1(mesh, order=order, dirichlet="wall")
    if not (slope and corners):
        return space
    points = mesh.ngmesh.Coordinates()
    distances = np.linalg.norm(points[:, None] - [corner["at"] for corner in corners], axis=2)
    reaches = np.array([corner["size"] for corner in corners])
    depths = np.log(np.clip(distances / reaches, 1e-30, 1)) / np.log(request["ratio"])
    shares = (depths / [corner["layers"] for corner in corners]).max(axis=1)
    degrees = np.maximum(np.ceil(order * (1 - slope * shares)), 2).astype(int).tolist()
    of_edges: dict[int, int] = {}
    for element in mesh.Elements():
        degree = max(degrees[vertex.nr] for vertex in element.vertices)
        space.SetOrder(ngsolve.NodeId(ngsolve.ELEMENT, element.nr), degree)
        for edge in element.edges:
            of_edges[edge.nr] = max(degree, of_edges.get(edge.nr, 0))
    for number, degree in of_edges.items():
        space.SetOrder(ngsolve.NodeId(ngsolve.EDGE, number), degree)
    space.UpdateDofTables()
    return space


def make_operators(space: Any, request: dict[str, Any]) -> tuple[Any, Any]:
    """(A − σM)⁻¹, with the unknowns inside the elements condensed out, and M."""
    shift, dim = request["shift"], space.mesh.dim
    integrators = [ngsolve.BFI("laplace", dim=dim, coef=1.0)]
    integrators += [ngsolve.BFI("mass", dim=dim, coef=-shift)] if shift else []
    shifted = ngsolve.BilinearForm(space, symmetric=True, condense=True)
    for integrator in integrators:
        shifted += integrator
    trial, test = space.TnT()
    for alpha in filter(None, request["alphas"]):
        # The length of an arc is no polynomial, so it takes a higher rule than the default.
        shifted += alpha * trial * test * ngsolve.ds(wall_name(alpha, request), bonus_intorder=4)
    mass = ngsolve.BilinearForm(space, symmetric=True)
    mass += ngsolve.BFI("mass", dim=dim, coef=1.0)
    return condensed_inverse(shifted), mass.Assemble().mat


def condensed_inverse(shifted: Any) -> Any:
    """Only the Schur complement on the elements' boundaries is factored."""
    shifted.Assemble()
    schur = shifted.mat.Inverse(shifted.space.FreeDofs(coupling=True), inverse="sparsecholesky")
    extend = ngsolve.IdentityMatrix() + shifted.harmonic_extension
    restrict = ngsolve.IdentityMatrix() + shifted.harmonic_extension_trans
    return extend @ schur @ restrict + shifted.inner_solve


def lanczos(inverse: Any, mass: Any, request: dict[str, Any]) -> list[float]:
    """Band Lanczos on (A − σM)⁻¹ M, fully reorthogonalised in the inner product of M.

    A band of b starting vectors finds b copies of a multiple eigenvalue.
    """
    count, band, shift = request["count"], request["band"], request["shift"]
    source, target = mass.CreateColVector(), mass.CreateColVector()

    def apply(matrix: Any, vector: Any) -> Any:
        source.FV().NumPy()[:] = vector
        target.data = matrix * source
        return target.FV().NumPy().copy()

    basis, weighted = np.empty((2, _MOST_VECTORS, len(source)))
    projected = np.zeros((_MOST_VECTORS, _MOST_VECTORS))
    for new in range(_MOST_VECTORS):
        old = new - band
        # A chirp serves as noise, and saves importing numpy.random.
        start = weighted[old] if old >= 0 else np.sin(np.arange(len(source)) ** 2.0 * (new + 1))
        vector, column = apply(inverse, start), np.zeros(new + 1)
        for _ in range(2):
            overlaps = weighted[:new] @ vector
            vector -= overlaps @ basis[:new]
            column[:new] += overlaps
        product = apply(mass, vector)
        column[new] = np.sqrt(vector @ product)
        basis[new], weighted[new] = vector / column[new], product / column[new]
        if old >= 0:
            projected[: new + 1, old] = column
        if old >= 2 * count:
            inverted, vectors = np.linalg.eigh(projected[: old + 1, : old + 1])
            nearest = np.argsort(-np.abs(inverted))[:count]
            residuals = projected[old + 1 : new + 1, : old + 1] @ vectors[:, nearest]
            # The error of a Ritz value is of the order of its squared residual.
            if ((residuals / inverted[nearest]) ** 2).sum(axis=0).max() < request["tolerance"]:
                return sorted(shift + 1 / inverted[nearest])
    raise SystemExit(f"Lanczos did not converge in {_MOST_VECTORS} steps")


def solve(request: dict[str, Any]) -> dict[str, Any]:
    started = time.process_time()
    space = make_space(make_mesh(request), request)
    values = lanczos(*make_operators(space, request), request)
    return {
        "seconds": time.process_time() - started,
        "unknowns": space.ndof,
        "eigenpairs": [{"eigenvalue": value} for value in values],
    }


if __name__ == "__main__":
    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(50_000_000)
    print(json.dumps(solve(json.loads(sys.argv[1]))))
