"""The limit of values that scatter about a few powers of h: regression, with Student's bar."""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.convergence.extrapolation.fitting import Fit, Limit, fit

CUT_NOISE = 2.5
"""The power of h in the scatter from where a smooth boundary cuts the edges."""

_MOST_LEVELS = 12
_STUDENT = (math.inf, 60.0, 14.1, 7.5, 5.6, 4.8, 4.3, 4.0, 3.8, 3.7, 3.6)
"""Two-sided 99.5% points by degrees of freedom, but 99% for one."""
_SCATTER_SAFETY = 1.5
"""The scatter is not Gaussian, and a study stops on the first bar that is small enough."""
_MODEL_SAFETY = 2.5
_NOISE_POWERS = (1.0, 4 / 3, 5 / 3, 2.0, CUT_NOISE)
_UNLIKELY = 1.0
_APART = 0.1
_AMPLE = 5
"""Degrees of freedom that make a bar credible even where the scatter hides the trend."""


def scatter_limit(
    spacings: Floats,
    values: Floats,
    value_error: float,
    powers: Sequence[float],
    noise: float,
    shuffled: bool,
    least_share: float,
) -> Limit:
    """Fit the powers, and the mean of scatter that falls as h^noise.

    Unless the grids are `shuffled`, a feature may keep its place in its cell. The scatter is
    then hidden, and is taken to be as large as its mean. However well the values line up,
    `least_share` of the h^2 term on the finest grid stays in doubt.
    """
    biased = noise < 2 - _APART
    terms = _apart([2.0, *([noise] if biased else []), *powers])
    best = Limit(float(values[-1]), math.inf, False)
    levels = min(len(values), _MOST_LEVELS)
    # The fourth power matters for modes that the coarser levels barely resolve.
    for model in (terms, [*terms, 4.0]):
        for count in {levels, min(levels, max(len(model) + 6, levels - 3))}:
            if count < len(model) + 2:
                continue
            h, data = spacings[-count:], values[-count:]
            main = fit(h, data, model, noise)
            rivals = [fit(h[1:], data[1:], model, noise), fit(h, data, [*model, 3.0], noise)]
            doubt = max(abs(rival.value - main.value) for rival in rivals)
            error = _SCATTER_SAFETY * _student(main) + _MODEL_SAFETY * doubt
            error += value_error * float(np.abs(main.weights).sum())
            error += least_share * abs(main.terms[0])
            if biased and not shuffled:
                error += abs(main.terms[1])
            if error < best.error:
                plain = error < np.ptp(data) + 100 * value_error
                best = Limit(main.value, error, plain or main.spare >= _AMPLE)
    return best


def inferred_noise(spacings: Floats, values: Floats, powers: Sequence[float]) -> float:
    """The lowest power of h in the scatter that the data don't speak against."""
    model = _apart([2.0, *powers, 4.0])
    if len(values) < len(model) + 3:
        return _NOISE_POWERS[0]
    likelihoods = [fit(spacings, values, model, noise).likelihood for noise in _NOISE_POWERS]
    least = max(likelihoods) - _UNLIKELY
    return next(p for p, each in zip(_NOISE_POWERS, likelihoods, strict=True) if each >= least)


def _student(result: Fit) -> float:
    return _STUDENT[min(result.spare, len(_STUDENT) - 1)] * result.deviation


def _apart(powers: Sequence[float]) -> list[float]:
    """Without those that noisy data can't tell from an earlier one."""
    kept: list[float] = []
    for power in powers:
        if all(abs(power - other) >= _APART for other in kept):
            kept.append(power)
    return kept
