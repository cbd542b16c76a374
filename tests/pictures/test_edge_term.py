"""Weyl's law in a polyhedron, against the spectra of boxes and prisms."""

import numpy as np
import pytest
from drawn import string, sums
from mpi4py import MPI

from parshift.api.problem import make_problem
from parshift.pictures.statistics import weyl_count

PRISM, BOX = "x + y < 1", "0:1,0:1,0:1"
WHOLE, HALF = np.arange(60), np.arange(60) + 0.5


def triangle(numbers, is_odd):
    """The modes of a square that are odd or even about its diagonal."""
    m, n = np.meshgrid(numbers, numbers)
    return np.pi**2 * (m**2 + n**2)[m > n if is_odd else m >= n]


@pytest.mark.parametrize(
    ("domain", "keywords", "parts"),
    [
        ("box:1,2,1.5", {}, (string(), string(2), string(1.5))),
        ("cube", {"neumann": "z == 1"}, (string(), string(), (np.pi * HALF) ** 2)),
        ("cube", {"symmetry": "x:even"}, (string()[::2], string(), string())),
        ("box:3,1,1", {"diffusion": "[9, 1, 1]"}, (string(),) * 3),
        (PRISM, {"box": BOX}, (triangle(WHOLE[1:], True), string())),
        (PRISM, {"box": BOX, "neumann": "all"}, (triangle(WHOLE, False), string(first=0))),
        (PRISM, {"box": BOX, "neumann": "x + y == 1"}, (triangle(WHOLE[1:], False), string())),
    ],
)
def test_the_count_does_not_drift(domain, keywords, parts):
    """The edges add several levels here, and the corners less than half of one."""
    waves = np.linspace(20, 80, 2001)
    true = np.searchsorted(np.sort(sums(*parts), axis=None), waves**2)
    law = weyl_count(make_problem(domain, MPI.COMM_SELF, **keywords), waves[::100] ** 2)
    smooth = np.polynomial.Polynomial.fit(waves[::100], law, 3)(waves)
    assert abs(np.average(true - smooth, weights=np.hanning(len(waves)) ** 2)) < 0.4
