"""Derivatives by finite differences of solves, which serve any problem. Collective.

Five equally spaced values of the parameter give a slope of the fourth order. Its error is that of
the eigenvalues, and the third and fourth differences, which also show a kink between the values.
Sorted eigenvalues have such a kink at every crossing, so the branches are followed by their modes.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.eigen.tolerances import VALUE_ERROR
from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem
from parshift.results.spectrum import Spectrum
from parshift.studies.derivatives.parameter import Parameter, is_in_place
from parshift.studies.derivatives.slopes import (
    Slopes,
    Solve,
    best_effort,
    clusters,
    rows_within,
    widened,
)
from parshift.studies.request import SpectrumRequest, needs_splines

_CENTRAL, _FORWARD, _BACKWARD = (-2, -1, 0, 1, 2), (0, 1, 2, 3, 4), (0, -1, -2, -3, -4)
_TIGHTER, _TIGHTEST = 100, 1e-11
"""Differences lose a third of the digits, so the solves of a line or a plane ask for this much
more, up to about what rounding allows. In a solid that would cost too much."""
_LONGEST_STEP = 0.04
"""Of the parameter's unit, however coarse the eigenvalues are."""
_IMBALANCE, _MOST_STEPS = 30, 4
"""The step is shortened while the whole error is this many times the part that the eigenvalues'
errors cause, since the truncation error then dominates."""
_POINTS, _POINTS_PER_MODE = 4096, 8
"""In the bounding box, at which modes are compared."""


class _Sample(NamedTuple):
    values: Floats
    bars: Floats
    modes: Floats
    """(points, modes), and 0 outside the domain."""


class Differences:
    def __init__(
        self, spectrum: Spectrum, request: SpectrumRequest, solve: Solve, comm: MPI.Comm
    ) -> None:
        self._spectrum, self._request, self._solve, self._comm = spectrum, request, solve, comm

    def slopes(self, parameter: Parameter) -> Slopes:
        """For each of the spectrum's pairs."""
        centre, best = self._centre, None
        rows = rows_within(self._spectrum, centre)
        scales, step = centre._scales[rows], _LONGEST_STEP * parameter.unit
        moves = self._moves(parameter)
        at_centre = self._sample(centre, moves)
        noise = np.minimum(at_centre.bars[rows] / scales, 1).max()
        step = min(step, parameter.unit * float(noise / 4) ** (1 / 3))
        for _ in range(_MOST_STEPS):
            step, offsets, samples = self._stencil(parameter, step, at_centre, moves)
            work = partial(_differenced, samples, offsets, step, clusters(self._spectrum, centre))
            values, errors, noises = on_root(self._comm, work)
            best = Slopes(values, errors).take(rows).or_better(best)
            ratio = (best.errors / scales).max() / (noises[rows] / scales).max()
            if not _IMBALANCE < ratio < np.inf:
                break
            step /= min(float(ratio) ** (1 / 3), _IMBALANCE)
        assert best is not None
        return best

    @cached_property
    def _centre(self) -> Spectrum:
        return self._solved(self._request.problem, self._spectrum)

    def _solved(self, problem: Problem, start: Spectrum) -> Spectrum:
        """Solve with a wider selection, since neighbouring eigenvalues may cross into it.

        A grid keeps its node counts, so that its error changes as little as possible.
        """
        request, accuracy, lattice = self._request, self._request.accuracy, None
        with together(self._comm):
            if accuracy and problem.domain.dim < 3:
                accuracy = min(accuracy, max(accuracy / _TIGHTER, _TIGHTEST))
            if request.lattice or not accuracy:
                lattice = lattice_for(problem.domain, self._spectrum.grid)
            if not accuracy and (request.order or 2) == 2 and (cause := needs_splines(problem)):
                raise InputError(f"{cause} needs splines; give an accuracy or a higher order")
        request = replace(request, selection=widened(self._spectrum), accuracy=accuracy)
        request = replace(request, problem=problem, lattice=lattice, start=start)
        return best_effort(self._solve, request)

    def _moves(self, parameter: Parameter) -> bool:
        """Whether it takes a wall, an interface or a pole across the grid."""
        for step, offsets in _stencils(parameter, _LONGEST_STEP * parameter.unit):
            try:
                other = parameter.problem_at(parameter.value + step * offsets[-1])
            except InputError:
                continue
            return not on_root(self._comm, partial(is_in_place, parameter.problem, other))
        return True

    def _stencil(
        self, parameter: Parameter, longest: float, at_centre: _Sample, moves: bool
    ) -> tuple[float, tuple[int, ...], list[_Sample]]:
        """The first that stays within the parameter's range: its step, offsets and samples."""
        causes = []
        for step, offsets in _stencils(parameter, longest):
            try:
                problems = {
                    k: parameter.problem_at(parameter.value + k * step) for k in offsets if k
                }
                found = {
                    k: self._sample(self._solved(problem, self._centre), moves)
                    for k, problem in problems.items()
                }
            except InputError as error:
                causes.append(error)
                continue
            return step, offsets, [found.get(k, at_centre) for k in offsets]
        raise InputError(
            f"there is no derivative with respect to {parameter.name}, since the values beside "
            f"{parameter.value:g} are refused: {causes[0]}"
        )

    def _sample(self, spectrum: Spectrum, moves: bool) -> _Sample:
        """One grid's error is smooth in a coefficient, but not in the place of a wall."""
        values, bars = spectrum.eigenvalues, spectrum.errors
        if bars is None:
            grid_error = np.inf if (known := self._spectrum._grid_error) is None else known
            bars = spectrum._scales * max(VALUE_ERROR, grid_error if moves else 0.0)
        low, high = np.transpose(spectrum._problem.domain.bounds)[..., None]
        count = _POINTS + _POINTS_PER_MODE * len(values)
        *shares, turns = np.random.default_rng(0).random((len(low) + 1, count))
        modes = spectrum._functions.at(range(len(values)), low + (high - low) * shares)[0]
        if spectrum.m is not None:
            modes = modes * np.exp(2j * np.pi * turns[:, None] * spectrum.m)
        return _Sample(values, bars, modes)


def _stencils(parameter: Parameter, step: float) -> Iterator[tuple[float, tuple[int, ...]]]:
    """Steps and offsets, best first. A range mostly ends at 0, or else at the value itself."""
    yield step, _CENTRAL
    if 0 < (shorter := step * abs(parameter.value) / parameter.unit) < step:
        yield shorter, _CENTRAL
    for each in (step, step / _IMBALANCE):
        yield from ((each, offsets) for offsets in (_FORWARD, _BACKWARD))


def _differenced(
    samples: list[_Sample], offsets: tuple[int, ...], step: float, multiple: list[slice]
) -> tuple[Floats, Floats, Floats]:
    """For the pairs at the offset 0: slopes, their errors, and the part of those from the bars."""
    middle = offsets.index(0)
    # At a crossing the modes are any mixture of the branches, so those beside it are the reference.
    reference = samples[middle + 1].modes
    places, shares = zip(*(_matched(reference, each.modes) for each in samples), strict=True)
    order = np.argsort(places[middle])
    values, bars = np.transpose(
        [(x.values[at[order]], x.bars[at[order]]) for x, at in zip(samples, places, strict=True)],
        (1, 0, 2),
    )
    weights = np.linalg.inv(np.vander(offsets, increasing=True))[1] / step
    slopes = weights @ (values - values[middle])
    noises = np.abs(weights) @ np.minimum(bars, 1e200)
    third, fourth = np.diff(values, 3, axis=0).mean(axis=0), np.diff(values, 4, axis=0)[0]
    errors = noises + (np.abs(third) + np.abs(fourth)) / (2 * step)

    # A long step goes straight through an avoided crossing, where the modes trade their slopes.
    mixing = np.array(shares)[:, order][:, :, order]
    for rows in multiple:
        mixing[middle, rows, rows] = 0
    gaps = values[:, :, None] - values[:, None]
    are_near = np.abs(gaps).min(axis=0) < np.ptp(gaps, axis=0)
    errors += 2 * (are_near * mixing.max(axis=0) * np.abs(slopes[:, None] - slopes)).sum(axis=1)
    errors[~np.isfinite(bars).all(axis=0)] = np.inf
    for rows in multiple:
        slopes[rows], errors[rows] = np.sort(slopes[rows]), errors[rows].max()
    return slopes, errors, noises


def _matched(reference: Floats, modes: Floats) -> tuple[Integers, Floats]:
    """The mode that continues each reference mode, and the share of each in each such mode."""
    from scipy.optimize import linear_sum_assignment

    inside = reference.any(axis=1) & modes.any(axis=1)
    shares = np.abs(np.linalg.lstsq(reference[inside], modes[inside], rcond=None)[0]) ** 2
    places = linear_sum_assignment(shares, maximize=True)[1]
    return places, np.minimum(shares[:, places], 1)
