"""Meshes, and the spaces on them."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from parshift.geometry.lattice import Lattice
from parshift.splines.mesh import Mesh, cells_at, distinct, find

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
