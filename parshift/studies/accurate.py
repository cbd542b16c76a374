"""The continuous problem's eigenvalues, for `solve --accuracy` and `refine`: which strategies each
tries, and the result that it makes of the loop's solution.

Everything here is collective, and importing it needs PETSc. The strategies are imported on use,
since most runs need only one.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from parshift.eigen.find import require_inertia
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.geometry.domain import Domain
from parshift.geometry.grids import grid_for_spacing, lattice_for, longest_side
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.level_sets import FEW_PLANES, returns_booleans
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Surface
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.runtime import run_record
from parshift.parallel import on_root
from parshift.problem.selection import Indices, Nearest, tied_with_nearest
from parshift.results.refinement import Refinement
from parshift.results.spaces import StoredSpace
from parshift.results.spectrum import EXTRAPOLATION, Spectrum
from parshift.storage.fields import ChainedFields, Fields
from parshift.storage.modes import result_fields, stored_vectors
from parshift.studies.loop import Solution, Start, Study, first_to_succeed
from parshift.studies.request import FEW_PAIRS, SpectrumRequest, needs_splines
from parshift.studies.spectra import spectrum_of

if TYPE_CHECKING:
    from parshift.studies.extrapolation.plan import Plan
    from parshift.studies.kept_splines import KeptSplines, SplineStart

_STORED_NODES_PER_WAVELENGTH = 8
_STORED_CELLS = {1: (1024, 1 << 20), 2: (128, 2048), 3: (32, 128)}
"""The fewest and the most, along the longest side of the grid on which the modes are stored."""


def _splines(
    request: SpectrumRequest,
    lattices: Sequence[Lattice],
    checkpoint: Checkpoint | None,
    comm: MPI.Comm,
    nearby: "SplineStart | None" = None,
) -> Start:
    def start() -> Study:
        from parshift.studies.adaptive import AdaptiveSplines
        from parshift.studies.spline_solves import UniformSplines

        if lattices:
            return Study(UniformSplines(request, lattices, comm), request.selection)
        strategy = AdaptiveSplines(request, comm, nearby)
        if strategy.forecast.pairs > FEW_PAIRS and request.problem.revolve != "all":
            from parshift.studies.long_spectra import LongStudy

            return LongStudy(strategy, request, checkpoint)
        if checkpoint:
            from parshift.studies.resumable import ResumableStudy

            return ResumableStudy(strategy, request, checkpoint)
        return Study(strategy, request.selection)

    return start


def _grids(
    request: SpectrumRequest,
    plan: "Plan",
    lattices: Sequence[Lattice],
    checkpoint: Checkpoint | None,
    comm: MPI.Comm,
) -> Start:
    def start() -> Study:
        from parshift.studies.grids import ExtrapolatedGrids

        return Study(
            ExtrapolatedGrids(request, plan, lattices, checkpoint, comm), request.selection
        )

    return start


def _is_stepped(domain: Domain) -> bool:
    """Whether it is a mask of many voxels, or a function that returns booleans."""
    if isinstance(domain, Raster):
        return domain.blocks() is None
    return isinstance(domain, Implicit) and domain.text is None and returns_booleans(domain)


def _solid_starts(
    request: SpectrumRequest, splines: Start, comm: MPI.Comm
) -> tuple[list[Start], Start]:
    """The studies to try, in their order, and the one of splines among them.

    Differences come first on a staircase, whose every step is a re-entrant edge, and on a Boolean
    function. So they do if a solid's re-entrant edges follow the axes: their error is then a series
    in h, while each level of grading doubles the cost of splines. They come second where a Python
    function may hide edges and jumps from splines, or a surface may have too many edges.
    """
    from parshift.studies.adaptive import AdaptiveSplines
    from parshift.studies.extrapolation.plan import plan_for

    problem, selection, domain = request.problem, request.selection, request.problem.domain
    plan = cache(lambda: plan_for(problem, partial(on_root, comm)))

    def grids() -> Study:
        return _grids(request, plan(), [], None, comm)()

    if on_root(comm, lambda: _is_stepped(domain)):
        return [grids, splines], splines
    try:
        study = splines()
    except ConvergenceError:
        return [grids, splines], splines

    def begun() -> Study:
        return study

    def last_resort() -> Study:
        if study.best:
            raise ConvergenceError("splines can follow this solid, so differences are not tried")
        return grids()

    assert isinstance(study.strategy, AdaptiveSplines)
    are_few = isinstance(selection, Indices) and selection.last <= FEW_PAIRS
    # The plan of the grids takes seconds on a curved solid, so the edges are asked first.
    may_align = study.strategy.forecast.edges.are_reentrant_along_axes or isinstance(domain, Raster)
    is_aligned = may_align and plan().has_aligned_grids
    if is_aligned and are_few and not problem.poles.order.size:
        return [grids, begun], begun
    given = [*problem.coefficients, problem.walls.neumann, problem.walls.robin]
    is_opaque = isinstance(domain, Implicit) and domain.text is None
    is_opaque |= any(callable(each) and not isinstance(each, Expression) for each in given)
    is_rough = isinstance(domain, Surface) and len(domain.faces) > FEW_PLANES
    return [begun, grids if is_aligned or is_opaque or is_rough else last_resort], begun


def compute_accurate_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """By splines. In some solids, extrapolated differences may serve instead."""
    started = time.perf_counter()
    if request.check:
        from parshift.verify.cross_check import require_slepc

        require_slepc(comm)
    if request.certify:
        require_inertia()
    with _accurate_study(request, checkpoint, comm) as (study, best):
        found, rows = best.estimates, best.choice.rows
        pairs = replace(
            best.pairs,
            values=found.values[rows],
            errors=found.bars[rows],
            indices=best.pairs.indices[rows],
            multiplicities=best.choice.multiplicities,
            residuals=best.pairs.residuals[found.columns[rows]],
            scales=found.scales[rows],
            vectors=None,
            azimuthal=None if best.pairs.azimuthal is None else best.pairs.azimuthal[rows],
        )
        warnings = _warnings(best)
        if study.strategy.extrapolates:
            pairs = replace(pairs, solver=EXTRAPOLATION, certified=False)
        fields = _fields(request, study, best)
        spectrum = spectrum_of(
            request, best.disc, pairs, fields, warnings, checkpoint, started, study.failure
        )
        return replace(spectrum, _kept=_kept(request, study, best))


@contextmanager
def _accurate_study(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Iterator[tuple[Study, Solution]]:
    """A run with a checkpoint takes no start, since a resumed one must meet the same spaces."""
    problem, nearby = request.problem, None
    if request.start and not checkpoint:
        from parshift.studies.inherited import inherited_study
        from parshift.studies.kept_splines import SplineStart

        nearby = SplineStart.of(request, comm)
        if nearby and (study := inherited_study(request, nearby, comm)):
            with study:
                assert study.best is not None
                yield study, study.best
            return
    starts = [splines := _splines(request, [], checkpoint, comm, nearby)]
    # Only splines serve these, and differences can lose a small inclusion without a sign.
    demands = (request.order, request.check, request.certify, request.tol, request.lattice)
    if problem.domain.dim == 3 and not (
        any(demands) or problem.has_interfaces or problem.has_field_or_tensor
    ):
        starts, splines = _solid_starts(request, splines, comm)
    with first_to_succeed(starts, splines) as found:
        yield found


def _kept(request: SpectrumRequest, study: Study, best: Solution) -> "KeptSplines | None":
    """The record for a later `start`. It includes the guard pairs, which that solve also needs."""
    strategy, disc, pairs = study.strategy, best.disc, best.pairs
    if strategy.extrapolates or pairs.vectors is None or not study.is_accurate:
        return None
    from parshift.studies.kept_splines import KeptSplines
    from parshift.studies.spline_solves import SplineStrategy

    if not KeptSplines.is_small_enough(request, disc, len(pairs.values)):
        return None
    assert isinstance(strategy, SplineStrategy)
    vectors = pairs.vectors * disc.storage_scale
    return KeptSplines.of(request, disc, pairs.values, vectors, strategy.design(disc, pairs))


def compute_refinement(
    request: SpectrumRequest,
    lattices: Sequence[Lattice],
    checkpoint: Checkpoint | None,
    comm: MPI.Comm,
) -> Refinement:
    """On the lattices, coarsest first, or else to the request's accuracy.

    Unless an order is given, splines take over where extrapolated differences would give up.
    """
    from parshift.studies.extrapolation.plan import plan_for

    started, selection = time.perf_counter(), request.selection
    starts = [splines := _splines(request, lattices, None, comm)]
    if not needs_splines(request.problem, extrapolates=True):
        plan = plan_for(request.problem, partial(on_root, comm))
        grids = _grids(request, plan, lattices, checkpoint, comm)
        if request.order or lattices:
            starts = [splines if (request.order or 2) > 2 else grids]
        else:
            starts = [splines, grids] if plan.obstacle else [grids, splines]
    with first_to_succeed(starts, splines) as (study, best):
        found, rows, warnings = best.estimates, best.choice.rows, _warnings(best)
        if isinstance(selection, Nearest) and (request.accuracy or study.strategy.extrapolates):
            warnings += _tie_warnings(best, selection.shift)
        options = {
            "accuracy": request.accuracy,
            "effort": request.effort if request.effort != 1 else None,
            "grid_chosen": not lattices,
            "request": checkpoint.request if checkpoint else None,
        }
        fields = _fields(request, study, best)
        return Refinement(
            eigenvalues=found.values[rows],
            errors=found.bars[rows],
            orders=found.orders[rows],
            indices=np.asarray(best.pairs.indices[rows], dtype=np.int64),
            unknowns=best.disc.pencil.size,
            **run_record(comm, started, options),
            warnings=warnings,
            _grids=np.array([lattice.shape for lattice in found.lattices]),
            _spacings=np.array([lattice.spacing for lattice in found.lattices]),
            _sequences=found.sequences[:, rows],
            _residuals=best.pairs.residuals[found.columns[rows]],
            _failure=study.failure,
            _problem=request.problem,
            _lattice=best.disc.lattice,
            _space=StoredSpace(best.disc.record()),
            _fields=fields,
        )


def _fields(request: SpectrumRequest, study: Study, best: Solution) -> dict[str, Fields]:
    """The selected modes. Those of adaptive splines are stored at the nodes of another grid."""
    disc, vectors, rows = best.disc, best.pairs.vectors, best.choice.rows
    if request.accuracy and not study.strategy.extrapolates:
        disc.take_nodes_of(request.lattice or _storage_lattice(best))
    if not request.eigenfunctions:
        return {}
    if vectors is not None:
        return result_fields(disc, stored_vectors(disc, vectors[:, best.estimates.columns[rows]]))
    assert best.stored is not None
    return result_fields(disc, ChainedFields([best.stored], range(best.stored.count)[rows]))


def _storage_lattice(best: Solution) -> Lattice:
    problem, wave = best.disc.problem, best.disc.pencil.weyl_law.wave_number(best.pairs.values[-1])
    domain, longest = problem.domain, longest_side(problem.domain)
    cells = _STORED_NODES_PER_WAVELENGTH * longest * wave / (2 * math.pi)
    grid = grid_for_spacing(domain, longest / float(np.clip(cells, *_STORED_CELLS[domain.dim])))
    if (least := problem.measure.least_spacing) * (grid - 1) > longest:
        grid = int(longest / least) + 1
    return lattice_for(domain, grid=grid)


def _warnings(best: Solution) -> list[str]:
    """The strategy's, and one for each cause of doubt, which names the eigenvalues concerned."""
    rows, by_cause = best.choice.rows, dict[str, list[str]]()
    for index, cause in zip(best.pairs.indices[rows], best.estimates.doubts[rows], strict=True):
        if cause:
            by_cause.setdefault(cause, []).append(str(index))
    doubts = (
        f"no reliable error bar for eigenvalue {', '.join(indices)}: {cause}"
        for cause, indices in by_cause.items()
    )
    return [*best.estimates.warnings, *doubts]


def _tie_warnings(best: Solution, shift: float) -> list[str]:
    values, chosen = best.estimates.values, best.choice.rows.start
    rival = tied_with_nearest(values, np.nan_to_num(best.estimates.bars, posinf=0), shift)
    if rival is None:
        return []
    return [
        f"within their errors, the eigenvalues {values[chosen]:.9g} and {values[rival]:.9g} are "
        f"equally near the shift {shift:.9g}; the lower is reported"
    ]
