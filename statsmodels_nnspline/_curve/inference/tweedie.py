"""The density of the Tweedie distribution, which has no closed form, for the log-likelihood of a curve."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from ..._splines.arrays import Floats

# Tweedie's series is summed over this many steps on each side of its largest term. A step is at least a quarter of the
# standard deviation of the terms, so those that are left out are below rounding error.
_SERIES_STEPS = 40


def tweedie_log_density(y: Floats, mean: Floats, power: float, dispersion: Floats) -> Floats:
    """Return the log of the Tweedie density for a power between 1 and 2, or at ``y = 0`` that of the mass there.

    Such a variable is the sum of a Poisson number j of gamma variables, so its density is
    ``sum_j Poisson(j; rate) * gamma(y; j * shape, scale)``. The sum is taken on the log scale. statsmodels 0.14 takes
    it on the plain scale, where it overflows for precise data.
    """
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    shape = (2 - power) / (power - 1)
    is_positive = y > 0
    result = -rate
    y, rate, scale, dispersion = (each[is_positive] for each in (y, rate, scale, dispersion))
    # By Stirling's formula, the terms form a bell around this j, with the variance ``j * (power - 1)``. The sum of a
    # wide bell is that of every ``step``-th term, times the step.
    largest = np.maximum(np.round(y ** (2 - power) / (dispersion * (2 - power))), 1)
    step = np.ceil(np.sqrt(largest * (power - 1)) / 4)
    total = np.full(len(y), -np.inf)
    for offset in range(-_SERIES_STEPS, _SERIES_STEPS + 1):
        j = np.maximum(largest + offset * step, 0)
        term = j * np.log(rate) - rate - special.gammaln(j + 1) + stats.gamma.logpdf(y, j * shape, scale=scale)
        total = np.logaddexp(total, np.where(j > 0, term, -np.inf))
    result[is_positive] = total + np.log(step)
    return result
