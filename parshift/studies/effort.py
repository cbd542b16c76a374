"""The work and the memory that adaptive splines may spend, and the steps in which they spend it.

Work is in the units of `splines/cost.py`. What is allowed grows with the ranks, but the steps do
not depend on it until it binds, so any number of ranks solves on the same spaces.
"""

import math
import sys

from mpi4py import MPI

from parshift.errors import TooIntricate
from parshift.geometry.grids import longest_side
from parshift.memory import available_bytes, require_memory
from parshift.parallel import on_root
from parshift.problem.walls.shape import TypedBoundary
from parshift.splines.cost import (
    COMPLEX_BYTES,
    SOLID_BYTES_PER_WORK,
    expected_bytes,
    expected_unknowns,
    slicing_bytes,
    work,
)
from parshift.splines.edges.singular import Edges
from parshift.splines.grading import SingularPoints
from parshift.splines.mesh import Mesh
from parshift.splines.planning import Forecast, Plan
from parshift.splines.spec import Region, SplineSpec
from parshift.studies.request import FEW_PAIRS, SpectrumRequest

GROWTH = 4
"""Of the work from one solve to the next. The last then takes three quarters of the whole."""
_SOLID_GROWTH, _TRUSTED_GROWTH = 8, 24
"""The same in a solid, and the most for which a forecast there is trusted."""
_SMALL_WORK = 4e7
"""Some seconds' work. A space this small is solved on without a step before it, unless there are
re-entrant edges, at which a long forecast often misses."""
_WORK_ALLOWED = {1: 6e7, 2: 6e7, 3: 4e8}
"""By dimension, for all solves together, on each rank with `--effort 1`."""
_WORK_PER_CORNER_DIGIT = 500
"""A little under what rough outlines and plates with holes take. It decides only a refusal."""
_BYTES_PER_PIECE = 4000
"""Of a plane boundary, on the coarsest space, as measured."""
_UNIFORM_SPACES_ALLOWED = 6
"""If that is more, the work of this many spaces that only resolve the waves, as high modes need."""
_MOST_SOLVES = 14
"""With `--effort 1`. It ends a refinement whose spaces stay small and gain nothing."""
_MEMORY_SHARE = 0.6
"""A space is planned for this share, as the last is still held and a forecast may be low."""


def require_few_corners(request: SpectrumRequest, shape: Region, comm: MPI.Comm) -> None:
    """Refuse a plane shape whose corners alone would take all the work or the memory.

    Even to plan a space for so many takes minutes. Collective.
    """
    problem = request.problem
    assert request.accuracy is not None
    each = _WORK_PER_CORNER_DIGIT * max(-math.log10(request.accuracy), 1)
    usual = comm.size * _WORK_ALLOWED[2]
    most = max(request.effort, 1) * usual / each
    if not isinstance(shape, TypedBoundary) or len(shape) <= most:
        return
    what = f"planning splines for a boundary of {len(shape):,} pieces"
    require_memory(comm, _BYTES_PER_PIECE * len(shape), what, "; or give --grid, not --accuracy")
    size = longest_side(problem.domain)
    corners = SingularPoints.of(shape, problem, Edges.none().tips)
    wave, budget = math.pi / size, request.accuracy
    count = on_root(comm, lambda: corners.count_over_budget(size, wave, budget))
    if count > most:
        raise TooIntricate(
            f"the accuracy {request.accuracy:g} needs finer cells at {count:,} corners and "
            f"holes, which would take at least --effort {math.ceil(count * each / usual)}; "
            "ask for fewer digits, simplify the outline, or give --grid in place of --accuracy"
        )


class Effort:
    def __init__(self, request: SpectrumRequest, comm: MPI.Comm) -> None:
        """Collective."""
        self._request, self._comm = request, comm
        self._memory = available_bytes(comm)
        self._bytes_factor = COMPLEX_BYTES if request.problem.is_complex else 1.0
        self._fitting = math.inf
        """The most work that is thought to fit in memory."""
        if request.problem.domain.dim == 3:
            self._fitting = _MEMORY_SHARE * self._memory / SOLID_BYTES_PER_WORK / self._bytes_factor
        self._solves_left = _MOST_SOLVES * max(request.effort, 1)
        self._pairs = self._spent = self._allowed = self._allowed_on_one_rank = 0.0

    def allow_for(self, plan: Plan, forecast: Forecast) -> None:
        """Set the work allowed. TooLarge, if no space that resolves the waves fits. Collective."""
        request, self._pairs = self._request, forecast.pairs
        spec = SplineSpec(forecast.shape, Mesh(plan.lattice), plan.degree)
        what = (
            f"the accuracy {request.accuracy:g} at eigenvalues near {forecast.highest:.3g} takes "
            f"a space of about {expected_unknowns(spec):.3g} splines of order {2 * plan.degree}"
            ", which"
        )
        require_memory(self._comm, self._bytes(spec), what)
        usual, high = _WORK_ALLOWED[plan.lattice.dim], _UNIFORM_SPACES_ALLOWED * plan.uniform_work
        self._allowed_on_one_rank, self._allowed = (
            min(request.effort * max(ranks * usual, high), sys.float_info.max / GROWTH)
            for ranks in (1, self._comm.size)
        )

    @property
    def most(self) -> float:
        """The work that the next solve may take."""
        share = min((1 - 1 / GROWTH) * self._allowed, self._allowed - self._spent, self._fitting)
        return share if self._solves_left > 0 else 0.0

    @property
    def remedy(self) -> str:
        """The advice to a user whose run has spent what it may."""
        if self.most == self._fitting:
            return "use more memory"
        return f"raise --effort above {self._request.effort:g}"

    def admits(self, spec: SplineSpec) -> bool:
        """Whether a space fits in memory. If not, less work is allowed from now on."""
        if (excess := self._bytes(spec) / max(self._memory, 1)) > 1:
            self._fitting = _MEMORY_SHARE * min(self.most, work(spec) / excess)
        return excess <= 1

    def _bytes(self, spec: SplineSpec) -> float:
        request = self._request
        total = expected_bytes(spec, not request.problem.has_coefficients)
        if spec.mesh.dim == 3 and self._pairs > FEW_PAIRS:
            total += slicing_bytes(spec, request.eigenfunctions * self._pairs)
        return self._bytes_factor * total

    def steps(self, last: float) -> list[float]:
        """Ascending limits on the work that follows a solve. They end at all that it may take."""
        limit, limits = (1 - 1 / GROWTH) * self._allowed_on_one_rank, []
        while limit > 2 * GROWTH * last:
            limit /= GROWTH
        while limit <= 2 * last:
            limit *= GROWTH
        while limit < self.most:
            limits.append(limit)
            limit *= GROWTH
        return [*limits, self.most]

    def solid_steps(self, last: float, wanted: float, is_smooth: bool) -> list[float]:
        """The same in a solid, where they lead up to the work that the accuracy seems to take."""
        limits = [min(wanted, self.most)]
        while limits[0] > max(_TRUSTED_GROWTH * last, _SMALL_WORK * is_smooth):
            limits.insert(0, limits[0] / _SOLID_GROWTH)
        return limits

    def spend(self, spec: SplineSpec) -> None:
        self._spent, self._solves_left = self._spent + work(spec), self._solves_left - 1
