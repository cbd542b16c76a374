"""The lowest Dirichlet eigenvalues of a rectangle with round holes, by NGSolve.

`plate.py REQUEST` runs as `program.py` does. REQUEST has the "sides", the holes' "centres" and
"radius", the "degree", the largest element's "size", and what `lanczos` reads.
"""

import json
import sys
from pathlib import Path
from typing import Any

import ngsolve  # type: ignore[import-not-found]
from netgen.geom2d import SplineGeometry  # type: ignore[import-not-found]

sys.path.insert(0, str(Path(__file__).parent))
from program import lanczos, make_operators  # type: ignore[import-not-found]


def solve(request: dict[str, Any]) -> dict[str, Any]:
    geometry = SplineGeometry()
    geometry.AddRectangle((0, 0), request["sides"], bc="wall")
    for centre in request["centres"]:
        geometry.AddCircle(centre, request["radius"], leftdomain=0, rightdomain=1, bc="wall")
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=request["size"]))
    mesh.Curve(request["degree"])
    space = ngsolve.H1(mesh, order=request["degree"], dirichlet="wall")
    values = lanczos(*make_operators(space, request | {"alphas": []}), request)
    return {"unknowns": space.ndof, "eigenpairs": [{"eigenvalue": value} for value in values]}


if __name__ == "__main__":
    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(50_000_000)
    print(json.dumps(solve(json.loads(sys.argv[1]))))
