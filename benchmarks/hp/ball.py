"""The unit ball's lowest eigenvalues, by NGSolve's curved elements of high order.

`ball.py REQUEST` runs as `program.py` does. The JSON gives `size`, `curvature`, `order`, `shift`,
`count`, `band` and `tolerance`.
"""

import json
import sys
import time
from pathlib import Path

import ngsolve  # type: ignore[import-not-found]
from netgen.occ import OCCGeometry, Sphere  # type: ignore[import-not-found]

if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))
    from program import lanczos, make_operators  # type: ignore[import-not-found]

    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(500_000_000)
    request, started = json.loads(sys.argv[1]) | {"alphas": []}, time.process_time()
    ball = Sphere((0, 0, 0), 1)
    ball.faces.name = "wall"
    geometry = OCCGeometry(ball)
    mesh = ngsolve.Mesh(
        geometry.GenerateMesh(maxh=request["size"], curvaturesafety=request["curvature"])
    )
    mesh.Curve(request["order"])
    space = ngsolve.H1(mesh, order=request["order"], dirichlet="wall")
    values = lanczos(*make_operators(space, request), request)
    pairs = [{"eigenvalue": value} for value in values]
    seconds = time.process_time() - started
    print(json.dumps({"seconds": seconds, "unknowns": space.ndof, "eigenpairs": pairs}))
