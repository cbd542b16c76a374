import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.api.problem import make_problem
from parshift.expressions import Expression
from parshift.geometry.grids import lattice_for
from parshift.stencil.scheme import FiniteDifferences

from pencils import discretize

pytestmark = pytest.mark.collective

X, Y, SWAP = "under x -> -x", "under y -> -y", "under x -> y, y -> x"


@pytest.mark.parametrize(
    ("domain", "grid", "coefficients", "function", "names"),
    [
        ("disk", 20, {}, "1", [f"even {Y}", f"even {X}", f"even {SWAP}"]),
        ("disk", 21, {}, "x*y", [f"odd {Y}", f"odd {X}", f"even {SWAP}"]),
        ("disk", 21, {"potential": "1e-6*x"}, "1", [f"even {Y}"]),
        ("disk", 21, {"density": "2 + y"}, "x", [f"odd {X}"]),
        ("square", 21, {"diffusion": "1 + x*y"}, "1", [f"even {SWAP}"]),
        ("square", (21, 15), {}, "1", [f"even {Y}", f"even {X}"]),
        ("box:2,1", (15, 15), {}, "1", [f"even {Y}", f"even {X}"]),
        ("lshape", 20, {}, "x - y", [f"odd {SWAP}"]),
        ("slit", 20, {}, "1", [f"even {Y}"]),
        ("interval", 3, {}, "1", [f"even {X}"]),
        ("interval", 21, {}, "1 + 1e-9*x", []),
        ("fichera", 9, {}, "1", ["even under y -> z, z -> y", f"even {SWAP}"]),
    ],
)
def test_what_is_found_commutes_with_the_operator(domain, grid, coefficients, function, names):
    with discretize(domain, grid, **coefficients) as disc:
        pencil = disc.pencil
        values = Expression(function)(*disc.lattice.points(disc.pencil.indices)) + np.zeros(
            pencil.local_size
        )
        with disc.symmetry(values) as symmetry:
            assert symmetry.names == names
            np.testing.assert_allclose(symmetry.project(values), values, atol=1e-14)
            x = pencil.noise(range(1))[0]
            one_way = pencil.apply(symmetry.project(x)[:, None])[:, 0]
            np.testing.assert_allclose(
                symmetry.project(pencil.apply(x[:, None])[:, 0]), one_way, 0, 1e-8
            )


@pytest.mark.parametrize(
    ("domain", "grid", "keywords", "names"),
    [
        ("square", 20, {"neumann": "all"}, [Y, X, SWAP]),
        # The rule that measures a curved cell treats x and y differently.
        ("disk", 20, {"neumann": "all"}, [Y, X]),
        ("r < 1", 23, {"box": "-1:1,-1:1", "robin": 2, "diffusion": "1 + r^2"}, [Y, X]),
        ("disk", 21, {"robin": "2 + 1e-6*y"}, [X]),
        ("disk", 21, {"neumann": "x > 0.3"}, [Y]),
        ("ball", 10, {"robin": 1, "potential": "x + 2*y*y"}, ["under z -> -z", Y]),
        ("square", 12, {"periodic": "x"}, [Y, X]),
        ("stadium", 31, {"symmetry": "x:odd"}, [Y]),
        ("interval", 10001, {"neumann": "all"}, [X]),
        # The potential is 1e-9 of the diagonal, and still moves an eigenvalue by 0.05.
        ("interval", 10001, {"neumann": "all", "potential": "0.1*x"}, []),
    ],
)
def test_the_symmetries_of_other_walls(domain, grid, keywords, names):
    problem = make_problem(domain, MPI.COMM_WORLD, **keywords)
    with (
        FiniteDifferences(problem, lattice_for(problem.domain, grid), MPI.COMM_WORLD) as disc,
        disc.symmetry(np.ones(disc.pencil.local_size)) as symmetry,
    ):
        assert symmetry.names == [f"even {name}" for name in names]


def test_the_cubes_whole_group_is_kept_to_the_last_bit():
    start = "(x - y)*(y - z)*(x - z)"
    result = parshift.iterate("cube", grid=9, shift=0, start=start, keep_symmetry=True)
    lowest_alternating = sum((16 * np.sin(k * np.pi / 16)) ** 2 for k in (1, 2, 3))
    assert result.eigenvalue == pytest.approx(lowest_alternating, rel=1e-9)
    u = result.eigenfunction()
    for image in (u.swapaxes(0, 1), u.swapaxes(1, 2), u[::-1, ::-1, ::-1]):
        assert np.array_equal(image, -u)
