"""Keeping the data's power in each hill of the spectrum.

Whittle's likelihood balances the ratios of the ordinates to the curve, not their sum. Where a few tall ordinates hold
most of the power, a curve that fits them well may still hold far less, or more.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, signal
from scipy.interpolate import PchipInterpolator

from .._splines import knots
from .._splines.arrays import Floats
from .ordinates import Ordinates

_TOLERANCE = 0.07  # in the log of a hill's power: less would copy more of the tallest ordinates' noise
_VALLEY = 1.5  # the depth, in log power, that parts two hills
_MOST_RAISE = 3.0  # in log power: what needs more is a misfit, for the check to find


def conserving(log_curve: Callable[[Floats], Floats], nodes: Floats, data: Ordinates) -> Callable[[Floats], Floats]:
    """What to add to a log spectrum, whose detail ``nodes`` resolve, to bring each hill's power near the data's.

    It is in proportion to the spectrum itself, which is the change that the likelihood minds least.
    """
    edges = np.concatenate([data.nodes[:1], (data.nodes[1:] + data.nodes[:-1]) / 2, data.nodes[-1:]])
    band = edges[[0, -1]]
    if data.origin == 0 and 0 < data.nodes[0] < 1.01 * (data.nodes[1] - data.nodes[0]):
        # The mean took what lay below the first Fourier frequency's cell, yet the curve goes on to zero.
        edges[0], band[0] = data.nodes[0] / 2, 0
    cells = knots.distinct(np.union1d(band, nodes.clip(*band)))[0]
    cells = knots.subdivide(cells, np.full(len(cells) - 1, 4))
    x = (cells[1:] + cells[:-1]) / 2
    logs = log_curve(x)
    limits = np.concatenate([[0], signal.find_peaks(-logs, prominence=_VALLEY)[0], [len(x)]])
    powers, parts = data.power * np.diff(edges), np.searchsorted(data.nodes, cells[limits[1:-1]])
    valleys, raises, shapes = np.exp(np.r_[-np.inf, logs[limits[1:-1]], -np.inf]), [], []
    for number, own in enumerate(np.split(powers, parts)):
        hill = slice(limits[number], limits[number + 1])
        heights = np.exp(logs[hill])
        shapes.append(np.maximum(heights - valleys[number : number + 2].max(), 0) / heights.max())
        raises.append(_raise(heights * np.diff(cells)[hill], shapes[-1], own.sum()) if len(own) else 0.0)
    if not np.any(raises):
        return np.zeros_like
    # Each hill's part starts from zero at its higher valley, so that nothing jumps there.
    added = np.repeat(raises, np.diff(limits)) * np.concatenate(shapes)
    return PchipInterpolator(np.r_[-1, x, 2], np.pad(added, 1, mode="edge"))


def _raise(masses: Floats, shape: Floats, power: float) -> float:
    """The multiple of ``shape`` to add to the log of a hill."""

    def error(rise: float) -> float:
        return float(np.log(masses @ np.exp(rise * shape) / power))

    allowed = np.clip(error(0), -_TOLERANCE, _TOLERANCE)
    if allowed == error(0):
        return 0.0
    furthest = _MOST_RAISE if allowed < 0 else -1.0  # lowered by more, the top would turn into a hollow
    if (error(furthest) - allowed) * allowed > 0:
        return furthest
    return float(optimize.brentq(lambda rise: error(rise) - allowed, *sorted([0, furthest]), xtol=1e-9))
