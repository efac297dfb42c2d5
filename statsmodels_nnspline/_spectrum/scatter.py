"""What the scatter of a periodogram says about its degrees of freedom and the correlation of its ordinates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.ndimage import uniform_filter1d

from .._splines.arrays import Floats

_LONGEST_LAG = 64
_MOST_PAIRS = 20_000
_MOST_DOF = 1e4


@dataclass(frozen=True)
class Scatter:
    inflation: float  # ordinates per independent one: the sum of their correlations
    dof: float | None = None  # set only where the data plainly contradict the stated value


def measure_scatter(power: Floats, dof: float) -> Scatter:
    """Add up correlations lag by lag until they vanish. If they never do, the stated ``dof`` is too low."""
    logs = np.log(power[-_MOST_PAIRS:])
    if len(logs) < 32:
        return Scatter(1.0)
    longest = int(np.clip(len(logs) // 10, 4, _LONGEST_LAG))
    inflation = _inflation(logs, dof, longest)
    if inflation is not None:
        return Scatter(inflation)
    for _ in range(3):  # two gamma variables that differ by less than their dof implies have a larger one
        dof = min(dof / max(_variance_ratio(logs, 3, dof), 1 / _MOST_DOF), max(dof, _MOST_DOF))
    return Scatter(_inflation(logs, dof, 4) or 1.0, dof)


def _inflation(logs: Floats, dof: float, longest: int) -> float | None:
    inflation, ratios = 1.0, []
    for lag in range(1, longest + 1):
        ratios.append(_variance_ratio(logs, lag, dof))
        error = 1.2 * np.sqrt(2 * (dof + 3) / dof * max(lag / 2, 1) / len(logs))
        if 1 - ratios[-1] < np.clip(1.5 * error, 0.1, 0.4):
            return inflation
        if lag >= 4 and ratios[-1] < 1.25 * ratios[lag // 2 - 1]:  # levelled off, short of full variance
            return None
        inflation += 2 * (1 - ratios[-1])
    return None


def _variance_ratio(logs: Floats, lag: int, dof: float) -> float:
    """One less the correlation at this lag.

    For correlated chi-squares, ``sinh`` of half the log ratio is a scaled Student's t (Pitman and Morgan). Its
    scale by maximum likelihood shrugs off lines, and a running mean takes out the slope of the spectrum.
    """
    ratios = np.clip(logs[lag:] - logs[:-lag], -40, 40)
    window = 12 * lag + 1
    squares = np.sinh((ratios - uniform_filter1d(ratios, window)) / 2) ** 2

    def excess(log_ratio: float) -> float:
        return float((dof + 1) * np.mean(special.expit(np.log(squares + 1e-300) - log_ratio)) - 1)

    return float(np.exp(optimize.brentq(excess, -30, 60, xtol=1e-9))) if excess(-30) > 0 else 0.0
