"""Results that are pickled or copied."""

import copy
import pickle

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import parshift

POINTS = [(0.1, 0.2), (-0.3, 0.4), (5, 5)]


def again(result):
    return pickle.loads(pickle.dumps(result))


def disk(x, y):
    return x**2 + y**2 - 1


def heavy(x, y):
    return 2 + x


@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("disk", {"grid": 17, "symmetry": "x:odd", "density": "2 + y"}),
        ("lshape", {"accuracy": 1e-6}),
        ("r > 0.1", {"lattice": "[[1, 0], [0.5, 1]]", "bloch": "[1, 2]", "grid": 7, "order": 4}),
        (parshift.Implicit(disk, "-1:1,-1:1"), {"grid": 17, "density": heavy, "robin": heavy}),
        ("disk", {"grid": 17, "density": 1 + np.arange(9.0).reshape(3, 3)}),
    ],
)
def test_a_spectrum_works_as_before(domain, keywords, tmp_path):
    spectrum = parshift.solve(domain, lowest=2, **keywords)
    twin = again(again(spectrum))
    assert (twin.to_dict(), str(twin)) == (spectrum.to_dict(), str(spectrum))
    assert_allclose(twin.eigenfunction(1), spectrum.eigenfunction(1), rtol=0, atol=1e-14)
    assert_array_equal(twin.inside, spectrum.inside)
    assert_allclose(twin.gradient([0, 1], POINTS), spectrum.gradient([0, 1], POINTS), atol=1e-10)
    assert_allclose(twin.matrix_elements(1), np.eye(2), atol=1e-8)
    twin.save(tmp_path / "twin.h5")
    assert_array_equal(parshift.load(tmp_path / "twin.h5").eigenfunction(0), twin.eigenfunction(0))


def test_every_kind_computed_or_loaded(tmp_path):
    results = [
        (parshift.iterate("square", grid=9, shift=15), lambda x: x.projection()),
        (parshift.decompose("square", grid=9, function="x", below=60), lambda x: x.partial_sum()),
        (parshift.refine("square", lowest=1, grids=[9, 17, 33]), lambda x: x.eigenfunction(0)),
        (parshift.sweep("box:a,1", vary={"a": [1, 1.1]}, grid=9, lowest=1), lambda x: x.branches),
        (parshift.solve("square", lowest=1, grid=5, order=4), lambda x: x.evaluate(0, POINTS)),
    ]
    for result, values in results:
        result.save(path := tmp_path / "result.h5")
        pickles = [pickle.dumps(each) for each in (result, parshift.load(path))]
        path.unlink()
        for twin in map(pickle.loads, pickles):
            assert twin.to_dict() == result.to_dict()
            assert_allclose(values(twin), values(result), atol=1e-12)


def test_a_lambda_is_lost_as_in_a_file():
    twin = again(parshift.solve("disk", grid=17, lowest=1, density=lambda x, y: 2 + x))
    assert twin.evaluate(0, (0, 0)) > 0
    for needs_it in (lambda: twin.matrix_elements(1), twin.matrices, lambda: twin.overlaps(twin)):
        with pytest.raises(parshift.InputError, match=r"density .* Python function"):
            needs_it()


@pytest.mark.collective
def test_ranks_pickle_without_each_other():
    world = MPI.COMM_WORLD
    alone = world.Split(world.rank)
    own = parshift.solve("square", grid=17 + 2 * world.rank, lowest=1, comm=alone)
    alone.Free()
    for each in world.allgather(own):
        assert each.evaluate(0, (0.5, 0.5)) == pytest.approx(2)

    shared = parshift.solve("square", grid=17, lowest=1)
    for twin in (copy.copy(shared), copy.deepcopy(shared)):
        assert twin.evaluate(0, (0.5, 0.5)) == pytest.approx(2)
    assert not np.shares_memory(twin.eigenvalues, shared.eigenvalues)
    if world.size > 1 and world.rank == 0:
        with pytest.warns(RuntimeWarning, match="without its functions"):
            twin = again(shared)
        assert twin.to_dict() == shared.to_dict()
        with pytest.raises(parshift.InputError, match="several ranks"):
            twin.eigenfunction(0)
