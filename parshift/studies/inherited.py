"""The strategy that solves once, on the space of a nearby problem.

The bars are this problem's own indicator, times the safety factor that the space needed when it was
refined. They stand if the space suits this problem about as well as that one: its quadrature sees
every feature of the coefficients, and its cells are about the same share of the shortest wave. If
not, or if they miss the accuracy, the adaptive strategy begins afresh. So a space does not keep
growing in a sequence of solves. Everything here is collective.
"""

import logging
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.parallel import on_root
from parshift.problem.selection import Selection
from parshift.splines.scheme import Splines
from parshift.splines.survey import resolve_coefficients
from parshift.studies.kept_splines import Design, SplineStart, wave_number_times_spacing
from parshift.studies.loop import Estimates, Study
from parshift.studies.request import SpectrumRequest
from parshift.studies.spline_solves import SplineStrategy

_log = logging.getLogger("parshift")
_LOOSEST_ACCURACY = 1e-3
"""The indicator is not calibrated on coarser spaces, so a second solve must test it there."""
_MOST_KH_CHANGE = 1.5
"""The largest factor by which kh, the highest wave number times a cell's side, may rise or fall.
With far larger cells a mode could be missed, and far smaller ones waste time."""
_MOST_STRETCH = 2
"""The largest factor by which the cells' aspect ratio may change."""


class InheritedSplines(SplineStrategy):
    accuracy: float

    def __init__(self, request: SpectrumRequest, comm: MPI.Comm, start: SplineStart) -> None:
        super().__init__(request, comm, start)
        assert start.kept.design is not None
        self._design, self._inherited = start.kept.design, start
        self._safety = self._least_safety = self._design.safety

    def next_space(self) -> Splines:
        if self._solves:
            raise ConvergenceError("the start's space is too coarse")
        return self._inherited.splines()

    def estimate(
        self, disc: Splines, pairs: Eigenpairs, guesses: Floats | None, selection: Selection
    ) -> Estimates:
        found = self.indicated(disc, pairs, selection, self.accuracy).estimates
        if self._inherited.differs_only_in_bloch and selection == self._inherited.kept.selection:
            return found
        change = wave_number_times_spacing(disc, float(pairs.values[-1])) / self._design.kh
        suits = bool(np.maximum(change, 1 / change).max() <= _MOST_KH_CHANGE)
        return replace(found, is_confirmed=found.is_confirmed and suits)

    def design(self, disc: Splines, pairs: Eigenpairs) -> Design:
        return self._design


def inherited_study(request: SpectrumRequest, start: SplineStart, comm: MPI.Comm) -> Study | None:
    """A study that reached the accuracy on the start's space, or None. The caller must close it."""
    if not _may_serve(request, start, comm):
        return None
    study = Study(InheritedSplines(request, comm, start), request.selection)
    try:
        study.run()
    except (ConvergenceError, InputError) as error:  # The adaptive strategy decides these.
        _log.info("%s", error)
    finally:
        if not study.is_accurate:
            study.close()
    return study if study.is_accurate else None


def _may_serve(request: SpectrumRequest, start: SplineStart, comm: MPI.Comm) -> bool:
    design, accuracy = start.kept.design, request.accuracy or 1.0
    if not design or design.asked != (accuracy, request.order) or accuracy > _LOOSEST_ACCURACY:
        return False
    if start.differs_only_in_bloch:
        return True
    if (spec := start.spec) is None:
        return False
    ratios = np.divide(spec.mesh.lattice.spacing, design.spacing)

    def resolves_coefficients() -> bool:
        needed = resolve_coefficients(request.problem, spec.shape, spec.mesh)
        return sum(map(len, needed.refined)) == sum(map(len, spec.mesh.refined))

    return bool(ratios.max() <= _MOST_STRETCH * ratios.min()) and on_root(
        comm, resolves_coefficients
    )
