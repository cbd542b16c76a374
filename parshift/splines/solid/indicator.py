"""The terms of the error indicator in a solid. `indicator.py` of the splines states them."""

import numpy as np

from parshift.arrays import Floats, add_to_rows, weighted_sums
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.splines.basis import differentiation, quadrature_error
from parshift.splines.solid.forms import SolidForms, WallPoints
from parshift.splines.solid.rules import Rule
from parshift.splines.space import Space

_VALUE, _SLOPES, _BENDS = (
    (0, 0, 0),
    [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
    [(2, 0, 0), (0, 2, 0), (0, 0, 2)],
)
_THINNEST = 1e-8
"""In cells. Across a thinner patch, differences of positions are mostly rounding."""


def solid_indicators(
    forms: SolidForms, space: Space, coefficients: Floats, values: Floats, bottom: float
) -> Floats:
    """η² for each own element (rows) and mode. `bottom` is below the spectrum. Rank-local."""
    squares, start = np.zeros((len(forms.own), len(values))), forms.own.start
    for rule in forms.volume_rules(forms.own, forms.degree + 1 + (not forms.is_laplacian)):
        terms = _interior(forms, rule, coefficients[space.functions[rule.element]], values)
        add_to_rows(squares, rule.element - start, terms)
    energies, areas = np.zeros(squares.shape), np.zeros(len(squares))
    robin_energies = np.zeros(squares.shape)
    for at in forms.wall_points(forms.own, forms.degree + 1):
        element, is_interface = at.rule.element, at.other >= 0
        behind = _traces(forms, at, coefficients[space.functions[element]])
        beyond = np.zeros(behind.shape)
        if is_interface.any():
            beyond = _traces(forms, at, coefficients[space.functions[at.other]])
            beyond[:, ~is_interface] = 0
        add_to_rows(squares, element - start, _at_walls(forms, at, behind[:2], beyond[:2]))
        density = at.diffusion[0, ..., None] * behind[2]
        density += (
            forms.coefficient("density", at.rule)[..., None]
            * np.abs(values - bottom)
            * behind[0] ** 2
        )
        weights = at.areas * np.abs(at.alpha)
        add_to_rows(robin_energies, element - start, weighted_sums(weights, behind[0] ** 2))
        for side in (element, np.where(is_interface, at.other, element)):
            add_to_rows(energies, side - start, weighted_sums(at.areas, density))
            add_to_rows(areas, side - start, at.areas.sum(axis=(1, 2, 3)))
    # What the rules miss of an element's volume holds about the energy density of its walls.
    missed = forms.defects * forms.volumes[start : forms.own.stop] / np.maximum(areas, 1e-300)
    if robin_energies.any():
        squares += (forms.area_errors() / np.maximum(areas, 1e-300))[:, None] * robin_energies
    return np.asarray(squares + missed[:, None] * energies)


def _interior(forms: SolidForms, rule: Rule, coefficients: Floats, values: Floats) -> Floats:
    sides = _span_sides(forms, rule)
    potential, density, diffusion = (
        forms.coefficient(name, rule) for name in ("potential", "density", "diffusion")
    )
    varies = bool(np.ptp(diffusion, axis=(1, 2, 3)).any())
    u, *derivatives = rule.values(coefficients, [_VALUE, *_BENDS, *_SLOPES * varies])
    residuals = (values * density[..., None] - potential[..., None]) / diffusion[..., None] * u
    for bend, side in zip(derivatives, sides, strict=False):
        residuals += bend / side[..., None] ** 2
    if varies:
        for slope, drift, side in zip(
            derivatives[3:], _gradient(rule, diffusion), sides, strict=True
        ):
            residuals += (drift / diffusion / side**2)[..., None] * slope
    weights = rule.weights * sides.prod(axis=0)
    terms = weighted_sums(
        weights * diffusion * (sides.max(axis=0) / (2 * np.pi)) ** 2, residuals**2
    )
    if forms.is_laplacian:
        return terms
    missed = quadrature_error(potential, forms.problem.has_only_poles)
    missed = missed + quadrature_error(density) * np.abs(values)
    return terms + weighted_sums(weights, u**2) * missed


def _traces(forms: SolidForms, at: WallPoints, coefficients: Floats) -> Floats:
    """The modes, their outward slopes, and their squared gradients."""
    u, *slopes = at.rule.values(coefficients, [_VALUE, *_SLOPES])
    gradient = at.rule.by_axis(np.array(slopes) / _span_sides(forms, at.rule)[..., None])
    normals = at.normals / np.maximum(at.areas, 1e-300)
    return np.array([u, (normals[..., None] * gradient).sum(axis=0), (gradient**2).sum(axis=0)])


def _at_walls(forms: SolidForms, at: WallPoints, behind: Floats, beyond: Floats) -> Floats:
    """From the jumps of the value and of the flux. Beyond a wall, both are zero."""
    element, diffusion = at.rule.element, at.diffusion[..., None]
    sources = diffusion[0] * behind[1] - diffusion[1] * beyond[1] + at.alpha[..., None] * behind[0]
    reach = forms.sides[:, element].max(axis=0) / (2 * np.pi)
    # In a domain thinner than this, the flux acts as a source spread over its thickness.
    spread = np.maximum(reach / forms.depths[element], 1)[:, None, None, None]
    weights = np.where(at.kinds == Kind.INTERFACE, 1, spread) * ~vanishes(at.kinds)
    weights = weights * reach[:, None, None, None] / at.diffusion.max(axis=0)
    terms = weighted_sums(at.areas * at.penalties, (behind[0] - beyond[0]) ** 2)
    terms += weighted_sums(at.areas * weights, sources**2)
    return terms + weighted_sums(at.areas, behind[0] ** 2) * quadrature_error(at.alpha)


def _span_sides(forms: SolidForms, rule: Rule) -> Floats:
    """The sides of each patch's cell along its spans, shaped for its points."""
    return np.take_along_axis(forms.sides[:, rule.element], rule.axes, 0)[..., None, None, None]


def _gradient(rule: Rule, values: Floats) -> list[Floats]:
    """Of a coefficient along the spans, in the cell's coordinates, from its values."""
    s, t, u = rule.local
    places = s[..., None, None], t[..., None], u

    def slopes(data: Floats, span: int) -> Floats:
        data = np.moveaxis(data, span + 1, -1)
        return np.moveaxis((data - data[..., :1]) @ differentiation(data.shape[-1]).T, -1, span + 1)

    found: dict[int, Floats] = {}
    for span in (2, 1, 0):  # A step along one span moves the coordinates of the later ones too.
        rest = slopes(values, span) - sum(found[k] * slopes(places[k], span) for k in found)
        found[span] = rest / np.maximum(slopes(places[span], span), _THINNEST)
    return [found[span] for span in range(3)]
