"""Error bars for the eigenvalues of a spline pencil.

A bar is the sum of the indicators η² of `residuals.py`, with safety factors, and of floors that no
refinement removes: from rounding, from the position of the walls, and from layers that no
quadrature point lies in.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask, column_squares
from parshift.frozen import frozen
from parshift.geometry.boundary import Boundary
from parshift.linalg.pencil import EPS, Pencil, noise
from parshift.parallel import global_max, global_min, global_sum, on_root, together
from parshift.problem.near_poles import flux_exponents, pole_fluxes
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.problem.walls.shape import TypedBoundary
from parshift.problem.walls.solid import Solid
from parshift.splines.edges.safety import edge_safeties
from parshift.splines.edges.singular import edges_of
from parshift.splines.form import Form
from parshift.splines.mesh import Cells
from parshift.splines.pencil import REGULARISATION, SplinePencil
from parshift.splines.residuals import squared_indicators
from parshift.splines.survey import unseen_errors
from parshift.splines.wedges import corners_of

# These set the widths of the error bars. scripts/calibrate tests them.
SMOOTH_SAFETY = 5.0
"""The factor on η² in the whole cells of level 0, where its effectivity index is close to 1."""
IRREGULAR_SAFETY = 12.0
"""The factor on η² in cut or refined cells. At a corner the error is up to 6 times η²."""
_LEAST_COVERED_EXPONENT = 0.4
"""Where materials meet and a mode is like r^ν, the error is about η² / ν. Below this ν, the factor
above grows to match."""
_SEAM_SAFETY = 4.0
"""The factor on η² if a solid's diffusion jumps across a periodic face. That face is not traced as
an interface, so the indicator lacks the jump in the flux there."""
_ROUNDING_SAFETY = 3.0
"""On the regularisation's effect, which is itself several times that of rounding in A."""
_ROUNDINGS_PER_DEGREE = 24
"""In the Rayleigh quotient. Equal cells round their splines alike, so these do not cancel."""
_CORE_SAFETY = 30.0
"""The factor on `CORE_ERROR`, which holds for a wavelength of the domain's size."""
_DISPLACEMENT_SAFETY = 4.0
"""Moving the wall changes λ by the relative change of area, if the flux is even along it."""

_ROUNDING = "rounding errors allow no more digits; ask for fewer"
AT_CORNERS = "rounding errors at the corners allow no more digits; ask for fewer"
_DISPLACEMENT = (
    "the boundary could not be traced more exactly; it may be rough, or far from the origin"
)

_MODES_AT_ONCE = 32
_MANY_CELLS = 1500
"""For many modes of the Laplacian, about this many whole cells stand for all. They give the sum to
a few per cent, or to a fifth for a mode that keeps to the wall."""


@frozen
class ErrorEstimate:
    """Of some eigenvalues. The fields up to `local` are for this rank's elements."""

    levels: Integers
    cells: Cells
    cell_shares: Floats
    """Of its cell that each element fills."""
    at_wall: Mask
    """Whether it has a wall or an interface."""
    local: Floats
    """(elements, modes): η² with its safety factor, relative to `scales`."""
    bars: Floats
    floors: Floats
    """The part of each bar that no refinement removes."""
    scales: Floats
    limit: str
    """What that part mostly comes from."""
    wall_share: float
    """Of the worst mode's indicator, in the elements at the boundary."""
    worst_point: list[float]

    @property
    def relative_floor(self) -> float:
        return float(np.max(self.floors / self.scales, initial=0))


def estimate_errors(
    pencil: SplinePencil,
    values: Floats,
    vectors: Floats,
    scales: Floats,
    azimuthal: Integers | None = None,
) -> ErrorEstimate:
    """For M-normalised eigenvectors, which may belong to several M of a solid. Collective."""
    comm, quadrature, own = pencil.comm, pencil.quadrature, pencil.quadrature.own
    mesh, at_wall = quadrature.elements.mesh, quadrature.at_wall[own]
    levels, cells = quadrature.elements.levels[own], quadrature.elements.cells[own]
    if azimuthal is None:
        local = indicators(pencil, values, vectors) / scales
    else:
        local = np.zeros((len(own), len(values)))
        for m in np.unique(azimuthal).tolist():
            at = np.flatnonzero(azimuthal == m)
            local[:, at] = indicators(pencil, values[at], vectors[:, at], m=m) / scales[at]
    smallest = levels == mesh.deepest_level
    parts = [local[rows].sum(axis=0) for rows in (slice(None), at_wall, smallest)]
    sums, at_walls, in_smallest = global_sum(comm, parts)
    share, point = 0.0, [0.0]
    if len(values):
        mode = int(np.argmax(sums))
        worst = np.argsort(local[:, mode])[-1:]
        units = (cells[worst].T + 0.5) * 0.5 ** levels[worst]
        middle = [float(x.sum()) for x in mesh.lattice.points(units[: mesh.dim])]
        _, point = max(comm.allgather((float(local[:, mode].max(initial=0)), middle)))
        share = float(at_walls[mode] / max(sums[mode], 1e-300))
    causes = _floors(pencil, values, vectors)
    floors = np.sum(list(causes.values()), axis=0)
    limit = max(causes, key=lambda cause: causes[cause].sum())
    if (in_smallest * scales).sum() > floors.sum():
        place = ", ".join(f"{x:.6g}" for x in np.round(point, 9) + 0.0)
        limit = (
            f"the modes are so singular at ({place}) that cells there get too small for rounding; "
            "ask for fewer digits"
        )
    bars, floors = sums * scales + floors, in_smallest * scales + floors
    of_elements = levels, cells, quadrature.shares[own], at_wall, local
    return ErrorEstimate(*of_elements, bars, floors, scales, limit, share, point)


def error_bars(pencil: Pencil, values: Floats, vectors: Floats) -> Floats:
    """The bars alone, at less cost, for any number of modes. Collective."""
    assert isinstance(pencil, SplinePencil)
    is_sampled = pencil.form.is_uniform and pencil.dim == 2
    share = min(1.0, _MANY_CELLS / pencil.cell_count) if is_sampled else 1.0
    bars = np.sum(list(_floors(pencil, values, vectors).values()), axis=0)
    for start in range(0, len(values), _MODES_AT_ONCE):
        some = slice(start, start + _MODES_AT_ONCE)
        local = indicators(pencil, values[some], vectors[:, some], share)
        bars[some] += global_sum(pencil.comm, local.sum(axis=0))
    return np.asarray(bars)


def _floors(pencil: SplinePencil, values: Floats, vectors: Floats) -> dict[str, Floats]:
    """The errors that no refinement removes, each under what to say of it. Collective."""
    problem, mesh, shape = pencil.form.problem, pencil.quadrature.elements.mesh, pencil.shape
    bottom, volume = pencil.likely_bottom, pencil.cell_count * mesh.lattice.cell_volume
    added = np.array([REGULARISATION * column_squares(vectors), 0 * values])
    if global_max(pencil.comm, pencil.stabilisation) > 0:
        terms = pencil.stabilisation[:, None] * np.abs(pencil.coefficients(vectors)) ** 2
        added += [part.sum(axis=0) for part in np.split(terms, [len(pencil.space.splines)])]
    rounding, at_corners = _ROUNDING_SAFETY * global_sum(pencil.comm, added)
    roundings = _ROUNDINGS_PER_DEGREE * pencil.quadrature.degree
    rounding += roundings * EPS * (np.abs(values) + abs(bottom))
    if (lines := pencil.form.flux_lines(pencil.quadrature)) and lines.cores.any():
        from parshift.problem.flux_lines import CORE_ERROR

        rounding += _CORE_SAFETY * CORE_ERROR * len(lines.cores) * np.abs(values - bottom)
    displacement = _DISPLACEMENT_SAFETY * np.abs(values - bottom) * _misplaced_share(pencil)
    has_interfaces = isinstance(shape, Solid) or bool((shape.kinds == Kind.INTERFACE).any())
    unseen, cause = unseen_errors(problem, mesh, has_interfaces, volume, values, bottom)
    return {_ROUNDING: rounding, AT_CORNERS: at_corners, _DISPLACEMENT: displacement, cause: unseen}


def _misplaced_share(pencil: SplinePencil) -> float:
    """Of the domain's volume, since its walls are not quite where they should be. Collective."""
    lattice, shape = pencil.quadrature.elements.mesh.lattice, pencil.shape
    # All in cells of level 0.
    if isinstance(shape, Solid):
        walls = shape.measures()[1] * min(lattice.spacing) / lattice.cell_volume
        missed = shape.uncertainty / min(lattice.spacing) * walls / 2
        if isinstance(shape, Polyhedron):  # Its volume is exact, and tests the cutter.
            missed = max(missed, abs(pencil.cell_count - shape.measures()[0] / lattice.cell_volume))
    elif isinstance(shape, Boundary):
        scaled = shape.in_units(lattice.origin, lattice.spacing)
        area, walls = scaled.measures()
        # This also tests the quadrature. That of a solid is tested in the indicator.
        missed = abs(pencil.cell_count - area) + scaled.uncertainty * walls
    else:
        walls, missed = shape.ends.size, 0.0
    # The user's coordinates were rounded when they were read.
    missed += walls * np.max(np.spacing(np.abs(lattice.origin)) / lattice.spacing) / 2
    return float(missed / pencil.cell_count)


def indicators(
    pencil: SplinePencil, values: Floats, vectors: Floats, share: float = 1.0, m: int | None = None
) -> Floats:
    """η² with its safety factor, for each of the rank's elements (rows) and each mode. Collective.

    Only a random `share` of the whole cells of level 0 is taken, each standing for the others.
    """
    quadrature, coefficients = pencil.quadrature, pencil.coefficients(vectors)
    elements, own = quadrature.elements, quadrature.own
    if not len(values):
        return np.zeros((len(own), 0))
    is_plain = (elements.levels == 0) & ~(quadrature.at_wall & (pencil.dim > 1))
    # The error of corner functions lies in the few cells at the rim of their patch.
    is_sampled = is_plain & (quadrature.corners.counts == 0 if quadrature.corners else True)
    is_taken = ~is_sampled | (noise(elements.cells.T, range(1))[0] <= 2 * share - 1)
    form = pencil.form
    form = form if m is None else Form(form.problem, quadrature.degree, form.penalty_factor, m)
    with together(pencil.comm):
        squares = squared_indicators(
            pencil, form, coefficients, values, is_taken & quadrature.is_own
        )
    at_fluxes, at_materials = _least_exponents(pencil)
    irregular = IRREGULAR_SAFETY * max(1.0, _LEAST_COVERED_EXPONENT / min(at_fluxes, at_materials))
    # A flux line lies in plain cells, unless the mesh of a plane is graded towards it.
    is_ungraded = at_fluxes < 1 and (pencil.dim == 3 or not elements.mesh.refined)
    smooth = irregular if is_ungraded else SMOOTH_SAFETY
    factors = np.where(is_plain, smooth / np.where(is_sampled, share, 1), irregular)[own]
    if pencil.dim == 2 and elements.mesh.refined:
        # Near the rim of a refined region the splines are those of the coarser level, so the error
        # oscillates on twice the length that the indicator assumes.
        space = pencil.space
        factors = factors * 4.0 ** (space.unknowns[space.functions[own]] < 0).mean(axis=(1, 2))
    if isinstance(pencil.shape, Solid) and elements.mesh.refined:
        edges = edges_of(pencil.shape, pencil.form.problem, pencil.comm)
        factors = edge_safeties(edges, elements, own, factors, pencil.comm)
    if has_untraced_jump(form.problem):
        factors = factors * _SEAM_SAFETY
    return np.asarray(squares * factors[:, None])


def has_untraced_jump(problem: Problem) -> bool:
    """Whether a solid's diffusion jumps across a periodic face."""
    if problem.domain.dim < 3 or problem.diffusion is None or not problem.walls.wrapped:
        return False
    from parshift.problem.walls.seams import jumps_across

    parts = getattr(problem.diffusion, "entries", [problem.diffusion])
    return any(jumps_across(each, problem.domain, problem.walls.wrapped) for each in parts)


def _least_exponents(pencil: SplinePencil) -> tuple[float, float]:
    """The least ν of a mode's r^ν at flux lines, and that where materials meet. Collective.

    Each is 1 if there is no such place.
    """
    problem, least = pencil.form.problem, 1.0
    if problem.is_complex and problem.may_have_poles and pencil.dim == 3:
        # Only one point of each line is known, and it may lie outside the domain. So a line counts
        # if the largest |A| in the domain is that at a cell's width from it.
        fluxes, lattice = pole_fluxes(problem), pencil.quadrature.elements.mesh.lattice
        nearest = global_max(pencil.comm, pencil.samples.wave_factors[0]) * max(lattice.spacing)
        fractions = np.abs(fluxes - np.rint(fluxes))[(fluxes > 0) & (fluxes < nearest)]
        least = float(np.maximum(fractions, 1e-6).min(initial=1.0))
    elif problem.is_complex and problem.may_have_poles:
        least = on_root(pencil.comm, lambda: float(flux_exponents(problem).min(initial=1.0)))
    return least, 1.0 if problem.diffusion is None else _least_at_materials(pencil)


def _least_at_materials(pencil: SplinePencil) -> float:
    shape, problem = pencil.shape, pencil.form.problem
    if isinstance(shape, TypedBoundary):
        corners = corners_of(shape, problem)
        return float(corners.exponents[corners.is_material].min(initial=1.0))
    if not (isinstance(shape, Solid) and shape.may_have_material_edges):
        return 1.0
    edges = edges_of(shape, problem, pencil.comm)
    if edges.is_material.any():
        return float(edges.exponents[edges.is_material].min(initial=1.0))
    # The search may have missed a small edge, which then counts as the worst: a chessboard's.
    diffusion = pencil.samples.coefficients[2]
    contrast = global_max(pencil.comm, diffusion) / global_min(pencil.comm, diffusion)
    return float(4 / np.pi * np.arctan(contrast**-0.5))
