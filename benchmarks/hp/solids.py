"""The lowest eigenvalues of the benchmark's solids, by NGSolve's curved hp elements.

`solids.py REQUEST` runs as `program.py` does. REQUEST is the JSON of `solid_tuning.request`.
"""

import json
import signal
import sys
import time
from pathlib import Path
from typing import Any

import ngsolve  # type: ignore[import-not-found]
from netgen import occ  # type: ignore[import-not-found]

_HBAR_SQUARED_OVER_2M = 0.0380998
_DOTS = {"spherical-dot": (0.067, 0.092, 0.3), "pyramid-dot": (0.04, 0.067, 0.5)}
"""The effective masses inside and outside, and the height of the barrier."""
_ORIGIN = (0, 0, 0)
_AXIS = occ.Axis(_ORIGIN, occ.Z)


def _walled(solid: Any) -> Any:
    solid.faces.name = "wall"
    return solid


def _sphere(radius: float) -> Any:
    return occ.Sphere(_ORIGIN, radius)


def _meridian() -> Any:
    """A drawing plane whose coordinates are x and z."""
    return occ.WorkPlane(occ.Axes(_ORIGIN, n=-occ.Y, h=occ.X))


def _bitten_ball(fine_size: float) -> Any:
    """In three wedges, since Netgen can't mesh a whole cone."""
    wedge = (
        _meridian().Rotate(-35).Line(1).Rotate(90).Arc(1, 125).Close().Face().Revolve(_AXIS, 120)
    )
    for face in wedge.faces:
        face.name = "wall" if min(face.center.x, face.center.y) > 1e-6 else "joint"
    solid = occ.Glue([wedge.Rotate(_AXIS, angle) for angle in (0, 120, 240)])
    apex = solid.vertices.Nearest(_ORIGIN)
    apex.hpref, apex.maxh = 1, fine_size
    return solid


def _pyramid() -> Any:
    base = [(-6, -6, 0), (6, -6, 0), (6, 6, 0), (-6, 6, 0)]
    sides = [[start, end, (0, 0, 6)] for start, end in zip(base, base[1:] + base[:1], strict=True)]
    faces = [
        occ.Face(occ.MakePolygon([occ.Vertex(occ.Pnt(*at)) for at in [*loop, loop[0]]]))
        for loop in [base[::-1], *sides]
    ]
    solid = occ.Solid(occ.Sew(faces))
    solid.edges.hpref = solid.vertices.hpref = 1
    return solid


def _embedded(dot: Any, surroundings: Any, fine_size: float) -> Any:
    barrier = _walled(surroundings) - dot
    barrier.mat("barrier")
    dot.mat("dot")
    dot.maxh = fine_size
    return occ.Glue([barrier, dot])


def _fichera() -> Any:
    solid = _walled(occ.Box((-1, -1, -1), (1, 1, 1)) - occ.Box(_ORIGIN, (2, 2, 2)))
    for edge in solid.edges:
        edge.hpref = int(sum(abs(edge.center[k]) for k in range(3)) < 0.6)
    for vertex in solid.vertices:
        vertex.hpref = int(sum(abs(vertex.p[k]) for k in range(3)) < 1.1)
    return solid


def _prism(storeys: int) -> Any:
    """Not turned, since elements follow the solid. Each storey is one layer of prisms."""
    floor = occ.WorkPlane().MoveTo(0, 0)
    for corner in ((0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)):
        floor.LineTo(*corner)
    storey = floor.Close().Face().Extrude(1 / storeys)
    solid = _walled(occ.Glue([storey.Move((0, 0, at / storeys)) for at in range(storeys)]))
    for at, each in enumerate(sorted(solid.solids, key=lambda each: each.center.z)):
        below, above = each.faces.Min(occ.Z), each.faces.Max(occ.Z)
        below.Identify(above, f"storey{at}", occ.IdentificationType.CLOSESURFACES)
        below.name = "joint" if at else "wall"
    for edge in solid.edges:
        edge.hpref = int(abs(edge.center.x) + abs(edge.center.y) < 1e-9)
    return solid


def make_solid(request: dict[str, Any]) -> Any:
    fine_size = request["finer"] * request["size"]
    match request["shape"]:
        case "ball":
            return _walled(_sphere(1))
        case "shell":
            return _walled(_sphere(1) - _sphere(0.5))
        case "torus":
            return _walled(_meridian().Circle(2, 0, 1).Face().Revolve(_AXIS, 360))
        case "spherical-dot":
            return _embedded(_sphere(5), _sphere(20), fine_size)
        case "bitten-ball":
            return _bitten_ball(fine_size)
        case "pyramid-dot":
            return _embedded(_pyramid(), occ.Box((-16, -16, -12), (16, 16, 18)), fine_size)
        case "turned-prism" | "rigid-room":
            return _prism(request["storeys"])
        case "fichera":
            return _fichera()
    raise SystemExit(f"unknown shape: {request['shape']}")


def make_mesh(request: dict[str, Any]) -> Any:
    options = {"maxh": request["size"], "grading": request["grading"], "closeedgefac": None}
    if request["file"]:
        # Netgen lays large elements over many triangles, and then curves them onto those.
        from netgen.stl import STLGeometry  # type: ignore[import-not-found]

        geometry = STLGeometry(request["file"])
        options |= dict.fromkeys(("chartdistfac", "surfcurvfac", "surfmeshcurvfac"))
        options |= {"chartangle": request["chart"], "outerchartangle": request["outer_chart"]}
    else:
        geometry = occ.OCCGeometry(make_solid(request))
        options["curvaturesafety"] = request["safety"]
    # Netgen would otherwise start four threads, which spin on one core.
    mesh = ngsolve.Mesh(geometry.GenerateMesh(**options, parallel_meshing=False))
    if request["layers"]:
        mesh.RefineHP(request["layers"], request["ratio"])
    if request["curved"] is not None:
        mesh.Curve(request["order"] + request["curved"])
    return mesh


def make_forms(space: Any, request: dict[str, Any]) -> tuple[Any, Any]:
    """A − σM and M. In a solid, symbolic forms assemble sooner than the built-in integrators."""
    diffusion, potential = 1.0, -request["shift"]
    if request["shape"] in _DOTS:
        inside, outside, barrier = _DOTS[request["shape"]]
        diffusion = _HBAR_SQUARED_OVER_2M / space.mesh.MaterialCF({"dot": inside}, outside)
        potential += space.mesh.MaterialCF({"dot": 0}, barrier)
    u, v = space.TnT()
    shifted = diffusion * ngsolve.grad(u) * ngsolve.grad(v) + potential * u * v
    return (
        ngsolve.BilinearForm(shifted * ngsolve.dx, symmetric=True, condense=True),
        ngsolve.BilinearForm(u * v * ngsolve.dx, symmetric=True),
    )


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent))
    from program import condensed_inverse, lanczos  # type: ignore[import-not-found]

    ngsolve.ngsglobals.msg_level = 0
    ngsolve.SetNumThreads(1)
    ngsolve.SetHeapSize(500_000_000)
    request, started = json.loads(sys.argv[1]), time.process_time()
    signal.setitimer(signal.ITIMER_PROF, request["time_limit"])
    fixed = "" if request["shape"] == "rigid-room" else ".*" if request["file"] else "wall"
    space = ngsolve.H1(make_mesh(request), order=request["order"], dirichlet=fixed)
    shifted, mass = make_forms(space, request)
    values = lanczos(condensed_inverse(shifted), mass.Assemble().mat, request)
    pairs = [{"eigenvalue": value} for value in values]
    seconds = time.process_time() - started
    print(json.dumps({"seconds": seconds, "unknowns": space.ndof, "eigenpairs": pairs}))
