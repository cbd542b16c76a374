"""From a converged window to the selected pairs, in a form that no rank count changes."""

from itertools import pairwise

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.noise import noise
from parshift.discrete.operator import Operator
from parshift.eigen.accuracy import Accuracy
from parshift.eigen.choice import chosen
from parshift.eigen.pairs import Eigenpairs, Window
from parshift.errors import ConvergenceError
from parshift.parallel import on_root, total
from parshift.selection import Selection


def finish(
    op: Operator, window: Window, selection: Selection, accuracy: Accuracy, keep_vectors: bool
) -> Eigenpairs:
    """Collective. The residuals are those of the vectors returned."""
    picked = chosen(window, selection, accuracy)
    rows = slice(picked.start, picked.stop)
    edges = accuracy.cluster_edges(window.values)
    values = window.values[rows]
    vectors = window.vectors @ _canonical_rotation(op, window, accuracy)[:, rows]
    scales = accuracy.scales(values)
    residuals = op.residual_norms(vectors, values)
    limits = accuracy.attainable(accuracy.residual_limits(values), vectors, residuals)
    if not (residuals <= 2 * limits).all():
        raise ConvergenceError(f"no convergence: a residual is {max(residuals / scales):.1e}")
    return Eigenpairs(
        values=values,
        indices=window.below + 1 + np.arange(picked.start, picked.stop),
        multiplicities=np.repeat(np.diff(edges), np.diff(edges))[rows],
        residuals=residuals / scales,
        scales=scales,
        vectors=vectors if keep_vectors else None,
    )


def _canonical_rotation(op: Operator, window: Window, accuracy: Accuracy) -> Floats:
    """Signs, and a basis for each multiple eigenvalue, fixed by projecting fixed vectors.

    The first of those is positive, which makes the ground state so.
    """
    groups = []
    edges = accuracy.cluster_edges(window.values)
    for start, stop in pairwise(edges):
        values = window.values[start:stop]
        # Mixing values that differ would spoil a residual that was asked to be smaller.
        if values[-1] - values[0] <= accuracy.residual_limits(values).min() / 100:
            groups.append(slice(start, stop))
        else:
            groups += [slice(k, k + 1) for k in range(start, stop)]
    anchors = noise(op.indices, range(max((g.stop - g.start for g in groups), default=0)))
    anchors[:1] += 1
    projections = total(op.comm, op.weigh(anchors.T).T @ window.vectors)

    def rotation() -> Floats:
        result = np.zeros((len(window), len(window)))
        for group in groups:
            basis, triangle = np.linalg.qr(projections[: group.stop - group.start, group].T)
            result[group, group] = basis * np.where(np.diag(triangle) < 0, -1, 1)
        return result

    return on_root(op.comm, rotation)
