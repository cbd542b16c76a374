"""The moments of the terms of a weak form, from which element matrices follow.

A product of two B-splines on a cell is a polynomial of degree 2p along each axis. So an element's
matrices follow from the integrals of Bernstein's polynomials of that degree, one axis at a time,
whatever the number of quadrature points (Ainsworth, Andriamaro and Davydov, SIAM J. Sci. Comput.
33, 2011). Those polynomials are positive, so nothing cancels in the thinnest sliver. Nothing here
communicates.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask, add_to_rows
from parshift.linalg.compiled import Structs, call
from parshift.splines import kernels
from parshift.splines.basis import bernstein
from parshift.splines.kernels import fields, varies_within_patches
from parshift.splines.quadrature import Points
from parshift.splines.terms import Terms

Orders: TypeAlias = tuple[tuple[int, int], ...]
"""Along one axis: how often the test and the trial function are differentiated. With several such
pairs, it stands for the sum of their products."""


class Term(NamedTuple):
    is_imaginary: bool
    """A complex coefficient gives two real terms."""
    matrix: int
    """0 for A, and 1 for M."""
    orders: tuple[Orders, ...]
    """For each axis."""


class Moments:
    """Those of some pairs of a test and a trial element. Each pair has a slot."""

    def __init__(self, degree: int, element_count: int, tests: Integers, trials: Integers) -> None:
        self.degree, self._count = degree, element_count
        self._codes = np.unique(tests.astype(np.int64) * element_count + trials)
        self.tests, self.trials = np.divmod(self._codes, element_count)
        self.terms: dict[Term, Floats] = {}
        """Each is (slots, polynomials along x, along y, ...)."""
        self.has_slot: dict[Term, Mask] = {}
        """Whether anything was added to each."""
        self.share_cells = True
        """If not, the polynomials are the products of those of degree p on the two cells."""

    def add(self, test: Points, trial: Points, *matrices: Terms) -> None:
        """Terms of A, and then any of M, at the same points as two elements have them."""
        rule, degree = test.rule, self.degree
        codes = test.element.astype(np.int64) * self._count + trial.element
        slots = np.searchsorted(self._codes, codes)
        assert np.array_equal(self._codes[slots], codes), "a pair of elements was not foreseen"
        # A plane interface may run between two cells.
        share_cells = rule.local is trial.rule.local
        assert share_cells == self.share_cells or not self.terms, "two kinds of moments were mixed"
        self.share_cells = share_cells
        size = 2 * degree + 1 if self.share_cells else (degree + 1) ** 2
        # Terms whose coefficients differ by a factor for each patch share a set of weights.
        sets: dict[int, Any] = {}
        targets, factors = [], []
        for term, c, lengths in _real_terms(test, trial, matrices):
            varies = varies_within_patches(c)
            key = id(c) if varies else 0
            sets.setdefault(key, c if varies else 1.0)
            if term not in self.terms:
                self.terms[term] = np.zeros((len(self._codes), *[size] * test.dim))
                self.has_slot[term] = np.zeros(len(self._codes), dtype=bool)
            self.has_slot[term][slots] = True
            targets.append((list(sets).index(key), self.terms[term]))
            factors.append((1.0 if varies else c) / lengths)
        if not targets:
            return
        if kernels.compiled is not None and self.share_cells:
            binomials = np.array([math.comb(size - 1, k) for k in range(size)], np.float64)
            weights = (
                fields([test.weights], rule.shape),
                len(sets),
                fields(sets.values(), rule.shape),
            )
            outputs = Structs(x for each in targets for x in each), fields(factors, rule.shape)
            arguments = kernels.rules([rule]), size, binomials, *weights, len(targets), *outputs
            if not call(kernels.compiled, "add_moments", *arguments, slots):
                raise MemoryError
            return
        if self.share_cells:
            tables = [bernstein(2 * degree, x) for x in rule.local]
        else:
            tables = list(map(partial(_products, degree), rule.local, trial.rule.local))
        weighted = [np.broadcast_to(test.weights * c, rule.shape) for c in sets.values()]
        moments = rule.moments(tables, np.array(weighted))
        for (number, sums), factor in zip(targets, factors, strict=True):
            add_to_rows(sums, slots, moments[number] * factor)


def _real_terms(
    test: Points, trial: Points, matrices: tuple[Terms, ...]
) -> Iterator[tuple[Term, Any, Floats | float]]:
    """Each with its coefficient, and the product of the cell's sides that its derivatives bring."""
    for matrix, terms in enumerate(matrices):
        for (of_trial, of_test), c in terms.coefficients.items():
            pairs = [(of_test.axes.count(k), of_trial.axes.count(k)) for k in range(test.dim)]
            orders: list[Orders] = [(pair,) for pair in pairs]
            # Nitsche's u ∂v + ∂u v is one term, and symmetric, which saves most of its work.
            uneven = [axis for axis, (one, other) in enumerate(pairs) if one != other]
            if len(uneven) == 1 and terms.coefficients.get((of_test, of_trial)) is c:
                if of_test < of_trial:
                    continue
                orders[uneven[0]] += (pairs[uneven[0]][::-1],)
            sides = [test.sides[k] for k in of_test.axes] + [trial.sides[k] for k in of_trial.axes]
            for is_imaginary, part in enumerate((c.real, c.imag) if np.iscomplexobj(c) else (c,)):
                if part is c or np.any(part):
                    yield Term(bool(is_imaginary), matrix, tuple(orders)), part, math.prod(sides)


def _products(degree: int, one: Floats, other: Floats) -> Floats:
    """Of each of Bernstein's polynomials at one coordinate with each at the other."""
    products = bernstein(degree, one)[..., None] * bernstein(degree, other)[..., None, :]
    return products.reshape(*one.shape, -1)
