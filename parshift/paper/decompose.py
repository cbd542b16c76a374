"""The numerical work of `decompose`: which terms of the expansion u = Σ P_k u to take.

This gives the result of Algorithm 2 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput.
219 (2012) 360-375, with the projections taken from computed eigenpairs: in an iteration started
from u, as the paper has it, rounding brings in modes that u lacks.

All of it is collective, and importing this module needs PETSc.
"""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, symmetric_eigenpairs
from parshift.discretization.scheme import Discretization
from parshift.eigen.tolerances import VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.runtime import run_record
from parshift.linalg.pencil import Pencil
from parshift.memory import require_memory
from parshift.paper.eigenspaces import TERM_ROUNDING, TERM_TOLERANCE, Eigenspaces, Term
from parshift.paper.projection import class_warnings, inner, l2_norm, represent_scaled
from parshift.parallel import on_root
from parshift.problem.problem import Coefficient
from parshift.problem.selection import Below, Capture, Indices, Nearest, nearest
from parshift.results.base import counted
from parshift.results.decomposition import Decomposition
from parshift.results.spaces import StoredSpace
from parshift.storage.fields import Fields
from parshift.storage.layout import Tree
from parshift.storage.modes import node_fields, relative_grid_error
from parshift.storage.samples import Samples
from parshift.studies.choice import choose_lattice, discretize, on_a_resolving_grid
from parshift.studies.request import DecompositionRequest

_MOST_PAIRS = 5000
"""A search with no stated end fails after about this many pairs, rather than run for hours."""
_LANCZOS_STEPS = 300
"""Affects only speed: more give a sharper bound, and so refuse more hopeless requests at once."""
_SHORT_SEARCH = 48
"""Affects only speed: after this many absent modes near a shift, as many of the lowest modes
are tried."""
_TERMS_PER_MEMORY_CHECK = 32


def compute_decomposition(request: DecompositionRequest, comm: MPI.Comm) -> Decomposition:
    """Collective."""
    started = time.perf_counter()
    first = request.lattice or _choose_lattice(request, comm)
    compute = partial(_decompose_on, request, started, comm)
    return on_a_resolving_grid(first, request.lattice is None, request.problem, compute)


def _decompose_on(
    request: DecompositionRequest, started: float, comm: MPI.Comm, lattice: Lattice
) -> tuple[Decomposition, int | None]:
    with discretize(request.problem, lattice, request.order, comm) as disc:
        function = request.function
        rule = function.on(lattice) if isinstance(function, Samples) else function
        unit, size = _normalised(disc, rule)
        spaces = Eigenspaces(disc.pencil, unit, request.solver)
        expansion, extent = Expansion(spaces, request.projections), request.extent
        if isinstance(extent, Below):
            _take_below(expansion, extent.value)
        elif isinstance(extent, Capture):
            _take_share(expansion, extent.share)
        else:
            _take_nearest(expansion, extent.values)
        terms = expansion.terms
        warnings = [
            *disc.shape_warnings(),
            *class_warnings(disc, "function", rule),
            *spaces.warnings,
            *_uncertain_term_warnings(terms),
        ]
        if terms:
            warnings += disc.dip_warnings() + disc.resolution_warnings(terms[-1].eigenvalue)

        def as_fields(functions: list[Floats]) -> Fields:
            columns = np.array(functions).reshape(len(functions), len(unit)).T
            columns *= size
            return node_fields(disc, disc.pencil.node_values(columns))

        fields = {"remainder": as_fields([expansion.remainder])}
        if request.projections:
            fields["projections"] = as_fields([term.projection for term in terms])
        norm = size * math.sqrt(disc.norm_volume)
        result = Decomposition(
            eigenvalues=np.array([term.eigenvalue for term in terms], dtype=np.float64),
            multiplicities=np.array([term.multiplicity for term in terms], dtype=np.int64),
            coefficients=norm * np.array([term.coefficient for term in terms], dtype=np.float64),
            norm=norm,
            unknowns=disc.pencil.size,
            **run_record(comm, started, _options(request)),
            warnings=warnings,
            _function=_description(request.function),
            _problem=request.problem,
            _lattice=lattice,
            _space=StoredSpace(disc.record()),
            _fields=fields,
            _grid_error=_grid_error(disc, expansion.highest) if expansion.highest else None,
        )
        # With `capture`, a finer grid may take ever higher terms, so only the lowest is followed.
        return result, disc.finer_grid(terms[0].eigenvalue) if terms else None


def _grid_error(disc: Discretization, term: Term) -> float | None:
    value = np.array([term.eigenvalue])
    errors = disc.error_estimator(disc.pencil, value, term.projection[:, None] / term.coefficient)
    return relative_grid_error(disc, errors, Tolerances(disc.pencil, None).scales(value))


def _choose_lattice(request: DecompositionRequest, comm: MPI.Comm) -> Lattice:
    extent = request.extent
    if isinstance(extent, Capture):
        return choose_lattice(request.problem, Indices(1, 1), request.order, comm)
    top = extent.value if isinstance(extent, Below) else max(extent.values)
    return choose_lattice(request.problem, Nearest(top), request.order, comm)


def _normalised(disc: Discretization, rule: Coefficient) -> tuple[Floats, float]:
    """The function at this rank's unknowns, divided by its norm in M, and that norm."""
    values, peak = represent_scaled(disc, "function", rule, ", so it has no terms")
    length = l2_norm(disc.pencil, values)
    if not 1e-300 < peak * length * math.sqrt(disc.norm_volume) < math.inf:
        raise InputError(
            f"the function's norm is out of range, with values of {peak:.3g}; scale it"
        )
    return values / length, peak * length


def _uncertain_term_warnings(terms: list[Term]) -> list[str]:
    uncertain = [term for term in terms if term.coefficient <= term.error]
    if not uncertain:
        return []
    return [
        f"{counted(len(uncertain), 'term')}, first at eigenvalue {uncertain[0].eigenvalue:.12g}, "
        "may belong to a neighbouring eigenspace that is too close to be told apart"
    ]


def _description(function: Coefficient | Samples) -> str:
    if isinstance(function, Samples):
        return f"from {function.description}"
    return str(getattr(function, "text", "from Python"))


def _options(request: DecompositionRequest) -> Tree:
    extent = request.extent
    options: Tree = {"grid_chosen": request.lattice is None, "solver": request.solver}
    if isinstance(extent, Below):
        return options | {"below": extent.value}
    if isinstance(extent, Capture):
        return options | {"capture": extent.share}
    return options | {"shifts": np.array(extent.values)}


class Expansion:
    """The terms taken so far, in ascending order, from a function of norm 1, and what is left."""

    def __init__(self, spaces: Eigenspaces, keep_projections: bool) -> None:
        self.spaces, self.keep_projections = spaces, keep_projections
        self.terms: list[Term] = []
        self.highest: Term | None = None
        """It keeps its projection in any case."""
        self.remainder = spaces.function.copy()
        self.remainder_norm = 1.0

    def add(self, term: Term) -> None:
        pencil = self.spaces.pencil
        if self.highest is None or term.eigenvalue > self.highest.eigenvalue:
            self.highest = term
        self.remainder -= term.projection
        self.remainder_norm = l2_norm(pencil, self.remainder)
        self.terms.append(term if self.keep_projections else replace(term, projection=np.empty(0)))
        if self.keep_projections and len(self.terms) % _TERMS_PER_MEMORY_CHECK == 0:
            # For their copy in the result, and two copies of those before the next check.
            needed = 8 * pencil.size * (len(self.terms) + 2 * _TERMS_PER_MEMORY_CHECK)
            require_memory(pencil.comm, needed, f"keeping over {len(self.terms)} projections")

    def take(self, terms: Iterable[Term]) -> bool:
        """Add those that are present; True as soon as only their error is left."""
        for term in terms:
            if term.present:
                self.add(term)
                if self.remainder_norm <= TERM_TOLERANCE:
                    return True
        return False


def _take_below(expansion: Expansion, limit: float) -> None:
    spaces = expansion.spaces
    limit += VALUE_ERROR * spaces.tolerances.scale(limit)
    terms = spaces.walk(0, expected=spaces.pencil.weyl_law.count(limit))
    expansion.take(takewhile(lambda term: term.eigenvalue <= limit, terms))


def _take_share(expansion: Expansion, share: float) -> None:
    spaces, pencil = expansion.spaces, expansion.spaces.pencil
    allowed = 1 - share + TERM_ROUNDING  # So that a share of 1 can be reached.
    advice = "ask for a smaller share, use a coarser grid, or name the last eigenvalue with below"
    if pencil.size > _MOST_PAIRS:
        highest = pencil.weyl_law.eigenvalue(_MOST_PAIRS)
        beyond = _least_share_above(pencil, spaces.function, highest)
        if beyond > allowed:
            raise ConvergenceError(
                f"capturing {share:.12g} takes more than about {_MOST_PAIRS:,} of this grid's "
                f"{pencil.size:,} eigenpairs: at least {beyond:.2g} of the squared norm lies above "
                f"eigenvalue {highest:.4g}; {advice}"
            )
    for term in spaces.walk(0):
        if term.present:
            expansion.add(term)
            if expansion.remainder_norm**2 <= allowed:
                return
        if term.below > 2 * _MOST_PAIRS:
            break
    raise ConvergenceError(
        f"the eigenspaces up to {term.eigenvalue:.6g} capture only "
        f"{1 - expansion.remainder_norm**2:.12g}, not {share:.12g}; {advice}"
    )


def _take_nearest(expansion: Expansion, shifts: Sequence[float]) -> None:
    # Ascending shifts reach ascending eigenspaces, so a repeat can only be of the last one.
    for shift in sorted(set(shifts)):
        term = _nearest_present(expansion.spaces, shift)
        last = expansion.terms[-1] if expansion.terms else None
        if last is None or term.below >= last.below + last.multiplicity:
            expansion.add(term)


def _nearest_present(spaces: Eigenspaces, shift: float) -> Term:
    """The limit of inverse iteration from the function, in exact arithmetic."""
    shift = min(max(shift, spaces.pencil.lower_bound), spaces.pencil.upper_bound)
    searched = 0
    for term in _outwards(spaces, shift):
        if term.present:
            return term
        if searched < _SHORT_SEARCH <= searched + term.multiplicity:
            # A function of a few low modes would otherwise be searched for all the way down.
            low = Expansion(spaces, keep_projections=True)
            if low.take(takewhile(lambda term: term.below < _SHORT_SEARCH, spaces.walk(0))):
                return _nearest_of(spaces, low.terms, shift)
        searched += term.multiplicity
        if searched > _MOST_PAIRS:
            break
    raise ConvergenceError(
        f"the function has no part in the {searched:,} eigenfunctions nearest shift {shift:.6g}"
    )


def _outwards(spaces: Eigenspaces, shift: float) -> Iterator[Term]:
    """Every eigenspace, by its distance from the shift. None is computed before it is needed."""
    position = spaces.count_below_nearest(shift)
    downwards, upwards = spaces.walk(position, upwards=False), spaces.walk(position)
    yield next(upwards)
    lower, upper = next(downwards, None), next(upwards, None)
    while candidates := [term for term in (lower, upper) if term]:
        yield (term := _nearest_of(spaces, candidates, shift))
        if term is lower:
            lower = next(downwards, None)
        else:
            upper = next(upwards, None)


def _nearest_of(spaces: Eigenspaces, ascending: list[Term], shift: float) -> Term:
    values = np.array([term.eigenvalue for term in ascending])
    return ascending[nearest(values, VALUE_ERROR * spaces.tolerances.scales(values), shift)[0]]


def _least_share_above(pencil: Pencil, function: Floats, value: float) -> float:
    """A lower bound on the sum of the squared coefficients above `value`, with no eigenpair.

    Lanczos steps from the function give a Gauss rule for its spectral measure, whose weights bound
    the measure by the Chebyshev-Markov-Stieltjes inequalities (Szegő, Orthogonal Polynomials).
    """
    if not pencil.has_diagonal_mass:  # The steps need M⁻¹, and the bound only saves time.
        return 0.0
    diagonal: list[float] = []
    off_diagonal = [0.0]
    previous, current = np.zeros_like(function), function
    for _ in range(min(_LANCZOS_STEPS, pencil.size)):
        following = pencil.apply(current[:, None])[:, 0] / pencil.mass_diagonal
        following -= off_diagonal[-1] * previous
        diagonal.append(inner(pencil, current, following))
        following -= diagonal[-1] * current
        off_diagonal.append(math.sqrt(inner(pencil, following, following)))
        if not off_diagonal[-1] > pencil.rounding:
            break
        previous, current = current, following / off_diagonal[-1]

    def bound() -> float:
        nodes, vectors = symmetric_eigenpairs(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
        # The first node above the value may stand for eigenvalues below it.
        return float(np.sum(vectors[0, nodes > value][1:] ** 2))

    return on_root(pencil.comm, bound)
