"""Labels for the B-splines of each element: compiled loops if they were built, and NumPy otherwise.

A place is a position in the flattened table (elements, B-splines of a cell). Places with one label
have one coefficient. Face 2k of a cell is its lower one along axis k, and face 2k + 1 its upper
one. Nothing here communicates.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, by_parts, range_starts
from parshift.errors import InputError
from parshift.geometry.graphs import component_roots
from parshift.linalg.compiled import call, load_library
from parshift.splines.elements import batches

compiled = load_library(Path(__file__).parent, revision=1)


class Tables(NamedTuple):
    """Places within one cell, for B-splines of one degree and dimension.

    The parity of a cell or a B-spline has one bit for its index along each axis, x being the
    highest. The case of a link to a coarser cell is its face times 2^d plus the fine cell's parity.
    """

    reaching: Integers
    """(faces, n): the B-splines that reach across each face, in an order that both sides share."""
    first_parents: Integers
    """(cases, n): the first B-spline of the coarse cell in which each of those has a share."""
    parities: Integers
    """(cases, n): of those fine B-splines."""
    steps: Integers
    """(parities, m): from the first parent to each. The rows are filled up with 0."""
    shares: Floats
    """(parities, m): of each parent in the fine coefficient, by the two-scale relation."""


@cache
def tables(degree: int, dim: int) -> Tables:
    shape, bits = (degree + 1,) * dim, np.indices((2,) * dim).reshape(dim, -1)
    strides, places = (degree + 1) ** np.arange(dim)[::-1], np.arange(math.prod(shape))
    ends = [(axis, end) for axis in range(dim) for end in (-1, 0)]
    reaching = np.array([np.delete(places.reshape(shape), end, axis).ravel() for axis, end in ends])
    # In fine cells from the coarse cell's corner: (dim, faces, parities).
    corners = np.repeat(bits[:, None], 2 * dim, axis=1)
    for axis in range(dim):
        corners[axis, 2 * axis], corners[axis, 2 * axis + 1] = 2, -1
    indices = corners[..., None] + np.array(np.unravel_index(reaching, shape))[:, :, None]
    indices = indices.reshape(dim, -1, reaching.shape[1]).transpose(1, 2, 0)
    further = np.indices(((degree + 3) // 2,) * dim).reshape(dim, -1)
    binomials = np.array([*(math.comb(degree + 1, k) for k in range(degree + 2)), 0]) / 2**degree
    shares = binomials[degree + bits[:, :, None] - 2 * further[:, None]].prod(axis=0)
    first_parents, steps = (indices >> 1) @ strides, np.where(shares > 0, strides @ further, 0)
    reaching, first_parents, parities, steps = (
        np.ascontiguousarray(x, np.int32) for x in (reaching, first_parents, parity(indices), steps)
    )
    return Tables(reaching, first_parents, parities, steps, shares)


def parity(indices: Integers) -> Integers:
    """The last axis runs over the axes of space."""
    return np.asarray((indices & 1) @ (1 << np.arange(indices.shape[-1])[::-1]))


class Labels(NamedTuple):
    table: Integers
    """(elements, B-splines of a cell)."""
    roots: Integers
    """For each label, a lower one that stands for the same coefficient, or else itself."""
    firsts: Integers
    """The first place of each label. They ascend."""


def label_places(
    elements: int, size: int, rule: Tables, before: Integers, after: Integers, axis: Integers
) -> Labels:
    """The connected components of the places, where these links join elements of one level.

    The compiled loop is the first pass of Rosenfeld and Pfaltz's labelling, J. ACM 13 (1966).
    """
    if compiled is None:
        one = before[:, None] * size + rule.reaching[2 * axis + 1]
        other = after[:, None] * size + rule.reaching[2 * axis]
        roots = component_roots(elements * size, np.reshape([one, other], (2, -1)))
        is_first = roots == np.arange(len(roots))
        table = (np.cumsum(is_first, dtype=np.int32) - 1)[roots].reshape(elements, size)
        return Labels(table, np.arange(is_first.sum(), dtype=np.int32), np.flatnonzero(is_first))
    later = np.maximum(before, after)
    order = np.argsort(later, kind="stable")
    starts = range_starts(np.bincount(later, minlength=elements))
    neighbours = np.minimum(before, after, dtype=np.int64)[order]
    faces = (2 * axis.astype(np.int64) + (before > after))[order]
    # Few of these pages are ever touched.
    roots, firsts = np.empty(elements * size, np.int32), np.empty(elements * size, np.int64)
    table, width = np.empty((elements, size), np.int32), rule.reaching.shape[1]
    arrays = rule.reaching, starts, neighbours, faces, table, roots, firsts
    if (count := call(compiled, "label_places", elements, size, width, *arrays)) < 0:
        raise InputError("a rank takes at most 2^31 splines; use a coarser grid")
    return Labels(table, roots[:count].copy(), firsts[:count].copy())


def bind_to_parents(
    labels: Labels,
    rule: Tables,
    fine: Integers,
    coarse: Integers,
    cases: Integers,
    levels: Integers,
) -> Integers:
    """For each root, the place of its first parent if it reaches across one of these links, or −1.

    A coefficient that several coarse elements set must get the same value from each, so their
    labels of each parent are joined. Afterwards every label points straight to its root.
    """
    (table, roots, _), size = labels, labels.table.shape[1]
    sources = np.full(len(roots), -1, np.int64)
    reaching = np.repeat(rule.reaching, len(rule.steps), axis=0)
    if compiled is not None:
        order = np.lexsort((coarse, -levels))
        links = [each.astype(np.int64)[order] for each in (fine, coarse, cases)]
        sizes = len(fine), size, reaching.shape[1], rule.steps.shape[1], len(roots)
        arrays = reaching, rule.first_parents, rule.parities, rule.steps, table, roots, sources
        call(compiled, "bind_to_parents", *sizes, *links, *arrays, sources.copy())
        return sources
    for level in np.unique(levels)[::-1]:
        at = np.flatnonzero(levels == level)
        children = roots[table[fine[at, None], reaching[cases[at]]]].ravel().astype(np.int64)
        places = (coarse[at, None] * size + rule.first_parents[cases[at]]).ravel()
        _, distinct = np.unique(children * table.size + places, return_index=True)
        children, places = children[distinct], places[distinct]
        sources[children] = places
        steps = rule.steps[rule.parities[cases[at]].ravel()[distinct]]
        pairs = [table.take(each[:, None] + steps).ravel() for each in (places, sources[children])]
        roots[:] = component_roots(len(roots), roots[pairs])[roots]
    return sources


def renumber(
    table: Integers, numbers: Integers, of_element: Integers, of_spline: Integers
) -> Integers:
    """Replace each label by its number, and return each number's first place of greatest merit.

    The merit of a place is the sum of its element's and its B-spline's.
    """
    count, (elements, size) = int(numbers.max(initial=-1)) + 1, table.shape
    numbers, of_element, of_spline = (x.astype(np.int32) for x in (numbers, of_element, of_spline))
    places, best = np.empty(count, np.int64), np.full(count, np.iinfo(np.int32).min, np.int32)
    if compiled is not None:
        arrays = numbers, of_element, of_spline, table, best, places
        call(compiled, "renumber", elements, size, *arrays)
        return places
    table[...], merits = numbers[table], of_element[:, None] + of_spline
    np.maximum.at(best, table.ravel(), merits.ravel())
    at = np.flatnonzero(merits == best[table])[::-1]
    places[table.take(at)] = at  # The last one written stays.
    return places


def combine(
    table: Integers, coefficients: Floats, element: Integers, factors: Sequence[Floats]
) -> Floats:
    """For each of some elements, a weighted sum of the rows of `coefficients` that it labels.

    A weight is a product of one factor for each axis, which are (elements, B-splines along it).
    """
    if np.iscomplexobj(coefficients):
        return by_parts(lambda parts: combine(table, parts, element, factors), coefficients)
    factors = [*[np.ones((len(element), 1))] * (3 - len(factors)), *factors]
    shape, count = [each.shape[1] for each in factors], coefficients.shape[1]
    if compiled is None:
        out = np.empty((len(element), count), coefficients.dtype)
        for at in batches(len(out), math.prod(shape)):
            weights = np.einsum("ni,nj,nk->nijk", *(each[at] for each in factors))
            rows = coefficients[table[element[at]].reshape(len(weights), -1)]
            out[at] = (weights.reshape(len(rows), 1, -1) @ rows)[:, 0]
        return out
    padded = np.zeros((len(coefficients), count + -count % 4))
    padded[:, :count], out = coefficients, np.empty((len(element), padded.shape[1]))
    arrays = [np.ascontiguousarray(each, np.float64) for each in factors]
    sizes = len(element), *shape, padded.shape[1]
    call(compiled, "combine", *sizes, element.astype(np.int64), *arrays, table, padded, out)
    return out[:, :count]
