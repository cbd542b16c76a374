"""The stencil: its symmetry, its order of accuracy, and how it is shared out and coarsened."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.api.problem import make_problem
from parshift.discretization.partition import ownership, sample_occupancy
from parshift.geometry.grids import lattice_for
from parshift.linalg.pencil import EPS
from parshift.memory import node_available_bytes
from parshift.multigrid.coarsening import Units
from parshift.multigrid.node_coarsening import NodeCoarsening
from parshift.parallel import global_sum
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences

from oracles import box_spectrum
from pencils import discretize, reference_spectrum, whole_pencil

# The ellipse and polygons: R. S. Jones, OEIS A262823 and A263202, and the tables of lappy.
GROUND_STATES = {
    "disk": (jn_zeros(0, 1)[0] ** 2, 41),
    "ellipse:2,1": (3.56672660292888, 65),
    "ball": (np.pi**2, 15),
    "polygon:5": (7.95708938934946, 49),
    "polygon:6": (7.15533913392604, 49),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", GROUND_STATES)
def test_curved_and_slanted_boundaries_are_second_order(name):
    exact, grid = GROUND_STATES[name]
    coarse, fine = (
        parshift.solve(name, grid=nodes, lowest=1).eigenvalues[0] - exact
        for nodes in (grid, 4 * grid - 3)
    )
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(2, abs=0.12)


@pytest.mark.collective
def test_the_two_drums_are_isospectral():
    first, second = (parshift.solve(name, grid=49, lowest=12) for name in ("gww1", "gww2"))
    np.testing.assert_allclose(first.eigenvalues, second.eigenvalues, rtol=1e-9)


@pytest.mark.collective
@pytest.mark.parametrize(("name", "grid"), [("slit", 12), ("annulus:0.2,1", 23), ("fichera", 10)])
def test_the_stencil_and_its_coarsening_are_symmetric(name, grid):
    with discretize(name, grid, diffusion="2 + sin(5*x)", potential="300*x*x") as disc:
        coarsening = NodeCoarsening(disc.pencil, Units.of(disc.pencil), 10.0)
        for pencil in (coarsening.fine, coarsening.coarse):
            matrix, _ = whole_pencil(pencil)
            # An entry takes a dozen roundings, counting a few for the sine, in each of its rows.
            assert (abs(matrix - matrix.T) - 32 * EPS * abs(matrix)).max() <= 0
            block = np.random.default_rng(0).random((pencil.size, 3))
            rows = slice(pencil.first_row, pencil.first_row + pencil.local_size)
            # Each product is a sum of at most 7 terms, which rounding changes by 7 eps |A| |x|.
            errors = np.abs(pencil.apply(block[rows]) - (matrix @ block)[rows])
            assert (errors <= 16 * EPS * (abs(matrix) @ block)[rows]).all()

        random = np.random.default_rng(disc.comm.rank)
        fine, coarse = (
            random.random((pencil.local_size, 2), np.float32)
            for pencil in (coarsening.fine, coarsening.coarse)
        )
        interpolated, restricted = np.empty_like(fine), np.empty_like(coarse)
        coarsening.interpolate(coarse, interpolated)
        coarsening.restrict(fine.copy(), restricted)
        above, below = global_sum(
            disc.comm, [np.sum(fine * interpolated), np.sum(coarse * restricted)]
        )
        assert above == pytest.approx(below * 2**disc.lattice.dim, rel=1e-5)


@pytest.mark.collective
def test_coarsening_a_box_gives_the_box_at_twice_the_spacing():
    with discretize("box:1,0.5", (17, 9)) as disc:
        coarse = NodeCoarsening(disc.pencil, Units.of(disc.pencil), 0.0).coarse
        np.testing.assert_allclose(reference_spectrum(coarse), box_spectrum((1, 0.5), (9, 5)))


@pytest.mark.collective
@pytest.mark.parametrize(
    ("walls", "released"),
    [({}, 17629443017390044621), ({"symmetry": "x:even"}, 5638713260547710148)],
)
def test_the_entries_keep_the_bits_that_released_checkpoints_hash(walls, released):
    """The fingerprints are those of parshift 0.2, which any later version must give."""
    problem = make_problem(
        "square",
        MPI.COMM_WORLD,
        potential=lambda x, y: 7 * y,
        density=lambda x, y: 1 + y * y,
        diffusion=lambda x, y: 1.3 + y,
        **walls,
    )
    with FiniteDifferences(problem, lattice_for(problem.domain, 13), MPI.COMM_WORLD) as disc:
        assert disc.fingerprint() == released


@pytest.mark.parametrize("ranks", [2, 3, 4, 8])
def test_ranks_are_balanced_by_unknowns(ranks):
    domain = parse_domain("lshape", None)
    lattice = lattice_for(domain, 801)
    inside = domain.sample(lattice, lattice.whole).inside.T.astype(int)
    for axis, widths in enumerate(
        ownership(sample_occupancy(Problem(domain), lattice), lattice.shape, ranks)
    ):
        inside = np.add.reduceat(inside, np.cumsum(widths) - widths, axis=axis)
    assert inside.max() < 1.05 * inside.mean()


@given(st.lists(st.integers(3, 40), min_size=1, max_size=3), st.integers(1, 48))
def test_every_rank_gets_a_box(shape, ranks):
    widths = ownership(np.ones(shape), tuple(shape), ranks)
    assert np.prod([len(axis) for axis in widths]) == ranks
    for axis, count in zip(widths, shape, strict=True):
        assert axis.min() >= 1
        assert axis.sum() == max(count, len(axis))


def test_a_control_group_limit_caps_the_memory(tmp_path):
    files = {
        "proc/meminfo": "MemAvailable: 1000000 kB",
        "proc/self/cgroup": "0::/job/step",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "5000",
        "sys/fs/cgroup/job/memory.current": "3000",
        "sys/fs/cgroup/job/memory.stat": "anon 2500\ninactive_file 400",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert node_available_bytes(tmp_path) == 2400


@pytest.mark.collective
def test_a_hole_between_coarse_lines_still_raises_the_coarse_eigenvalue():
    holed = "(x - 17/32)^2 + (y - 17/32)^2 > 0.005^2"
    with discretize(holed, 33, "0:1,0:1") as disc:
        coarsening = NodeCoarsening(disc.pencil, Units.of(disc.pencil), 20.0)
        fine, coarse = (
            reference_spectrum(pencil)[0] for pencil in (coarsening.fine, coarsening.coarse)
        )
    assert fine > 1.2 * 2 * np.pi**2
    assert coarse == pytest.approx(fine, rel=0.05)
