"""The check of a fit against its data: a test of every window of every dyadic length, at one family-wise level.

The data lie in *cells* along x, such as bins or ordinates, and a *window* is a run of 1, 2, 4, ... cells. Windows of
one length overlap by half, so there are about three windows for each cell. The idea is Davies and Kovac's ("Densities,
spectral densities and modality", 2004).

A model describes its data and its curve as `CellResiduals`. `failing_windows` tests them, `stretches` reduces the
failures to a short list, and the model reports that list in a `Check`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from .._splines.arrays import Floats, Ints, Mask
from .families import GAMMA, POISSON, binomial_tail, gamma_tails, safe_exp

# The family-wise level of the tests of all the windows.
LEVEL = 0.01
# The level of the tests of the totals that any fit must keep. A correct fit fails them far more rarely than this.
TOTALS_LEVEL = 0.002

# No one would call a smaller relative error a misfit, however many the data.
_NEGLIGIBLE_RATIO = 1e-3
# A window is a near miss if chance would make fewer than this many windows of its length as extreme, on average.
_NEAR_MISS = 1.0
# The lenient test divides the joint p-value of the near misses by this factor.
_LENIENCY = 30
# A smaller z-score is never significant. Most windows have one, and their tail probabilities are not computed.
_LEAST_TESTED_EXCESS = 2.0


@dataclass(frozen=True, eq=False)
class CellResiduals(ABC):
    """The residuals of the data from a curve, cell by cell, in a form that can be summed over any window.

    Each subclass stands for one kind of noise, and defines two additive statistics, ``seen`` and ``size``. Their sums
    over a window give its test, and for `RatioResiduals` the likelihood of shifting the curve there. Both are already
    divided by any general overdispersion, so that it is not taken for a misfit.

    The methods take such sums, with an element for each window. A window runs from the cell in ``starts`` up to, but
    not including, the cell in ``stops``.
    """

    left: Floats  # The x at which each cell starts, in increasing order.
    right: Floats  # The x at which each cell ends.
    seen: Floats
    size: Floats

    @abstractmethod
    def excess(self, seen: Floats, size: Floats) -> Floats:
        """Return each window's z-score, which is the signed square root of its deviance.

        It is positive where the data lie above the curve, and 0 where they differ negligibly.
        """

    @abstractmethod
    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return each window's one-sided p-value, in the direction in which its data depart from the curve."""

    def allowing_for_rounding(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Move each window's ``seen`` as far towards the curve as the rounding of the data allows."""
        return seen


class RatioResiduals(CellResiduals):
    """Residuals for which ``seen / size`` is the ratio of the data to the curve, so that a patch can correct it.

    A *shift* is a change in the log of the curve: it multiplies the curve by ``exp(shift)``.
    """

    @abstractmethod
    def under_shift(self, seen: Floats, size: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """Return half the deviance from the shifted curve, and its first and second derivatives in the shift."""

    @abstractmethod
    def shifted(self, shift: Floats) -> Self:
        """Return the residuals from the curve times ``exp(shift)``, given a shift for each cell."""

    def best_shift(self, seen: float, size: float) -> float:
        """Return the constant shift that fits these sums. The added 0.1 keeps it finite for an empty window."""
        return float(np.log((seen + 0.1) / (size + 0.1)))


@dataclass(frozen=True, eq=False)
class CountResiduals(RatioResiduals):
    """Residuals of counts: ``seen`` is a count, and ``size`` is its expectation under the curve."""

    # For a sample, the count that lies exactly on each edge, and was shared between the two cells beside it.
    on_edges: Floats | None = None

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return _relative_excess(seen, size, POISSON.deviances(seen, size))

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Given the total of all the counts, the count in a window is binomial."""
        total = self.seen.sum()
        share = np.minimum(size / total, 1)
        rest = np.maximum(total - seen, 1e-9)
        return np.where(seen > size, binomial_tail(seen + 1e-9, rest, share), binomial_tail(rest, seen, 1 - share))

    def under_shift(self, seen: Floats, size: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        expected = size * safe_exp(shift)
        return POISSON.deviances(seen, expected) / 2, expected - seen, expected

    def shifted(self, shift: Floats) -> Self:
        return replace(self, size=self.size * np.exp(shift))

    def allowing_for_rounding(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """A rounded value on a window's edge could belong to either side, but was counted half to each."""
        if self.on_edges is None:
            return seen
        ambiguous = (self.on_edges[starts] + self.on_edges[stops]) / 2
        return np.clip(size, seen - ambiguous, seen + ambiguous)


class GammaResiduals(RatioResiduals):
    """Residuals of a periodogram: ``size`` is an ordinate's gamma shape, and ``seen`` is ``size * ordinate / curve``.

    If the curve is right, ``seen`` is a gamma variable of shape ``size`` and scale 1, and so are sums over windows.
    """

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return _relative_excess(seen, size, size * GAMMA.deviances(seen, size))

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        below, above = gamma_tails(seen, size)
        return np.where(seen > size, above, below)

    def under_shift(self, seen: Floats, size: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        relative = seen * safe_exp(-shift)
        return size * GAMMA.deviances(relative, size) / 2, size - relative, relative

    def shifted(self, shift: Floats) -> Self:
        return replace(self, seen=self.seen * np.exp(-shift))


def _relative_excess(seen: Floats, size: Floats, deviance: Floats) -> Floats:
    """Return the signed square root of the deviance, or 0 where the relative error is negligible."""
    matters = np.abs(seen - size) > _NEGLIGIBLE_RATIO * size
    return np.where(matters, np.copysign(np.sqrt(np.maximum(deviance, 0)), seen - size), 0)


@dataclass(frozen=True)
class Check:
    """The result of testing a spline against the data as given, with x on [0, 1]."""

    misfits: Floats  # Each row holds a stretch's start and end, what was observed and fitted there, and a p-value.
    dispersion: float = 1.0  # The factor of general overdispersion that the test allowed for.
    outliers: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds a gross outlier's x and y.


class Windows(NamedTuple):
    """Runs of cells, from ``start`` up to but not including ``stop``, with the result of each one's test."""

    start: Ints
    stop: Ints
    excess: Floats  # The z-score: see `CellResiduals.excess`.
    p_value: Floats  # The p-value, adjusted for all the tests in the family.

    def take(self, index: np.ndarray | slice) -> Windows:
        return Windows(*(column[index] for column in self))

    @property
    def number(self) -> int:
        return len(self.start)

    @property
    def sum_of_squares(self) -> float:
        return float(self.excess @ self.excess)


def failing_windows(residuals: CellResiduals, is_lenient: bool = False) -> Windows:
    """Test every window, and return those that fail at the family-wise `LEVEL`.

    By Bonferroni's rule, each length of window gets an equal part of the level. Half of that part goes to testing its
    windows singly, and half to testing whether too many of them are near misses.

    With ``is_lenient``, fewer near misses suffice. The result then justifies trying a patch, which must pass a test of
    its own, but does not justify reporting a misfit.
    """
    count = len(residuals.seen)
    found = [Windows(*np.zeros((2, 0), int), *np.zeros((2, 0)))]
    tests = 2 * (max((count - 1).bit_length(), 1) + 1)  # There are two tests for each length.
    for length, start, seen, size in _window_sums(residuals):
        stop = np.minimum(start + length, count)
        seen = residuals.allowing_for_rounding(seen, size, start, stop)
        excess = residuals.excess(seen, size)
        as_extreme = np.full(len(start), np.inf)
        tested = np.abs(excess) > _LEAST_TESTED_EXCESS
        if not tested.any():
            continue
        # Bonferroni's p-value is the number of windows of this length that chance would make as extreme, on average
        # and counting both tails.
        as_extreme[tested] = 2 * len(start) * residuals.tail(seen[tested], size[tested], start[tested], stop[tested])
        p_value = tests * np.minimum(
            as_extreme, _joint_p_values(as_extreme < _NEAR_MISS) / (_LENIENCY if is_lenient else 1)
        )
        found.append(Windows(start, stop, excess, p_value).take(p_value < LEVEL))
    return Windows(*map(np.concatenate, zip(*found, strict=True)))


def _joint_p_values(is_near_miss: Mask) -> Floats:
    """Return, for each near miss, the chance of at least so many separate near misses; for other windows, infinity.

    A run of adjacent near misses counts as one, and the number of runs is taken to be Poisson with mean `_NEAR_MISS`.
    No other test detects a comb of faint peaks.
    """
    separate = np.count_nonzero(np.diff(is_near_miss.astype(int), prepend=0) == 1)
    return np.where(is_near_miss, special.gammainc(max(separate, 1), _NEAR_MISS), np.inf)


def stretches(windows: Windows) -> Windows:
    """Reduce the failing windows to the stretches that are reported: the worst that do not overlap, in order of x.

    Windows that touch and err in the same direction are joined. A joined stretch takes the root of the sum of their
    squared z-scores, and the least of their p-values.
    """
    if not windows.number:
        return windows
    kept = _worst_disjoint(windows)
    kept = kept.take(np.argsort(kept.start))
    continues = (kept.start[1:] == kept.stop[:-1]) & (np.sign(kept.excess[1:]) == np.sign(kept.excess[:-1]))
    first = np.flatnonzero(np.append(True, ~continues))
    excess = np.copysign(np.sqrt(np.add.reduceat(kept.excess**2, first)), kept.excess[first])
    return Windows(
        kept.start[first], np.maximum.reduceat(kept.stop, first), excess, np.minimum.reduceat(kept.p_value, first)
    )


def _window_sums(residuals: CellResiduals) -> Iterator[tuple[int, Ints, Floats, Floats]]:
    """Yield each length of window, with the windows' first cells and their sums of ``seen`` and of ``size``.

    Each sum adds two blocks of half the length. Differences of cumulative sums would lose a small sum beside huge ones.
    """
    blocks = np.array([residuals.seen, residuals.size])
    length = 1
    yield length, np.arange(blocks.shape[1]), blocks[0], blocks[1]
    while blocks.shape[1] > 1:
        pairs = blocks[:, :-1] + blocks[:, 1:]
        yield 2 * length, length * np.arange(pairs.shape[1]), pairs[0], pairs[1]
        blocks = np.add.reduceat(blocks, np.arange(0, blocks.shape[1], 2), axis=1)
        length = 2 * length


def _worst_disjoint(windows: Windows) -> Windows:
    """Choose windows that do not overlap, greedily, from the largest absolute z-score down.

    For speed they are taken in batches, and after each batch all that overlap a chosen window are dropped at once.
    """
    taken = np.zeros(windows.stop.max(), bool)
    kept = []
    batch = 16
    waiting = np.argsort(-np.abs(windows.excess), kind="stable")
    while len(waiting):
        for index in waiting[:batch]:
            cells = slice(windows.start[index], windows.stop[index])
            if not taken[cells].any():
                taken[cells] = True
                kept.append(index)
        below = np.append(0, np.cumsum(taken))
        waiting = waiting[batch:]
        batch = 2 * batch
        waiting = waiting[below[windows.stop[waiting]] == below[windows.start[waiting]]]
    return windows.take(np.array(kept))
