"""Meshes, and the spaces on them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from parshift.arrays import range_starts
from parshift.discretization.partition import ownership
from parshift.eigen.find import find_eigenpairs
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.readers.parse import parse_domain
from parshift.splines.cutters import cut_mesh
from parshift.splines.labels import kernels
from parshift.splines.load import HALO_COST, sampled_load
from parshift.splines.mesh import Box, Mesh, cells_at, distinct, find
from parshift.splines.partition import Partition
from parshift.splines.scheme import Splines
from parshift.splines.space import build_space
from parshift.splines.spec import DEGREES, SplineSpec, trace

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
    "one period": {"domain": "square", "periodic": "y", "grid": 3, "potential": "x"},
    "flush interface": {"domain": "square", "diffusion": "where(y<0.5,4,1)", "neumann": "all"},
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


@pytest.mark.parametrize("name", SHAPES)
def test_the_compiled_loops_and_their_twins_build_one_space_that_sums_to_one(name, monkeypatch):
    problem, spec = quadratic_splines(name)
    spec, random = replace(refined_at_random(spec, 2), degree=3), np.random.default_rng(0)
    elements = cut_mesh(problem, spec, spec.mesh.whole)
    element, local = (
        random.integers(-1, len(elements), 50),
        random.random((elements.cells.shape[1], 50)),
    )
    space = build_space(elements, spec.degree)
    unknowns = np.column_stack([np.ones(len(space.names)), random.random(len(space.names))])
    values = space.values(space.expansion.multiply(unknowns), element, local)
    np.testing.assert_allclose(values[:, 0], element >= 0, rtol=1e-13)
    assert space.names.tolist() == sorted(space.names.tolist())
    monkeypatch.setattr(kernels, "compiled", None)
    twin = build_space(elements, spec.degree)
    for part in ("functions", "splines", "parents", "unknowns", "anchors"):
        np.testing.assert_array_equal(getattr(twin, part), getattr(space, part))
    found = twin.values(twin.expansion.multiply(unknowns), element, local)
    np.testing.assert_allclose(found, values, rtol=1e-13)


@pytest.mark.parametrize("degree", DEGREES)
def test_a_hierarchical_space_reproduces_a_line_by_its_greville_abscissae(degree):
    problem = Problem(parse_domain("square"))
    mesh = Mesh(lattice_for(problem.domain, 6))
    spec = SplineSpec(trace(problem, MPI.COMM_SELF), mesh, degree)
    spec = refined_at_random(spec, degree)
    space = build_space(cut_mesh(problem, spec, mesh.whole), degree)

    def abscissae(names):
        return (names[:, 1:] + (1 - degree) / 2) * 0.5 ** names[:, :1]

    found = space.expansion.multiply(abscissae(space.names))
    np.testing.assert_allclose(found, abscissae(space.splines), atol=1e-13)


def by_name(disc):
    """What must not depend on the ranks, gathered in the order of the unknowns' names."""
    pencil, comm = disc.pencil, disc.comm
    numbering, own = pencil.numbering, pencil.quadrature.own
    part, noise = numbering.part(), pencil.noise(range(2)).T
    names = np.column_stack([numbering.names, numbering.copies])
    # The pencil's own scale follows a sample of the potential, which differs with the ranks.
    scale = (np.abs(pencil.diagonals).sum(axis=1) ** -0.5 / pencil.scale)[:, None]
    products = [scale * each(scale * noise) for each in (pencil.apply, pencil.apply_mass)]
    thicknesses = np.transpose(pencil.quadrature.thicknesses)[own]
    found = []
    for labels, values in (
        (names, np.hstack([names, noise, part.keys[part.owned], *products])),
        (pencil.quadrature.elements.names[own], thicknesses),
        (
            pencil.node_indices.T,
            pencil.node_values(noise / pencil.scale[:, None]),
        ),
    ):
        labels, values = (np.vstack(comm.allgather(each)) for each in (labels, values))
        found.append(values[np.lexsort(labels.T)])
    return found


@pytest.mark.collective
@pytest.mark.parametrize("name", SHAPES)
def test_the_pencil_is_the_same_on_any_ranks(name):
    problem, spec = quadratic_splines(name)
    with (
        discretize(problem, refined_at_random(spec, 3)) as shared,
        shared.on(MPI.COMM_SELF) as alone,
    ):
        for found, expected in zip(by_name(shared), by_name(alone), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        noise = alone.pencil.noise(range(1))[0]
        assert len(np.unique(noise)) == len(noise)


@given(st.data())
def test_the_leaves_of_a_box_are_those_of_the_mesh_that_meet_one_of_its_images(data):
    mesh = Mesh(Lattice((5, 4), (0.0, 0.0), (1.0, 1.0)), wrapped=(0,))
    point = np.array([[data.draw(st.floats(0, size - 0.01))] for size in mesh.shape])
    mesh = mesh.with_refined([cells_at(point, level) for level in range(3)])
    low, high = zip(
        *(sorted(data.draw(st.integers(0, n)) for _ in "ab") for n in mesh.shape), strict=True
    )
    box = Box(low, high).widened(data.draw(st.sampled_from([0, 0.01, 1, 5])))
    every = np.column_stack(mesh.leaves(mesh.whole))
    assert (0.25 ** every[:, 0]).sum() == 12
    expected = [
        [level, i, j]
        for level, i, j in every.tolist()
        if any(
            box.low[0] < (i + 1) / 2**level + x and i / 2**level + x < box.high[0]
            for x in range(-8, 9, 4)
        )
        and box.low[1] < (j + 1) / 2**level
        and j / 2**level < box.high[1]
        and not box.is_empty
    ]
    assert np.column_stack(mesh.leaves(box)).tolist() == expected == sorted(expected)


@pytest.mark.parametrize("ranks", [2, 4, 8])
def test_boxes_share_out_the_leaves_along_a_refined_edge(ranks):
    problem = Problem(parse_domain("cube"))
    mesh = Mesh(lattice_for(problem.domain, 17), wrapped=(1,))
    edge = np.array([np.full(200, 3.3), np.linspace(0, 15.9, 200), np.full(200, 11.6)])
    mesh = mesh.with_refined([mesh.dilated(cells_at(edge, level), 2) for level in range(3)])
    load = sampled_load(SplineSpec(trace(problem, MPI.COMM_SELF), mesh, 3), MPI.COMM_SELF)
    partition = Partition(tuple(map(range_starts, ownership(load, mesh.shape, ranks, HALO_COST))))
    counts = np.bincount(partition.owners(*mesh.leaves(mesh.whole)))
    assert list(counts) == [len(mesh.leaves(partition.box(rank))[0]) for rank in range(ranks)]
    assert counts.mean() > 0.9 * counts.max()
