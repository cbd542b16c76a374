import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from parshift.geometry.graphs import clusters, component_roots, components


@given(st.integers(1, 200), st.integers(0, 300), st.integers(0, 999))
def test_components_agree_with_scipy(count, link_count, seed):
    links = np.random.default_rng(seed).integers(0, count, (2, link_count))
    graph = coo_matrix((np.ones(link_count), tuple(links)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    lowest_vertices = np.unique(labels, return_index=True)[1]
    np.testing.assert_array_equal(component_roots(count, links), lowest_vertices[labels])
    ranks = np.argsort(np.argsort(lowest_vertices))
    np.testing.assert_array_equal(components(count, *links), ranks[labels])


@given(st.integers(1, 80), st.integers(0, 999))
def test_clusters_agree_with_scipy(count, seed):
    points = np.random.default_rng(seed).integers(0, 20, (count, 2)) @ [1, 1j]
    labels = connected_components(np.abs(points[:, None] - points) <= 2.1, directed=False)[1]
    firsts = np.unique(labels, return_index=True)[1]
    np.testing.assert_array_equal(clusters(points, 2.1), firsts[labels])
