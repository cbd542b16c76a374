"""The numerical work of `decompose`. Importing this module needs PETSc."""

import math
import time
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.tolerances import Tolerances
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.runtime import run_record
from parshift.paper.decomposition.eigenspaces import Eigenspaces, Term
from parshift.paper.decomposition.expansion import expand
from parshift.paper.projection import class_warnings, nothing_message, represent
from parshift.parallel import global_max
from parshift.problem.problem import Coefficient
from parshift.problem.selection import Below, Capture, Indices, Nearest
from parshift.results.base import counted
from parshift.results.decomposition import Decomposition
from parshift.storage.fields import Fields
from parshift.storage.layout import Tree
from parshift.storage.modes import node_fields, relative_grid_error
from parshift.storage.samples import Samples
from parshift.studies.choice import choose_lattice, discretize, on_a_resolving_grid
from parshift.studies.request import DecompositionRequest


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
        expansion = expand(spaces, request.extent, request.projections)
        terms = expansion.terms
        warnings = [
            *disc.shape_warnings(),
            *class_warnings(disc, "function", rule),
            *spaces.warnings,
            *_uncertain_term_warnings(terms),
        ]
        if terms:
            warnings += disc.resolution_warnings(terms[-1].eigenvalue)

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
            _splines=disc.record(),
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
    pencil = disc.pencil
    values = represent(disc, "function", rule)
    peak = global_max(disc.comm, np.abs(values))
    if peak == 0:
        raise InputError(f"the function {nothing_message(disc.problem)}, so it has no terms")
    column = values[:, None] / peak  # Squares of the values themselves could overflow.
    length = math.sqrt(pencil.gram(column, column)[0, 0])
    if not 1e-300 < peak * length * math.sqrt(disc.norm_volume) < math.inf:
        raise InputError(
            f"the function's norm is out of range, with values of {peak:.3g}; scale it"
        )
    return column[:, 0] / length, peak * length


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
