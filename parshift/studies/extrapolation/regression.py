"""The limit of values that scatter about a few powers of h, by regression.

Where the boundary cuts the cells anywhere, λ(h) = λ + Σ c_k h^(p_k) + ε, and ε = O(h^q) behaves
like noise. The error bar is a heuristic of ours: a multiple of Student's confidence interval, a
multiple of the change from dropping the coarsest grid or adding h³, a share of the h² term, and the
solver's error. A few models and numbers of levels are tried, and the least bar is taken.

The constants and factors were chosen, not derived, and scripts/calibrate tests them. Wider bars
hold more surely, and take finer grids to reach an accuracy.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.studies.extrapolation.fitting import Limit, fit

SMOOTH_BOUNDARY_POWER = 2.5
"""The q that is assumed for a smooth boundary. A higher one gives coarse grids less weight."""

_MOST_LEVELS = 12
"""More levels would determine the scatter better, but the coarse ones fit the model worse."""
_STUDENT = (math.inf, 60.0, 14.1, 7.5, 5.6, 4.8, 4.3, 4.0, 3.8, 3.7, 3.6)
"""Rounded two-sided 99.5% points of Student's t by degrees of freedom, but 99% for one."""
_SCATTER_SAFETY = 1.5
"""The scatter is not Gaussian, and a study stops on the first bar that is small enough."""
_MODEL_SAFETY = 2.5
"""On the change from a variant of the fit."""
_SCATTER_POWERS = (1.0, 4 / 3, 5 / 3, 2.0, SMOOTH_BOUNDARY_POWER)
_LIKELIHOOD_DROP = 1.0
"""Of those candidates for q, the lowest with a log-likelihood this near the best is taken."""
_LEAST_POWER_GAP = 0.1
"""Closer powers are fitted as one, since two nearly equal columns would amplify the scatter."""
_AMPLE_FREEDOM = 5
"""Degrees of freedom that make a bar credible even where the scatter hides the trend."""
_FLAT = 100
"""A bar is credible too if it exceeds the values' spread by fewer solver errors than this."""


def regression_limit(
    spacings: Floats,
    values: Floats,
    value_error: float,
    powers: Sequence[float],
    scatter_power: float,
    offsets_vary: bool,
    least_share: float,
) -> Limit:
    """Fit h², the powers, and the mean of the scatter if that falls more slowly than h².

    Unless the grids' offsets vary, a feature may keep its place in its cell. The scatter is then
    hidden, and is taken to be as large as its mean. However well the values fit, `least_share` of
    the h² term on the finest grid is added to the bar.
    """
    fits_mean = scatter_power < 2 - _LEAST_POWER_GAP
    terms = _separated([2.0, *([scatter_power] if fits_mean else []), *powers])
    best = Limit(float(values[-1]), math.inf, False)
    levels = min(len(values), _MOST_LEVELS)
    # The fourth power matters for modes that the coarser levels barely resolve.
    for model in (terms, [*terms, 4.0]):
        # All levels, and up to three fewer if ample degrees of freedom remain.
        for count in {levels, min(levels, max(len(model) + 1 + _AMPLE_FREEDOM, levels - 3))}:
            if count < len(model) + 2:
                continue
            h, data = spacings[-count:], values[-count:]
            main = fit(h, data, model, scatter_power)
            fewer_levels = fit(h[1:], data[1:], model, scatter_power)
            more_terms = fit(h, data, [*model, 3.0], scatter_power)
            model_error = max(abs(each.value - main.value) for each in (fewer_levels, more_terms))
            quantile = _STUDENT[min(main.degrees_of_freedom, len(_STUDENT) - 1)]
            error = _SCATTER_SAFETY * (quantile * main.standard_error) + _MODEL_SAFETY * model_error
            error += value_error * float(np.abs(main.weights).sum())
            error += least_share * abs(main.terms[0])
            if fits_mean and not offsets_vary:
                error += abs(main.terms[1])
            if error < best.error:
                trend_shows = error < np.ptp(data) + _FLAT * value_error
                ample = main.degrees_of_freedom >= _AMPLE_FREEDOM
                best = Limit(main.value, error, trend_shows or ample)
    return best


def inferred_scatter_power(spacings: Floats, values: Floats, powers: Sequence[float]) -> float:
    """The lowest q that the data allow. A low one gives the wider bar."""
    model = _separated([2.0, *powers, 4.0])
    if len(values) < len(model) + 3:
        return _SCATTER_POWERS[0]
    likelihoods = [fit(spacings, values, model, q).log_likelihood for q in _SCATTER_POWERS]
    least = max(likelihoods) - _LIKELIHOOD_DROP
    return next(p for p, each in zip(_SCATTER_POWERS, likelihoods, strict=True) if each >= least)


def _separated(powers: Sequence[float]) -> list[float]:
    """Without those that noisy data can't tell from an earlier one."""
    kept: list[float] = []
    for power in powers:
        if all(abs(power - other) >= _LEAST_POWER_GAP for other in kept):
            kept.append(power)
    return kept
