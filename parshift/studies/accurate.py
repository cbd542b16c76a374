"""`solve --accuracy`: the selected eigenpairs of the continuous problem, each with an error bar.

A few pairs are solved for at every step of the adaptive refinement. Of many, only those at the two
ends are, and the rest are solved for once, on the final space. Guard pairs beyond both ends show
that the selection is complete. Importing this module needs PETSc.
"""

import json
import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.eigen.find import find_eigenpairs, require_inertia
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError
from parshift.geometry.grids import grid_for_spacing, lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.slice_checkpoint import SliceCheckpoint
from parshift.jobs.slice_schedule import SharedSlices
from parshift.linalg.weyl import WeylLaw
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.results.spectrum import Spectrum
from parshift.splines.design import SplineDesign
from parshift.splines.indicator import error_bars
from parshift.splines.scheme import Splines
from parshift.storage.fields import Fields, SelectedFields
from parshift.storage.modes import result_fields, stored_vectors
from parshift.studies.adaptive import AdaptiveSplines
from parshift.studies.bars import Stage, ranked_bars, select
from parshift.studies.request import SpectrumRequest
from parshift.studies.spectra import spectrum_of
from parshift.verify.cross_check import require_slepc

_GUARDS = 3
"""Pairs beyond each end at first. Affects only speed: more are added if a cluster needs them."""
_MOST_GUARDS = 5000
_FEW_PAIRS = 60
"""Up to this many pairs all steer the refinement."""
_SAMPLE_PAIRS = 8
"""Of a longer selection, this many pairs at each end steer it."""
_MOST_ROUNDS = 3
"""Solves for all of many pairs, before the accuracy counts as out of reach."""
_STORED_NODES_PER_WAVELENGTH = 8
_LEAST_STORED_CELLS, _MOST_STORED_CELLS = {1: 1024, 2: 128, 3: 32}, {1: 1 << 20, 2: 2048, 3: 128}
"""Along the longest side of the grid on which eigenfunctions are stored, unless one is given."""


class Solution(NamedTuple):
    """The selected pairs. Their multiplicities are those that their error bars suggest."""

    pairs: Eigenpairs
    disc: Splines
    fields: dict[str, Fields]
    stages: list[Stage]
    failure: str | None


def compute_accurate_spectrum(
    request: SpectrumRequest, checkpoint: Checkpoint | None, comm: MPI.Comm
) -> Spectrum:
    """Collective."""
    started = time.perf_counter()
    if request.check:
        require_slepc(comm)
    if request.certify:
        require_inertia()
    with adaptive_splines(request, comm) as adaptive:
        pairs, disc, fields, _, failure = solve_accurately(adaptive, request, checkpoint)
        warnings = [*disc.shape_warnings(), *pairs.warnings]
        if request.solver == "multigrid":
            warnings.append("the direct solver was used instead of multigrid, which splines lack")
        return spectrum_of(request, disc, pairs, fields, warnings, checkpoint, started, failure)


def adaptive_splines(request: SpectrumRequest, comm: MPI.Comm) -> AdaptiveSplines:
    assert request.accuracy is not None
    degree = None if request.order is None else request.order // 2
    return AdaptiveSplines(request.problem, request.selection, request.accuracy, degree, comm)


def solve_accurately(
    adaptive: AdaptiveSplines, request: SpectrumRequest, checkpoint: Checkpoint | None
) -> Solution:
    """Collective. The discretisation stays open as long as `adaptive` does."""
    assert request.accuracy is not None
    selection, guards, rounds = request.selection, _GUARDS, 0
    low, high = adaptive.law.span(selection)
    are_few = adaptive.law.count(high) - adaptive.law.count(low) <= _FEW_PAIRS
    samples = [] if are_few else _ends(selection, low, high)
    stored: Fields | None = None
    while True:
        padded = _padded(selection, adaptive.law, guards)
        if are_few:
            adaptive.converge([padded], selection, request.tol)
            (pairs,) = adaptive.pairs
        else:
            _settle_design(adaptive, samples, request, checkpoint, key=(rounds, guards))
            pairs, stored = _solve_all(adaptive.disc, padded, request, checkpoint)
        assert pairs.errors is not None
        bars = ranked_bars(pairs.values, adaptive.inflation * pairs.errors)
        chosen = select(selection, pairs.indices, pairs.values, bars)
        if chosen is None and adaptive.failure and guards > _GUARDS:
            # Bars this wide may all overlap. The values as they stand then decide.
            chosen = select(selection, pairs.indices, pairs.values, 0 * bars)
        if chosen is None:
            guards *= 4
            if guards > _MOST_GUARDS:
                raise ConvergenceError(
                    "the error bars are too wide to tell which pairs are selected; ask for more "
                    "digits, or select by --index"
                )
            continue
        rows, multiplicities = chosen
        relative = (bars / pairs.scales)[rows]
        if (relative <= request.accuracy).all():
            failure = None
            break
        worst, rounds = int(np.argmax(relative)), rounds + 1
        if are_few or adaptive.failure or rounds == _MOST_ROUNDS:
            index, cause = pairs.indices[rows][worst], adaptive.failure
            failure = (
                f"accuracy {request.accuracy:g} not reached (eigenvalue {index} is known to "
                f"{relative[worst]:.1e}): {cause or adaptive.unresolved_feature()}"
            )
            break
        samples = [*samples, Nearest(float(pairs.values[rows][worst]), _SAMPLE_PAIRS)]
        adaptive.tighten(2 * float(relative[worst]) / request.accuracy)

    disc, fields = adaptive.disc, {}
    disc.take_nodes_of(request.lattice or _storage_lattice(adaptive, float(pairs.values[-1])))
    if request.eigenfunctions:
        if pairs.vectors is not None:
            stored = stored_vectors(disc, pairs.vectors[:, rows])
        elif stored is not None:
            stored = SelectedFields(stored, range(stored.count)[rows])
        fields = result_fields(disc, stored) if stored else {}
    names = ("values", "indices", "residuals", "scales")
    selected = {name: getattr(pairs, name)[rows] for name in names}
    pairs = replace(
        pairs, **selected, errors=bars[rows], multiplicities=multiplicities, vectors=None
    )
    return Solution(pairs, disc, fields, adaptive.stages, failure)


def _padded(selection: Selection, law: WeylLaw, guards: int) -> Selection:
    if isinstance(selection, Indices):
        return Indices(max(1, selection.first - guards), selection.last + guards)
    if isinstance(selection, Nearest):
        return Nearest(selection.shift, selection.count + 2 * guards)
    high = max(selection.high, law.value(1))
    margin = law.reach(high, guards + 1)
    return Between(min(selection.low, high) - margin, high + margin)


def _ends(selection: Selection, low: float, high: float) -> list[Selection]:
    """Corners matter most to the lowest pairs, and the spacing to the highest."""
    from_bottom = isinstance(selection, Indices) and selection.first == 1
    lowest = Indices(1, _SAMPLE_PAIRS) if from_bottom else Nearest(low, _SAMPLE_PAIRS)
    return [lowest, Nearest(high, _SAMPLE_PAIRS)]


def _settle_design(
    adaptive: AdaptiveSplines,
    samples: list[Selection],
    request: SpectrumRequest,
    checkpoint: Checkpoint | None,
    key: tuple[int, int],
) -> None:
    """Refine for the samples, or take the space on which an earlier run kept its slices.

    On another number of ranks, rounding could make a fresh refinement mark other cells.
    """
    if checkpoint is None:
        adaptive.converge(samples, None, request.tol)
        return
    checkpoint.enter_grid(Lattice(key, (), ()), None)
    if (note := checkpoint.note) is None:
        adaptive.converge(samples, None, request.tol)
        record = adaptive.disc.design.record()
        space = {name: record[name] for name in ("degree", "penalty", "grid", "refined")}
        state = {"space": space, "inflation": adaptive.inflation, "failure": adaptive.failure}
        checkpoint.remember(json.loads(json.dumps(state, default=np.ndarray.tolist)))
    else:
        adaptive.adopt(SplineDesign.from_record(note["space"], request.problem, adaptive.shape))
        adaptive.inflation, adaptive.failure = note["inflation"], note["failure"]


def _solve_all(
    disc: Splines, selection: Selection, request: SpectrumRequest, checkpoint: Checkpoint | None
) -> tuple[Eigenpairs, Fields | None]:
    """The pairs, and their vectors if those are in the checkpoint."""
    slices = SliceCheckpoint(checkpoint, disc) if checkpoint else None
    pairs = find_eigenpairs(
        disc.pencil,
        selection,
        "direct",
        request.tol,
        request.certify,
        request.eigenfunctions,
        schedule=SharedSlices(disc, request.groups, slices),
        estimator=error_bars,
    )
    return pairs, slices.vectors if slices else None


def _storage_lattice(adaptive: AdaptiveSplines, highest: float) -> Lattice:
    domain = adaptive.disc.problem.domain
    longest = longest_side(domain)
    waves = longest * adaptive.law.wave_number(highest) / (2 * math.pi)
    limits = _LEAST_STORED_CELLS[domain.dim], _MOST_STORED_CELLS[domain.dim]
    cells = float(np.clip(_STORED_NODES_PER_WAVELENGTH * waves, *limits))
    if isinstance(domain, Radial) and cells > domain.most_cells:
        return lattice_for(domain, grid=int(domain.most_cells) + 1)
    return lattice_for(domain, grid=grid_for_spacing(domain, longest / cells))
