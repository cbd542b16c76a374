"""The lowest eigenvalues of the ball or of Fichera's cube, by NGSolve's elements of high order.

`solids.py REQUEST` runs as `program.py` does. The JSON gives `shape`, `size`, `order`, `shift`,
`count`, `band`, `tolerance`, and for Fichera's cube the `layers` at its re-entrant edges.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import ngsolve  # type: ignore[import-not-found]
from netgen.occ import Box, OCCGeometry, Sphere  # type: ignore[import-not-found]


def make_mesh(request: dict[str, Any]) -> Any:
    is_ball = request["shape"] == "ball"
    solid = (
        Sphere((0, 0, 0), 1)
        if is_ball
        else Box((-1, -1, -1), (1, 1, 1)) - Box((0, 0, 0), (2, 2, 2))
    )
    solid.faces.name = "wall"
    for edge in () if is_ball else solid.edges:
        edge.hpref = int(sum(abs(edge.center[k]) for k in range(3)) < 0.6)
    for vertex in () if is_ball else solid.vertices:
        vertex.hpref = int(sum(abs(vertex.p[k]) for k in range(3)) < 1.1)
    mesh = ngsolve.Mesh(OCCGeometry(solid).GenerateMesh(maxh=request["size"], curvaturesafety=1))
    if is_ball:
        mesh.Curve(request["order"])
    else:
        mesh.RefineHP(request["layers"], 0.2)
    return mesh


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))
    from program import lanczos, make_operators  # type: ignore[import-not-found]

    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(500_000_000)
    request, started = json.loads(sys.argv[1]) | {"alphas": []}, time.process_time()
    space = ngsolve.H1(make_mesh(request), order=request["order"], dirichlet="wall")
    values = lanczos(*make_operators(space, request), request)
    pairs = [{"eigenvalue": value} for value in values]
    seconds = time.process_time() - started
    print(json.dumps({"seconds": seconds, "unknowns": space.ndof, "eigenpairs": pairs}))
