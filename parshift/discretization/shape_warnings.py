"""Warnings that the shape on the grid is not the shape that the user gave. All are collective."""

from mpi4py import MPI

from parshift.expressions import AXES
from parshift.geometry.connectivity import RunGraph, cut_nodes
from parshift.geometry.domain import Domain
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.topology import lattices_to_compare, losses
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem


def domain_warnings(problem: Problem, comm: MPI.Comm) -> list[str]:
    """Those that hold on any grid."""
    domain, joined = problem.domain, tuple(AXES[axis] for axis in problem.walls.periodic)
    faces = on_root(comm, domain.cutting_faces) if isinstance(domain, Implicit) else []
    faces = [face for face in faces if not face.startswith(joined)]
    doubts = [text for part in (domain, *problem.coefficients) for text in _doubts(part)]
    if not faces:
        return doubts
    return [
        *doubts,
        f"the domain is cut off by its box at {', '.join(faces)}; unless you mean a wall there, "
        "widen --box",
    ]


def _doubts(part: object) -> tuple[str, ...]:
    """Of a domain or a coefficient that was read from a file."""
    return tuple(getattr(part, "doubts", ()))


def loss_warnings(domain: Domain, lattice: Lattice, comm: MPI.Comm) -> list[str]:
    lattices = lattices_to_compare(domain, lattice)
    with together(comm):
        mine = [cut_nodes(domain, each, comm.rank, comm.size) for each in lattices]
    by_rank = comm.gather(mine)

    def compare() -> list[str]:
        graphs = list(map(RunGraph, lattices, zip(*by_rank, strict=True)))
        return losses(domain, lattice, graphs)

    return [
        f"{loss}; the results are another shape's, so use a finer grid"
        for loss in on_root(comm, compare)
    ]
