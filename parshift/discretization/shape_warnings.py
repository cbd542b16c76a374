"""Warnings that the shape on the grid is not the shape that the user gave. All are collective."""

from mpi4py import MPI

from parshift.geometry.domain import Domain
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.topology.losses import lattices_to_survey, losses
from parshift.geometry.topology.skeleton import Skeleton, cut_nodes
from parshift.parallel import on_root, together


def shape_warnings(domain: Domain, lattice: Lattice, comm: MPI.Comm) -> list[str]:
    return [*box_warnings(domain, comm), *loss_warnings(domain, lattice, comm)]


def box_warnings(domain: Domain, comm: MPI.Comm) -> list[str]:
    faces = on_root(comm, domain.cutting_faces) if isinstance(domain, Implicit) else []
    if not faces:
        return []
    return [
        f"the domain is cut off by its box at {', '.join(faces)}; unless you mean a wall there, "
        "widen --box"
    ]


def loss_warnings(domain: Domain, lattice: Lattice, comm: MPI.Comm) -> list[str]:
    lattices = lattices_to_survey(domain, lattice)
    with together(comm):
        mine = [cut_nodes(domain, each, comm.rank, comm.size) for each in lattices]
    shares = comm.gather(mine)

    def judge() -> list[str]:
        skeletons = list(map(Skeleton, lattices, zip(*shares, strict=True)))
        return losses(domain, lattice, skeletons)

    return [
        f"{loss}; the results are another shape's, so use a finer grid"
        for loss in on_root(comm, judge)
    ]
