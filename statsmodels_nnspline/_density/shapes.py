"""The rises and falls that a table plainly shows."""

from __future__ import annotations

import numpy as np
from scipy import signal

from .._optimization.region import Inequality
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.space import SplineSpace, locate

_CLEARLY = 3.0  # standard errors between neighbouring heights
_VISIBLE = 0.005  # the prominence of a mode, over the greatest height
_FREE_PIECES = 2  # between a rise and a fall: with fewer, no spline does both strictly


def shown_by(counts: Floats, edges: Floats, space: SplineSpace, coef: Floats) -> tuple[Inequality, ...]:
    """A bin that is clearly lower than the one before, and clearly higher than the next, holds no mode.

    If the spline ``coef`` has more modes than the table, some are invented, and any difference counts as clear.
    """
    roots, widths = np.sqrt(counts / np.diff(edges)), np.diff(edges)
    scores = np.diff(roots) / np.sqrt(1 / widths[1:] + 1 / widths[:-1]) * 2
    curve = space.evaluate(coef, knots.subdivide(space.breaks, np.full(space.pieces, 4)))
    is_inventive = _modes(curve, _VISIBLE) > _modes(roots, 0)
    steps = np.sign(scores) * (np.abs(scores) > (0 if is_inventive else _CLEARLY))
    # Beyond the ends there is nothing, so an end bin that is lower than its neighbour goes on that way.
    before, after = np.append(1, steps), np.append(steps, -1)
    by_bin = np.where(before == after, before, 0) * (counts > 0)
    first, last = (locate(edges, space.breaks[:-1] + share * space.widths)[0] for share in (0.001, 0.999))
    changes = np.cumsum(np.diff(by_bin, prepend=0) != 0)
    signs = np.where(changes[first] == changes[last], by_bin[first], 0)  # a piece must lie within one run of bins
    for distance in range(1, _FREE_PIECES + 1):
        clash = signs[distance:] * signs[:-distance] < 0
        signs[distance:][clash] = signs[:-distance][clash] = 0
    return tuple(Inequality(1, sign, 0, _stretches(signs == sign, space)) for sign in (1, -1) if (signs == sign).any())


def _modes(values: Floats, prominence: float) -> int:
    return len(signal.find_peaks(np.pad(values, 1), prominence=prominence * values.max())[0])


def _stretches(applies: np.ndarray, space: SplineSpace) -> tuple[tuple[float, float], ...]:
    ends = space.breaks[np.flatnonzero(np.diff(applies, prepend=False, append=False))]
    return tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
