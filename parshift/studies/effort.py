"""The work and the memory that adaptive splines may spend, and the steps in which they spend it.

Work is in the units of `splines/cost.py`. What is allowed grows with the ranks, but the steps do
not depend on it until it binds, so any number of ranks solves on the same spaces.
"""

from mpi4py import MPI

from parshift.memory import available_bytes, require_memory
from parshift.splines.cost import BYTES_PER_ENTRY, expected_bytes, work
from parshift.splines.planning import Forecast, Plan
from parshift.splines.spec import SplineSpec
from parshift.studies.request import SpectrumRequest

GROWTH = 4
"""Of the work from one solve to the next. The last then takes three quarters of the whole."""
_SOLID_GROWTH, _TRUSTED_GROWTH = 8, 24
"""The same in a solid, and the most for which a forecast there is trusted."""
_WORK_ALLOWED = {1: 6e7, 2: 6e7, 3: 4e8}
"""By dimension, for all solves together, on each rank with `--effort 1`."""
_UNIFORM_SPACES_ALLOWED = 6
"""If that is more, the work of this many spaces that only resolve the waves, as high modes need."""
_MOST_SOLVES = 14
"""With `--effort 1`. It ends a refinement whose spaces stay small and gain nothing."""
_MEMORY_SHARE = 0.6
"""That a space is planned for. The last space is still held, and the forecast may be low."""


class Effort:
    def __init__(self, request: SpectrumRequest, comm: MPI.Comm) -> None:
        """Collective."""
        self._request, self._comm = request, comm
        self._memory = available_bytes(comm)
        self._solves_left = _MOST_SOLVES * max(request.effort, 1)
        self._spent = self._allowed = self._allowed_on_one_rank = 0.0

    def allow_for(self, plan: Plan, forecast: Forecast) -> None:
        """TooLarge, if no space that resolves the waves fits in memory. Collective."""
        unknowns, needed = forecast.size(plan, self._request.eigenfunctions)
        what = (
            f"accuracy {self._request.accuracy:g} for {max(forecast.pairs, 1):,.0f} eigenvalues up "
            f"to about {forecast.highest:.3g} takes {unknowns:,.0f} splines of order "
            f"{2 * plan.degree}, which"
        )
        require_memory(self._comm, needed, what)
        self._allowed_on_one_rank, self._allowed = (
            min(
                self._request.effort * max(usual, _UNIFORM_SPACES_ALLOWED * plan.uniform_work),
                1e300,
            )
            for usual in (_WORK_ALLOWED[plan.lattice.dim] * n for n in (1, self._comm.size))
        )

    @property
    def most(self) -> float:
        """The work that the next solve may take."""
        fitting = _MEMORY_SHARE * self._memory / BYTES_PER_ENTRY[self._request.problem.domain.dim]
        share = min((1 - 1 / GROWTH) * self._allowed, self._allowed - self._spent, fitting)
        return share if self._solves_left > 0 else 0.0

    def fits(self, spec: SplineSpec) -> bool:
        return expected_bytes(spec) <= self._memory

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

    def solid_steps(self, last: float, wanted: float) -> list[float]:
        """The same in a solid, where they lead up to the work that the accuracy seems to take."""
        limits = [min(wanted, self.most)]
        while limits[0] > _TRUSTED_GROWTH * last:
            limits.insert(0, limits[0] / _SOLID_GROWTH)
        return limits

    def spend(self, spec: SplineSpec) -> None:
        self._spent, self._solves_left = self._spent + work(spec), self._solves_left - 1
