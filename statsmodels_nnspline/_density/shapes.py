"""Shapes that hold on stretches: a single mode, and the rises and falls that a table plainly shows."""

from __future__ import annotations

import numpy as np
from scipy import optimize, signal

from .._optimization.region import Inequality
from .._splines import knots
from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace, locate

_CLEARLY = 3.0  # standard errors between neighbouring heights
_VISIBLE = 0.005  # the prominence of a mode, over the greatest height
_FREE_PIECES = 2  # between a rise and a fall: with fewer, no spline does both strictly
_RAMP = 0.05  # the least relative step of an anchor's coefficients; smaller over a long stretch, to stay near the level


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


def unimodal(level: Floats, space: SplineSpace) -> tuple[Inequality, ...]:
    """Rising, concave on two pieces, then falling. The mode is that of the best unimodal fit to the ``level``."""
    peaks = np.flatnonzero((level >= np.append(0, level[:-1])) & (level >= np.append(level[1:], 0)))
    peaks = peaks[np.argsort(-level[peaks])][:20]
    mode = space.greville[min(peaks, key=lambda peak: _unimodal_error(level, space.masses, int(peak)))]
    middle = int(np.clip(np.abs(space.breaks - mode).argmin(), 1, max(space.pieces - 1, 1)))
    low, high = space.breaks[middle - 1], space.breaks[min(middle + 1, space.pieces)]
    parts = (1, 1, 0.0, low), (2, -1, low, high), (1, -1, high, 1.0)
    return tuple(Inequality(der, sign, 0, ((start, end),)) for der, sign, start, end in parts if start < end)


def anchor_for(inequalities: tuple[Inequality, ...], level: Floats, space: SplineSpace) -> Floats:
    """Coefficients that meet slopes, and one concave top, strictly: the ``level``, raised where it must be."""
    signs, anchor = np.zeros(space.size - 1), level.copy()
    for slope in (each for each in inequalities if each.der == 1):
        signs[_coefficients(slope, space, space.degree)] = slope.sign
    ramp = 1 + min(_RAMP, 2 / max(int(np.count_nonzero(signs)), 1))
    for index in np.flatnonzero(signs > 0):
        anchor[index + 1] = max(anchor[index + 1], ramp * anchor[index])
    for index in np.flatnonzero(signs < 0)[::-1]:
        anchor[index] = max(anchor[index], ramp * anchor[index + 1])
    for top in (each for each in inequalities if each.der == 2):
        window = _coefficients(top, space, space.degree + 1)
        inner = space.breaks[np.flatnonzero(top.applies(space))]
        places = (
            space.knots[1:-1] - inner[-1]
        )  # about the vertex: the parabola's coefficients are means of their products
        sums, squares = (np.convolve(values, np.ones(space.degree), "valid")[window] for values in (places, places**2))
        bowl = sums**2 - squares
        anchor[window] = 1.5 * anchor.max() * (1 - 0.25 * bowl / np.abs(bowl).max())
    return anchor


def _modes(values: Floats, prominence: float) -> int:
    return len(signal.find_peaks(np.pad(values, 1), prominence=prominence * values.max())[0])


def _unimodal_error(level: Floats, weights: Floats, peak: int) -> float:
    sides = (slice(peak + 1), True), (slice(peak, None), False)
    fits = [
        (part, optimize.isotonic_regression(level[part], weights=weights[part], increasing=up).x) for part, up in sides
    ]
    return sum(float(weights[part] @ (fit - level[part]) ** 2) for part, fit in fits)


def _coefficients(inequality: Inequality, space: SplineSpace, per_piece: int) -> Ints:
    return np.unique(space.stride * np.flatnonzero(inequality.applies(space))[:, None] + np.arange(per_piece))


def _stretches(applies: np.ndarray, space: SplineSpace) -> tuple[tuple[float, float], ...]:
    ends = space.breaks[np.flatnonzero(np.diff(applies, prepend=False, append=False))]
    return tuple(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))
