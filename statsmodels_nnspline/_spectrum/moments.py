"""Summaries of a fitted spectral density: its moments, and the exponent of the power law that is nearest to it.

Both are integrals, which Gauss quadrature finds piece by piece. Powers and logs of the frequency are singular at zero,
so the pieces are cut further, until each cell is short compared with its distance from zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._base.piecewise import Piecewise
from .._splines import bernstein
from .._splines.arrays import Floats

# The largest absolute order of a moment.
HIGHEST_ORDER = 20
# Each cell has this many nodes. The rule is then exact for a piece of degree 10 times f ** 20.
_NODES = 16
# The ends of a cell differ by at most this factor, at which the rule integrates any other allowed power to rounding.
_CELL_RATIO = 1.5


def moment(density: Piecewise, order: float, low: float, high: float) -> float:
    """Return the integral of ``f ** order * density(f)`` from ``low`` to ``high``, which lie in the fitted band.

    ``order`` must be whole if ``low`` is negative, and above -1 if the range includes zero.
    """
    knots = density.axis.from_unit(density.breaks)
    total = 0.0
    if high > max(low, 0):
        total += _positive_moment(density, knots, order, max(low, 0), high)
    if low < min(high, 0):
        total += (-1) ** round(order) * _positive_moment(lambda f: density(-f), -knots, order, max(-high, 0), -low)
    return total


def exponent(density: Piecewise, low: float, high: float) -> float:
    """Return minus the least-squares slope of the log density on ``u = log f``, with u uniform over the range.

    Over a range of length L, the slope is ``12 / L^3`` times the integral of ``(u - mean u) * log density``. The result
    is NaN if the density is not positive throughout.
    """
    f, weights = _rule(density.axis.from_unit(density.breaks), low, high)
    values = density(f)
    length = np.log(high / low)
    if not values.min() > 0:
        return np.nan
    centred = np.log(f / low) - length / 2
    return float(-12 / length**3 * (weights / f * centred) @ np.log(values / values[0]))


def _positive_moment(
    density: Callable[[Floats], Floats], knots: Floats, order: float, low: float, high: float
) -> float:
    """Return a moment over ``0 <= low < high``."""
    total = 0.0
    if low == 0:
        # On the piece that starts at zero, the Gauss-Jacobi rule has f ** order as its weight, and so is exact.
        low = float(knots[knots > 0].min(initial=high))
        nodes, weights = special.roots_sh_jacobi(_NODES, order + 1, order + 1)
        total = low ** (order + 1) * weights @ density(low * nodes)
    f, weights = _rule(knots, low, high)
    return float(total + (weights * f**order) @ density(f))


def _rule(knots: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    """Return the nodes and weights of a composite Gauss-Legendre rule from ``low > 0`` to ``high``."""
    count = int((np.log(high) - np.log(low)) / np.log(_CELL_RATIO)) + 2
    cells = np.union1d(np.geomspace(low, high, count), knots.clip(low, high))
    nodes, weights = bernstein.gauss_legendre(_NODES)
    return (cells[:-1] + np.outer(nodes, np.diff(cells))).ravel(), np.outer(weights, np.diff(cells)).ravel()
