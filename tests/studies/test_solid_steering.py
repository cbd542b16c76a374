"""How `--accuracy` chooses its spaces in a solid, and whether its bars hold at edges."""

import numpy as np
import pytest
from mpi4py import MPI

import parshift
from benchmarks.calibration import exact, published
from benchmarks.calibration.exact_walls import sums
from parshift.errors import TooLarge
from parshift.splines.cost import expected_unknowns
from parshift.studies import adaptive

from oracles import assert_within_bars

U, V, W = "(2*x + 2*y - z)/3", "(2*y + 2*z - x)/3", "(2*x + 2*z - y)/3"
TURNED_PRISM = f"abs({U}) < 1 and abs({V}) < 1 and abs({W}) < 0.5 and ({U} < 0 or {V} < 0)"
PRISM = sums(published.LSHAPE.eigenvalues, exact.box(1))
WIDE = [(-1.7, 1.7)] * 3


@pytest.fixture
def spaces(monkeypatch):
    """Each space that is solved on, with its number of unknowns."""
    found = []

    def recorded(self, spec, assembled=adaptive.AdaptiveSplines._assembled):
        disc = assembled(self, spec)
        found.append((spec, disc.pencil.size))
        return disc

    monkeypatch.setattr(adaptive.AdaptiveSplines, "_assembled", recorded)
    return found


@pytest.mark.collective
def test_an_oblique_edge_is_graded_in_one_step_and_not_much_too_far(spaces):
    result = parshift.solve(TURNED_PRISM, box=WIDE, lowest=1, accuracy=1e-3, eigenfunctions=False)
    assert_within_bars(result, PRISM[:1], 1e-3)
    assert len(spaces) == 2 and spaces[0][0].mesh.refined
    assert result.errors[0] < 15 * abs(result.eigenvalues[0] - PRISM[0])
    assert expected_unknowns(spaces[1][0]) == pytest.approx(result.unknowns, rel=0.3)


@pytest.mark.parametrize("domain", ["x < 0 or y < 0", "x < 1e-7 or y < 1e-7"])
def test_the_bar_holds_at_an_edge_along_an_axis_however_it_is_cut(domain):
    """The walls of the last solid leave slivers in the cells."""
    box = [(-1, 1)] * 2 + [(0, 0.25)]
    walls = {"neumann": "z == 0 or z == 0.25", "order": 4}
    result = parshift.solve(domain, box=box, lowest=1, accuracy=5e-3, **walls)
    assert_within_bars(result, published.LSHAPE.eigenvalues[:1], 5e-3)


def test_a_film_along_a_free_wall_does_not_swamp_the_indicator():
    box = [(-1, 1)] * 2 + [(0, 0.25)]
    request = {"neumann": "all", "lowest": 2, "accuracy": 1e-2, "order": 4}
    result = parshift.solve("x < 1e-6 or y < 1e-6", box=box, **request)
    assert_within_bars(result, [0, 1.475621823972], 1e-2)  # The free L-shape's, by NGSolve.
    assert result.unknowns < 10_000


def test_the_bar_holds_where_an_oblique_wall_changes_kind():
    """Half of a slit ball has the mode r^(−1/2) J₁(kr) √sin θ sin(φ/2), so k is a zero of J₁."""
    domain, free = f"r < 1 and {V} > 0", f"abs({V}) < 1e-7 and {U} > 0"
    result = parshift.solve(domain, box=WIDE, neumann=free, lowest=1, accuracy=2e-2)
    assert_within_bars(result, [min(exact.bessel([1]))], 2e-2)


@pytest.mark.collective
def test_the_spaces_do_not_depend_on_the_ranks(spaces):
    request = {"box": WIDE, "lowest": 1, "accuracy": 1e-2, "eigenfunctions": False}
    together = parshift.solve(TURNED_PRISM, **request)
    alone = parshift.solve(TURNED_PRISM, **request, comm=MPI.COMM_SELF)
    sizes = np.reshape([size for _, size in spaces], (2, -1))
    assert (sizes[0] == sizes[1]).all()
    assert together.eigenvalues == pytest.approx(alone.eigenvalues, rel=1e-4)


@pytest.mark.collective
def test_a_request_that_cannot_fit_is_refused_before_any_solve(spaces):
    with pytest.raises(TooLarge, match=r"about .* splines of order .* GiB of memory"):
        parshift.solve("ball", lowest=500_000, accuracy=1e-6)
    assert not spaces


def test_no_space_is_proposed_that_does_not_fit(spaces, monkeypatch):
    monkeypatch.setattr("parshift.studies.effort.available_bytes", lambda comm: 2e8)
    with pytest.raises(
        parshift.ConvergenceError, match=r"not reached.*r\^0.67 along an edge.*more memory"
    ) as failure:
        parshift.solve(TURNED_PRISM, box=WIDE, lowest=1, accuracy=1e-5, eigenfunctions=False)
    assert max(size for _, size in spaces) < 30_000
    assert_within_bars(failure.value.result, PRISM[:1], 1e-2)
