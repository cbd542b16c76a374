"""Eigenpairs by whichever route is trustworthy and, of those, quickest."""

import logging
import math
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.discrete.operator import Operator
from parshift.eigen.accuracy import Accuracy
from parshift.eigen.choice import deciding_interval
from parshift.eigen.direct.census import Census
from parshift.eigen.direct.route import DirectRoute, Sweep, join_slices
from parshift.eigen.finish import finish
from parshift.eigen.multigrid.coarsest import Caution
from parshift.eigen.multigrid.hierarchy import Hierarchy, Outlook
from parshift.eigen.multigrid.nested import nested_window
from parshift.eigen.pairs import Eigenpairs, Window
from parshift.errors import ConvergenceError, InputError
from parshift.memory import require_memory
from parshift.selection import Indices, Nearest, Selection
from parshift.shifted.cost import factor_cost, factorization_fits, multigrid_bytes
from parshift.shifted.direct import DirectSolver
from parshift.shifted.factorisation import factor_package, has_mumps

_log = logging.getLogger("parshift")
_QUICK_SECONDS = 0.4
"""A direct solve predicted to take less is taken for its certificate."""


def find_eigenpairs(
    op: Operator,
    selection: Selection,
    solver: str = "auto",
    tol: float | None = None,
    certify: bool = False,
    keep_vectors: bool = True,
    guesses: Floats | None = None,
    sweep: Sweep | None = None,
) -> Eigenpairs:
    """Collective. `guesses` is a block of approximate eigenvectors to start from.

    `sweep` takes over the slices of a direct solve, and may keep their vectors elsewhere.
    """
    _require_enough_unknowns(op, selection)
    request = _Request(op, selection, Accuracy(op, tol), certify, keep_vectors, guesses, sweep)
    if certify:
        _require_inertia(op)
    if solver == "auto" and PETSc.Options().getString("pc_type", "") in ("lu", "cholesky"):
        solver = "direct"
    pairs = request.direct() if solver == "direct" else request.quickest(solver == "multigrid")
    return _judge_residuals(pairs, request.accuracy, demanded=tol is not None)


class _Request:
    def __init__(
        self,
        op: Operator,
        selection: Selection,
        accuracy: Accuracy,
        certify: bool,
        keep: bool,
        guesses: Floats | None,
        sweep: Sweep | None,
    ) -> None:
        self.accuracy = accuracy
        self._op = op
        self._selection = selection
        self._certify = certify
        self._keep_vectors = keep
        self._guesses = guesses
        self._sweep = sweep
        self._outlook = Outlook.of(op, selection)

    def direct(self) -> Eigenpairs:
        op = self._op
        in_memory = self._sweep is None or self._sweep.holds_vectors
        held = (self._keep_vectors and in_memory) or isinstance(self._selection, Nearest)
        vectors = 60 + 2 * self._outlook.pairs * held
        what = f"a direct solve of {op.size} unknowns"
        require_memory(op.comm, factor_cost(op).bytes + 8 * op.size * vectors, what)
        route = DirectRoute(op, self._selection, self.accuracy, self._keep_vectors, self._guesses)
        if self._sweep:
            return join_slices(self._sweep.slices(route))
        with route:
            return join_slices([route.solve(*ends) for ends in route.plan()])

    def quickest(self, prefer_multigrid: bool) -> Eigenpairs:
        op = self._op
        fits = factorization_fits(op)
        direct_seconds = factor_cost(op).seconds(self._outlook.pairs) if fits else math.inf
        if not prefer_multigrid and (direct_seconds < _QUICK_SECONDS or (op.dim == 1 and fits)):
            return self.direct()
        if self._certify:
            direct_seconds -= 2 * factor_cost(op).factor_seconds
        if not fits:
            needed = multigrid_bytes(op, self._outlook.pairs)
            require_memory(op.comm, needed, f"this selection on {op.size} unknowns")
        try:
            window = self._multigrid(math.inf if prefer_multigrid else direct_seconds)
            reason = "no coarser grid resolves these modes and fits in memory"
            if window is not None:
                return self._certified_if_asked(window)
        except ConvergenceError as error:
            if not fits:
                raise ConvergenceError(f"{error}, and a direct solve would not fit") from error
            reason = str(error)
        _log.info("solving directly: %s", reason)
        pairs = self.direct()
        if prefer_multigrid:
            pairs.warnings.append(f"the direct solver was used instead of multigrid: {reason}")
        return pairs

    def _multigrid(self, seconds_to_beat: float) -> Window | None:
        """Try ever more cautiously and from ever finer grids; None if nothing was worth trying."""
        hierarchy = Hierarchy(self._op, self._outlook)
        failure = None
        for depth, seconds in hierarchy.starts():
            caution = Caution(krylov=failure is not None)
            for _attempt in range(2):
                if seconds * (3 if caution.krylov else 1) > seconds_to_beat:
                    break
                _log.info("nested multigrid over %d grids", depth + 1)
                try:
                    steps = hierarchy.steps[:depth]
                    return nested_window(
                        steps, self._selection, self.accuracy, caution, self._guesses
                    )
                except ConvergenceError as error:
                    _log.info("%s; trying again more cautiously", error)
                    failure = str(error)
                    caution.krylov, caution.widening = True, 1.5
        if failure:
            raise ConvergenceError(failure)
        return None

    def _certified_if_asked(self, window: Window) -> Eigenpairs:
        if self._certify:
            self._prove_complete(window)
        return replace(self._finish(window), solver="multigrid", certified=self._certify)

    def _prove_complete(self, window: Window) -> None:
        needed = deciding_interval(window, self._selection, self.accuracy)
        assert needed is not None
        with DirectSolver(self._op, "inertia_") as solver:
            census = Census(solver, self.accuracy)
            cuts = [census.beyond(needed[1], 1)]
            if window.below:
                cuts.append(census.beyond(needed[0], -1))
        for cut in cuts:
            if cut.below != window.below + np.count_nonzero(window.values < cut.value):
                raise ConvergenceError("inertia does not confirm the count that multigrid found")

    def _finish(self, window: Window) -> Eigenpairs:
        return finish(self._op, window, self._selection, self.accuracy, self._keep_vectors)


def _require_enough_unknowns(op: Operator, selection: Selection) -> None:
    wanted = selection.last if isinstance(selection, Indices) else 0
    wanted = selection.count if isinstance(selection, Nearest) else wanted
    if wanted > op.size:
        raise InputError(
            f"{wanted} eigenvalues are needed, but this grid has only {op.size} unknowns, "
            "and so only that many; use a finer grid"
        )


def _require_inertia(op: Operator) -> None:
    with_mumps = has_mumps() and factor_package() != "petsc"
    if not with_mumps:
        raise InputError("certifying needs the inertia from MUMPS, which this PETSc lacks")
    require_memory(op.comm, factor_cost(op).bytes, "the factorisation that certifying takes")


def _judge_residuals(pairs: Eigenpairs, accuracy: Accuracy, demanded: bool) -> Eigenpairs:
    worst = float(pairs.residuals.max(initial=0))
    if worst <= accuracy.tolerance:
        return pairs
    shortfall = f"the residual is {worst:.1e}, above the tolerance {accuracy.tolerance:.1e}"
    if demanded:
        raise ConvergenceError(f"no convergence: {shortfall}: rounding allows no less on this grid")
    pairs.warnings.append(f"{shortfall}: rounding allows no less on this grid")
    return pairs
