"""Meshes, and the spaces on them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from parshift.eigen.find import find_eigenpairs
from parshift.geometry.lattice import Lattice
from parshift.problem.selection import Indices
from parshift.splines.mesh import Mesh, cells_at, distinct, find
from parshift.splines.scheme import Splines

INDEX = st.sampled_from([0, 2**45, 2**62]).flatmap(lambda low: st.integers(low - 2, low + 1))
ROWS = st.lists(st.tuples(INDEX, INDEX, INDEX), max_size=12)


@given(ROWS, ROWS)
def test_cells_are_sorted_and_found_however_large_their_indices(table, others):
    rows, wanted = (np.array(x, np.int64).reshape(-1, 3) for x in (table, others + table))
    assert list(map(tuple, distinct(rows))) == sorted(set(table))
    assert list(find(rows, wanted)) == [
        table.index(x) if x in table else -1 for x in others + table
    ]


def test_a_plane_mesh_is_refined_to_45_bits_at_opposite_corners():
    mesh = Mesh(Lattice((8, 8), (0.0, 0.0), (1.0, 1.0)))
    points = np.array([[0.1, 6.9], [0.3, 6.7]])
    mesh = mesh.with_refined([cells_at(points, level) for level in range(50)])
    levels, cells = mesh.locate(points)
    assert list(levels) == [42, 42]
    np.testing.assert_array_equal(cells.T, np.floor(points * 2**42))
    for level in range(1, 42):
        neighbours = mesh.within_grid(level, mesh.dilated(mesh.refined[level], 1))
        assert mesh.is_refined(level - 1, neighbours >> 1).all()


SHAPES = {
    "radial": {"domain": "radial:3,5", "potential": "r^2"},
    "rod": {"domain": "interval", "diffusion": "where(x<0.37,5,1)"},
    "ring": {"domain": "interval", "periodic": "x", "potential": "9*cos(2*pi*x)"},
    "two cells": {"domain": "interval", "grid": 3, "neumann": "all"},
    "slit": {"domain": "slit"},
    "interface": {"domain": "disk", "diffusion": "where(hypot(x-0.1,y)<0.45,10,1)"},
    "periodic": {"domain": "hypot(x-0.1,y)>0.25", "box": "-0.5:0.5,-0.5:0.5", "periodic": "x,y"},
    "mirrored": {"domain": "stadium", "symmetry": "x:odd,y:even"},
    "layers": {"domain": "cube", "diffusion": "where(x+0.2*y<0.47,3,1)", "grid": 4},
}


def quadratic_splines(name):
    result = parshift.solve(**{"grid": 13} | SHAPES[name], order=4, lowest=1)
    return result._problem, result._space.spec(result._problem)


def refined_at_random(spec, seed):
    mesh, random = spec.mesh, np.random.default_rng(seed)
    points = random.random((len(mesh.shape), 4 - mesh.dim)) * np.array(mesh.shape)[:, None]
    points[mesh.dim :] = 0
    levels = range(3 if mesh.dim < 3 else 1)
    marked = [mesh.dilated(cells_at(points, level), 4 - mesh.dim) for level in levels]
    return replace(spec, mesh=mesh.with_refined(marked))


def discretize(problem, spec):
    return Splines(problem, spec.mesh.lattice, spec, MPI.COMM_WORLD)


@pytest.mark.collective
@pytest.mark.parametrize("name", SHAPES)
def test_transfer_keeps_a_function_of_the_finer_space_and_approximates_others(name):
    problem, spec = quadratic_splines(name)
    spec = refined_at_random(spec, 0)
    with discretize(problem, spec) as source:
        pairs = find_eigenpairs(source.pencil, Indices(1, 2))
        nodes = source.pencil.node_values(pairs.vectors)
    nodes = np.sort(np.vstack(MPI.COMM_WORLD.allgather(nodes)), axis=0)
    finer = refined_at_random(spec, 1)
    for degree, tolerance in [(2, 1e-9), (3, 0.3 if name == "layers" else 0.1)]:
        with discretize(problem, replace(finer, degree=degree)) as target:
            vectors = target.transferred(source, pairs.vectors)
            gram, found = target.pencil.gram(vectors, vectors), target.pencil.node_values(vectors)
        found = np.sort(np.vstack(MPI.COMM_WORLD.allgather(found)), axis=0)
        np.testing.assert_allclose(found, nodes, atol=tolerance * np.abs(nodes).max())
        np.testing.assert_allclose(gram, np.eye(2), atol=max(tolerance, 1e-4))
