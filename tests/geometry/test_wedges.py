"""The exponents at points where materials meet, against closed forms."""

import numpy as np
import pytest

from parshift.expressions import Expression
from parshift.problem.problem import Problem
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.shape import solved_shape
from parshift.readers.parse import parse_domain
from parshift.splines.wedges import corners_of


@pytest.mark.parametrize("lines", [2, 10])
def test_sectors_of_alternating_materials(lines):
    """By Floquet's theorem, with the phase 2π / lines over each pair of sectors."""
    angles, contrast = np.pi * (np.arange(lines) + 0.3) / lines, 100
    product = "*".join(f"(x*{np.cos(angle)} + y*{np.sin(angle)})" for angle in angles)
    diffusion = Expression(f"where({product} > 0, {contrast}, 1)")
    problem = Problem(parse_domain("disk"), diffusion=diffusion)
    shape = solved_shape(problem.domain, problem.walls)
    corners = corners_of(with_interfaces(shape, problem.domain, [diffusion]), problem)
    sine = 2 * np.sin(np.pi / lines) / (contrast**0.5 + contrast**-0.5)
    at_centre = np.hypot(*corners.wedges.points.T) < 1e-9
    assert corners.exponents[at_centre] == pytest.approx([lines / np.pi * np.arcsin(sine)])
