"""What the scatter of a periodogram says about its degrees of freedom and the correlation of its ordinates.

Two independent ordinates of a locally flat spectrum differ by as much as their dof implies. If close ones differ by
less, they are correlated. If distant ones do too, the stated dof is too low.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.ndimage import uniform_filter1d

from .._splines.arrays import Floats

_FEWEST_ORDINATES, _MOST_ORDINATES = 32, 20_000  # fewer tell nothing, and more only cost time
_SHORTEST_REACH, _LONGEST_REACH = 4, 64  # lags: no common window correlates the first, nor any padding the second
_ZERO_RANGE = 0.1, 0.4  # a correlation below the first is always taken for zero, and one above the second never
_LEVELLED = 1.25  # a true correlation falls so fast that doubling the lag raises the variance by more than this
_TREND_LAGS = 12  # the spectrum's slope is measured over this many times the lag
_MOST_DOF = 1e4


@dataclass(frozen=True)
class Scatter:
    inflation: float  # ordinates per independent one: the sum of their correlations
    dof: float | None = None  # set only where the data plainly contradict the stated value


def measure_scatter(power: Floats, dof: float) -> Scatter:
    logs = np.log(power[power > power.min()][-_MOST_ORDINATES:])  # exact zeros, raised to a floor, do not scatter
    if len(logs) < _FEWEST_ORDINATES:
        return Scatter(1.0)
    inflation = _sum_of_correlations(logs, dof, int(np.clip(len(logs) // 10, _SHORTEST_REACH, _LONGEST_REACH)))
    if inflation is not None:
        return Scatter(inflation)
    for _ in range(3):  # the ratio is about the stated dof over the true one, and exactly so as they meet
        dof = min(dof / max(_variance_ratio(logs, _SHORTEST_REACH - 1, dof), 1 / _MOST_DOF), max(dof, _MOST_DOF))
    return Scatter(_sum_of_correlations(logs, dof, _SHORTEST_REACH) or 1.0, dof)


def _sum_of_correlations(logs: Floats, dof: float, longest_lag: int) -> float | None:
    """Over the lags on both sides, up to the first that shows none. None if they level off instead of vanishing."""
    ratios = [0.0]  # by lag
    for lag in range(1, longest_lag + 1):
        ratio = _variance_ratio(logs, lag, dof)
        if 1 - ratio < np.clip(1.8 * _standard_error(len(logs), lag, dof), *_ZERO_RANGE):  # one-sided, at 4%
            return 2 * float(np.sum(1 - np.array(ratios))) - 1
        if lag >= _SHORTEST_REACH and ratio < _LEVELLED * ratios[lag // 2]:
            return None
        ratios.append(ratio)
    return None


def _standard_error(count: int, lag: int, dof: float) -> float:
    """Of `_variance_ratio`: that of a Student's t's squared scale, from pairs of which ``lag / 2`` are alike."""
    return float(np.sqrt(2 * (dof + 3) / dof * max(lag / 2, 1) / count))


def _variance_ratio(logs: Floats, lag: int, dof: float) -> float:
    """One less the correlation at this lag.

    For correlated chi-squares, ``sinh`` of half the log ratio is a scaled Student's t (Pitman and Morgan). Its
    scale by maximum likelihood shrugs off lines, and a running mean takes out the slope of the spectrum.
    """
    ratios = np.clip(logs[lag:] - logs[:-lag], -40, 40)
    squares = np.sinh((ratios - uniform_filter1d(ratios, _TREND_LAGS * lag + 1)) / 2) ** 2

    def excess(log_ratio: float) -> float:
        return float((dof + 1) * np.mean(special.expit(np.log(squares + 1e-300) - log_ratio)) - 1)

    return float(np.exp(optimize.brentq(excess, -30, 60, xtol=1e-9))) if excess(-30) > 0 else 0.0
