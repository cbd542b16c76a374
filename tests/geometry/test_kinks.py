"""A kink or a jump of a coefficient that misses the inside of the domain changes nothing."""

import numpy as np
import pytest

import parshift


@pytest.mark.parametrize("domain, accuracy", [("interval", 1e-8), ("square", 1e-8), ("cube", 1e-3)])
@pytest.mark.parametrize(
    "coefficient, factor, shift",
    [
        ({"potential": "abs(x) - x + abs(x - 1) + x"}, 1, 1),  # on the boundary
        ({"diffusion": "where(x < 2, 3, 1)"}, 3, 0),  # beyond the box
        ({"potential": "max(x^2 + 1, 0) - x^2"}, 1, 1),  # nowhere
    ],
)
def test_a_break_outside_the_domain(domain, accuracy, coefficient, factor, shift):
    found = parshift.solve(domain, lowest=1, accuracy=accuracy, **coefficient)
    dim = ["interval", "square", "cube"].index(domain) + 1
    assert found.eigenvalues[0] == pytest.approx(factor * dim * np.pi**2 + shift, rel=accuracy)


def test_a_jump_along_a_curved_boundary():
    found = parshift.solve("disk", potential="2 * (r < 1)", lowest=1, accuracy=1e-8)
    assert found.eigenvalues[0] == pytest.approx(2.404825557695773**2 + 2, rel=1e-8)
