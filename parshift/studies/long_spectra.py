"""The adaptive loop for a long selection, which is too costly to solve for on every space.

A few pairs at each end steer the refinement: the spacing matters most to the highest, and corners
to the lowest. All are then solved for on the final space, in groups of ranks and with a checkpoint,
and each gets its own bar. If one misses the accuracy, it steers another round.
Everything here is collective.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from parshift.eigen.find import as_indices, find_eigenpairs
from parshift.eigen.slicing.plan import Uncertified
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint
from parshift.jobs.groups import SharedSlices
from parshift.jobs.pieces import SliceCheckpoint
from parshift.problem.selection import Indices, Nearest, Selection
from parshift.splines.scheme import Splines
from parshift.studies.adaptive import AdaptiveSplines
from parshift.studies.bars import hull, with_guards
from parshift.studies.loop import Solution, Solved, Study
from parshift.studies.request import SpectrumRequest

_SAMPLE_PAIRS = 5
_MOST_ROUNDS = 3
"""Solves for all the pairs, before the accuracy counts as out of reach."""


class LongStudy(Study[Splines]):
    """While it refines, `selection` is the sample that steers."""

    strategy: AdaptiveSplines
    spare_guards = 3

    def __init__(
        self, strategy: AdaptiveSplines, request: SpectrumRequest, checkpoint: Checkpoint | None
    ) -> None:
        super().__init__(strategy, request.selection)
        self._request, self._checkpoint = request, checkpoint
        strategy.schedule = Uncertified()

    def run(self, use_all_effort: bool = True) -> None:
        """It always uses all effort: no other strategy is a match for it on many pairs."""
        assert self.accuracy is not None
        if self.best:
            return
        samples, steering_accuracy = self._ends(), self.accuracy
        for number in range(_MOST_ROUNDS):
            self.strategy.accuracy = steering_accuracy
            disc, indices = self._settled_space(samples, number)
            self.selection, self.strategy.accuracy = self._request.selection, self.accuracy
            self.best = best = self._solve_all(disc, indices)
            if self.is_accurate or self._stop_reason:
                return
            # Others may miss by as much, so the next round aims at half of what would do.
            steering_accuracy *= self.accuracy / best.error / 2
            samples = [Indices(best.worst, best.worst)]
        self._stop_reason = self.strategy.stop_reason()

    def _ends(self) -> list[Selection]:
        """The highest first, since the first solve checks the wavelength that was planned for."""
        selection = self._request.selection
        if isinstance(selection, Indices):
            starts = (max(selection.last + 1 - _SAMPLE_PAIRS, 1), selection.first)
            return [Indices(start, start + _SAMPLE_PAIRS - 1) for start in starts]
        forecast = self.strategy.forecast
        return [Nearest(end, _SAMPLE_PAIRS) for end in (forecast.highest, forecast.lowest)]

    def _settled_space(self, samples: list[Selection], number: int) -> tuple[Splines, Indices]:
        """The space for all the pairs, and their indices with those of the guard pairs.

        A resumed run takes the space on which the earlier one kept its slices. On another number
        of ranks, rounding could make a fresh refinement mark other cells.
        """
        strategy, checkpoint = self.strategy, self._checkpoint
        note: dict[str, Any] | None = None
        if checkpoint:
            # The note is filed under a made-up lattice, which released checkpoints have too. With
            # another effort it is not found, and the refinement is done again.
            effort = () if self._request.effort == 1 else (self._request.effort,)
            checkpoint.enter_grid(Lattice((number, strategy.guards), effort, ()), None)
            note = checkpoint.note
        if note:
            self._spaces.append(disc := strategy.resumed(note))
            self._stop_reason = note["failure"]
            ranges = [Indices(*note["indices"])] if "indices" in note else []
        else:
            ranges = [self._steer_by(sample) for sample in samples]
            disc = self._spaces[0]
        selected = as_indices(disc.pencil, self._request.selection)
        indices = hull(with_guards(selected, strategy.guards, disc.pencil.usable_pairs), *ranges)
        if checkpoint:
            note = strategy.record(disc) | {"failure": self._stop_reason}
            note["indices"] = [indices.first, indices.last]
            checkpoint.remember(json.loads(json.dumps(note, default=np.ndarray.tolist)))
        return disc, indices

    def _steer_by(self, sample: Selection) -> Indices:
        """Refine the present space for a sample. Returns the pairs that this took, with guards."""
        present = self.best.disc if self.best else None
        self.selection, self.best, self._last = sample, None, None
        if present:
            if before := self.strategy.space_before():
                self._spaces.append(before)
                self._last = Solution.of(before, self._solve(before), sample, self.strategy)
            self._solve_on(present)
        super().run()
        assert self.best is not None
        return Indices(*map(int, self.best.pairs.indices[[0, -1]]))

    def _solve_all(self, disc: Splines, indices: Indices) -> Solution[Splines]:
        request = self._request
        slices = SliceCheckpoint(self._checkpoint, disc) if self._checkpoint else None
        while True:
            pairs = find_eigenpairs(
                disc.pencil,
                indices,
                request.solver,
                request.tol,
                request.certify,
                request.eigenfunctions,
                schedule=SharedSlices(disc, request.groups, slices),
                estimator=disc.error_estimator,
            )
            assert pairs.errors is not None
            solved = Solved(pairs, self.strategy.estimates_from(disc, pairs, pairs.errors))
            solution = Solution.of(disc, solved, request.selection, self.strategy)
            self._add_guards(solution)
            if (wider := hull(indices, self._needed(disc, pairs))) == indices:
                return replace(solution, stored=slices.vectors if slices else None)
            indices, slices = wider, None  # The checkpoint's slices end too soon.
