"""Groups and checkpoints through the library, on any number of ranks."""

import time

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import parshift
from parshift.eigen.nested.block import RitzBlock
from parshift.jobs import pieces as stored_pieces
from parshift.jobs.groups import claim_by_files, share_out
from parshift.parallel import on_root
from parshift.splines.mesh import Mesh
from parshift.studies.adaptive import AdaptiveSplines
from parshift.studies.loop import Study

from oracles import box_spectrum

COMM = MPI.COMM_WORLD
SLICED = {"domain": "square", "grid": 17, "lowest": 200}
EXACT = box_spectrum((1, 1), (17, 17))[:200]


def files(folder):
    """Each file's identity, which changes if it is written again."""
    return on_root(COMM, lambda: {path.name: path.stat().st_ino for path in folder.glob("*.h5")})


def spoil_an_eigenfunction(path):
    with h5py.File(path) as file:
        start = file["eigenfunctions"].id.get_offset()
    with open(path, "r+b") as stream:
        stream.seek(start + 800)
        stream.write(np.ones(1).tobytes())


def assert_modes_of_the_square(spectrum):
    np.testing.assert_allclose(spectrum.eigenvalues, EXACT, rtol=1e-9)
    for position in (0, 70, 130, 199):
        u = spectrum.eigenfunction(position)
        sides = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        expected = EXACT[position] * u[1:-1, 1:-1]
        np.testing.assert_allclose((4 * u[1:-1, 1:-1] - sides) * 16**2, expected, atol=1e-3)
        assert (u**2).sum() / 16**2 == pytest.approx(1)


@pytest.mark.collective
def test_groups_find_the_eigenpairs_without_a_folder():
    assert_modes_of_the_square(parshift.solve(**SLICED, groups=min(2, COMM.size)))
    with pytest.raises(parshift.InputError, match="groups need at least"):
        parshift.solve(**SLICED, groups=COMM.size + 1)


@pytest.mark.collective
def test_a_failing_group_ends_them_all():
    def work(group, numbers):
        for number in numbers:
            if number == 3:
                raise ZeroDivisionError("in task 3")

    with pytest.raises(ZeroDivisionError, match="in task 3"):
        share_out(COMM, min(2, COMM.size), 9, work)


@pytest.mark.collective
def test_tasks_are_handed_out_while_the_first_rank_is_busy(shared_tmp):
    mine, deadline = [], time.monotonic() + 30

    def work(_, tasks):
        while COMM.rank == 0 and len(list(shared_tmp.glob("done-*"))) < COMM.size - 1:
            assert time.monotonic() < deadline
            time.sleep(0.002)
        mine.extend(tasks)
        (shared_tmp / f"done-{COMM.rank}").touch()

    share_out(COMM, COMM.size, 20, work, str(shared_tmp))
    assert sorted(COMM.allreduce(mine)) == list(range(20))


@pytest.mark.collective
def test_claim_files_give_each_number_out_once(shared_tmp):
    mine = list(claim_by_files(str(shared_tmp / "run"), 50))
    assert sorted(COMM.allreduce(mine)) == list(range(50))


@pytest.mark.collective
def test_only_a_damaged_slice_is_solved_again(shared_tmp):
    on_root(COMM, lambda: bool(parshift.solve(**SLICED, checkpoint=shared_tmp, comm=MPI.COMM_SELF)))
    before = files(shared_tmp)
    on_root(COMM, lambda: spoil_an_eigenfunction(shared_tmp / min(before)))
    assert_modes_of_the_square(parshift.solve(**SLICED, checkpoint=shared_tmp, resume=True))
    after = files(shared_tmp)
    assert len(before) > 1
    assert [name for name in after if after[name] != before[name]] == [min(before)]


@pytest.mark.collective
def test_grids_are_reused_for_the_same_function_and_no_other(shared_tmp):
    def study(height=3.0, **changes):
        request = {"grids": [9, 17, 33], "lowest": 1, "checkpoint": shared_tmp} | changes
        return parshift.refine("square", potential=lambda x, y: height + 0 * x, **request)

    on_root(COMM, lambda: bool(study(comm=MPI.COMM_SELF)))
    before = files(shared_tmp)
    for changes, cause in [
        ({}, "--resume"),
        ({"resume": True, "height": 3.000001}, "another problem"),
        ({"resume": True, "lowest": 2}, "another problem"),
    ]:
        with pytest.raises(parshift.InputError, match=cause):
            study(**changes)
    resumed = study(resume=True)
    assert len(before) == 3
    assert files(shared_tmp) == before
    assert resumed.eigenvalues[0] == pytest.approx(2 * np.pi**2 + 3, rel=1e-6)
    wave = np.sin(np.linspace(0, np.pi, 33))
    np.testing.assert_allclose(resumed.eigenfunction(0), 2 * np.outer(wave, wave), atol=1e-6)


def test_a_changed_file_of_the_same_name_is_another_problem(tmp_path):
    shape = tmp_path / "shape.txt"
    request = {"grids": [9, 17], "lowest": 1, "checkpoint": tmp_path / "checkpoint", "resume": True}
    shape.write_text("0 0\n1 0\n1 1\n0 1\n")
    parshift.refine(str(shape), **request)
    shape.write_text("0 0\n1 0\n1 1\n0 0.9\n")
    with pytest.raises(parshift.InputError, match="another problem"):
        parshift.refine(str(shape), **request)


@pytest.mark.collective
@pytest.mark.parametrize(
    "asked", [{"lowest": 4}, {"shift": 170.0, "count": 2}, {"lowest": 2, "symmetry": "x:odd"}]
)
def test_multigrid_carries_on_from_its_stored_block(shared_tmp, monkeypatch, asked):
    steps, step = [], RitzBlock.step

    def counted(self, *arguments):
        steps.append(self.pencil.size)
        step(self, *arguments)

    def solve():
        steps.clear()
        folder = shared_tmp / "kept"
        result = parshift.solve(
            "square", grid=65, solver="multigrid", checkpoint=folder, resume=True, **asked
        )
        assert result.solver == "multigrid"
        return result, steps.count(result.unknowns)

    monkeypatch.setattr(RitzBlock, "step", counted)
    fresh = solve()[1]
    assert not files(shared_tmp / "kept")  # So short a solve is not worth storing.
    monkeypatch.setattr(stored_pieces, "LEAST_SECONDS_AT_RISK", 0)
    monkeypatch.setattr(stored_pieces, "WORK_PER_WRITE", 0)
    assert solve()[1] == fresh > 1
    resumed, taken = solve()
    assert taken == 0
    exact = box_spectrum((1, 1), (65, 65))
    expected = exact[[1, 3]] if "symmetry" in asked else exact[resumed.indices - 1]
    np.testing.assert_allclose(resumed.eigenvalues, expected, rtol=1e-9)


ADAPTIVE = {"domain": "slit", "lowest": 2, "accuracy": 1e-5}


@pytest.fixture
def solved_spaces(monkeypatch):
    """The sizes of those on which pairs are solved for. Every space is kept, however quick."""
    sizes, find = [], AdaptiveSplines.find

    def recorded(strategy, disc, *arguments):
        sizes.append(disc.pencil.size)
        return find(strategy, disc, *arguments)

    monkeypatch.setattr(stored_pieces, "LEAST_SECONDS_AT_RISK", 0.0)
    monkeypatch.setattr(AdaptiveSplines, "find", recorded)
    return sizes


@pytest.mark.collective
def test_an_adaptive_run_resumes_after_its_last_space_on_any_ranks(
    shared_tmp, solved_spaces, monkeypatch
):
    def interrupt(study):
        if study.best:
            raise KeyboardInterrupt

    folder, expected = shared_tmp / "partial", parshift.solve(**ADAPTIVE)
    sizes, points = sorted(set(solved_spaces)), [[0.3, 0.4], [-0.2, -0.1]]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Study, "is_accurate", property(interrupt))
        parshift.solve(**ADAPTIVE, checkpoint=folder)
    solved_spaces.clear()
    parshift.solve(**ADAPTIVE, checkpoint=folder, resume=True)
    assert sorted(set(solved_spaces)) == sizes[1:] != []

    # Rounding may mark other cells, and here all of the marking differs.
    monkeypatch.setattr(Mesh, "dilated", lambda mesh, cells, layers: cells)
    solved_spaces.clear()
    resumed = parshift.solve(**ADAPTIVE, checkpoint=folder, resume=True, comm=MPI.COMM_SELF)
    assert (solved_spaces, resumed.unknowns) == ([], expected.unknowns)
    np.testing.assert_allclose(resumed.eigenvalues, expected.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(resumed.errors, expected.errors, rtol=1e-2)
    np.testing.assert_allclose(resumed.evaluate(1, points), expected.evaluate(1, points), atol=1e-5)


def test_an_adaptive_run_solves_a_damaged_space_again_and_refuses_another_function(
    tmp_path, solved_spaces
):
    request = {
        "domain": "interval",
        "lowest": 2,
        "accuracy": 1e-8,
        "checkpoint": tmp_path / "partial",
    }
    first = parshift.solve(**request, potential=lambda x: 0 * x + 1)
    last = max((tmp_path / "partial").glob("*.h5"), key=lambda path: path.stat().st_size)
    last.write_bytes(last.read_bytes()[:-2000])
    solved_spaces.clear()
    again = parshift.solve(**request, potential=lambda x: 0 * x + 1, resume=True)
    assert len(set(solved_spaces)) == 1
    for result in (first, again):
        np.testing.assert_allclose(result.eigenvalues, np.pi**2 * np.array([1, 4]) + 1, rtol=1e-8)
    with pytest.raises(parshift.InputError, match="checkpoint of another problem"):
        parshift.solve(**request, potential=lambda x: 0 * x + 2, resume=True)
