"""The check of a fit against its data: a test of every window of every dyadic length, at one family-wise level.

The idea is Davies and Kovac's ("Densities, spectral densities and modality", 2004). Windows overlap by half, so there
are about three for each cell.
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

_NEGLIGIBLE_RATIO = 1e-3  # a relative error that no one would call a misfit, however many the data

LEVEL = 0.01  # This is the family-wise level of the windows.
TOTALS_LEVEL = 0.002  # This is the level of the sums that any fit must keep, which a right fit misses far more rarely.
_NEAR_MISS = 1.0  # a window as extreme as chance gives this many of, at its length
_LENIENCY = 30
_WORTH_TESTING = 2.0  # a smaller excess is never significant, and most windows have one


# Data beside a curve, cell by cell, in a form that any run of cells can be summed in.
#
# Each kind of noise has two additive statistics, ``seen`` and ``size``. Their sums over a window give its test, and the
# likelihood of shifting the curve there. Both are already divided by any general overdispersion, which is not structure.


@dataclass(frozen=True, eq=False)
class CellResiduals(ABC):
    left: Floats  # each cell's extent in x, in order
    right: Floats
    seen: Floats
    size: Floats

    @abstractmethod
    def excess(self, seen: Floats, size: Floats) -> Floats:
        """The signed root of the deviance: positive where the data lie above the curve, 0 if they differ negligibly."""

    @abstractmethod
    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """The one-sided chance of sums like these over these windows."""

    def allowing_for_rounding(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """``seen`` over these windows, given the benefit of any doubt."""
        return seen


class RatioResiduals(CellResiduals):
    """A comparison in which ``seen / size`` is the data over the curve, so that a patch can multiply the curve."""

    @abstractmethod
    def under_shift(self, seen: Floats, size: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """Minus the log-likelihood of the curve times ``exp(shift)``, with two derivatives."""

    @abstractmethod
    def shifted(self, shift: Floats) -> Self:
        """The comparison with such a curve."""

    def best_shift(self, seen: float, size: float) -> float:
        """The shift that reconciles these sums; finite, even for an empty window."""
        return float(np.log((seen + 0.1) / (size + 0.1)))


@dataclass(frozen=True, eq=False)
class CountResiduals(RatioResiduals):
    """``seen`` is a count and ``size`` its expectation. The shift is in the log."""

    on_edges: Floats | None = None  # what lies exactly on each edge, and was shared between the cells beside it

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return _relative_excess(seen, size, POISSON.deviances(seen, size))

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        total = self.seen.sum()
        share, rest = np.minimum(size / total, 1), np.maximum(total - seen, 1e-9)
        return np.where(seen > size, binomial_tail(seen + 1e-9, rest, share), binomial_tail(rest, seen, 1 - share))

    def under_shift(self, seen: Floats, size: Floats, shift: Floats) -> tuple[Floats, Floats, Floats]:
        expected = size * safe_exp(shift)
        return POISSON.deviances(seen, expected) / 2, expected - seen, expected

    def shifted(self, shift: Floats) -> Self:
        return replace(self, size=self.size * np.exp(shift))

    def allowing_for_rounding(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """A rounded value on a window's edge could belong to either side."""
        if self.on_edges is None:
            return seen
        doubt = (self.on_edges[starts] + self.on_edges[stops]) / 2
        return np.clip(size, seen - doubt, seen + doubt)


class GammaResiduals(RatioResiduals):
    """``seen`` is an ordinate over the curve, times ``size``, its gamma shape. The shift is in the log."""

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
    matters = np.abs(seen - size) > _NEGLIGIBLE_RATIO * size
    return np.copysign(np.sqrt(np.maximum(deviance, 0)), seen - size) * matters


@dataclass(frozen=True)
class Check:
    """What the test of a spline against the data as given found, with x on [0, 1]."""

    misfits: Floats  # Each row holds a stretch's start and end, what was observed and fitted there, and a p-value.
    passes: bool  # Lone outliers are listed as misfits, but they are faults of the data and do not fail a fit.
    lost_totals: float  # This is the sum of the squared z-scores of the totals that failed, and 0 if none did.
    dispersion: float = 1.0  # The test allowed for so much general overdispersion.
    outliers: Floats = field(default_factory=lambda: np.zeros((0, 2)))  # Each row holds the x and y of a gross one.


class Windows(NamedTuple):
    """Runs of cells, from ``start`` up to but not including ``stop``."""

    start: Ints
    stop: Ints
    excess: Floats
    p_value: Floats  # family-wise

    def take(self, index: np.ndarray | slice) -> Windows:
        return Windows(*(column[index] for column in self))

    @property
    def number(self) -> int:
        return len(self.start)

    @property
    def sum_of_squares(self) -> float:
        return float(self.excess @ self.excess)


def failing_windows(cell_sums: CellResiduals, is_lenient: bool = False) -> Windows:
    """Each length gets an equal part of `LEVEL`: half for its windows singly, and half for its near misses together.

    With ``is_lenient``, fewer near misses do: enough to try a patch, which must then prove itself, but not to report.
    """
    count, found = len(cell_sums.seen), []
    tests = 2 * (max((count - 1).bit_length(), 1) + 1)
    for length, start, seen, size in _sums(cell_sums):
        stop = np.minimum(start + length, count)
        seen = cell_sums.allowing_for_rounding(seen, size, start, stop)
        excess, as_extreme = cell_sums.excess(seen, size), np.full(len(start), np.inf)
        tested = np.abs(excess) > _WORTH_TESTING
        # How many windows of this length, in either tail, chance would make as extreme: Bonferroni's p-value.
        as_extreme[tested] = 2 * len(start) * cell_sums.tail(seen[tested], size[tested], start[tested], stop[tested])
        p_value = tests * np.minimum(as_extreme, _jointly(as_extreme < _NEAR_MISS) / (_LENIENCY if is_lenient else 1))
        found.append(Windows(start, stop, excess, p_value).take(p_value < LEVEL))
    return Windows(*map(np.concatenate, zip(*found, strict=True)))


def _jointly(is_near_miss: Mask) -> Floats:
    """For each near miss, the chance of so many separate ones. A comb of faint peaks shows in no other way."""
    separate = np.count_nonzero(np.diff(is_near_miss.astype(int), prepend=0) == 1)
    return np.where(is_near_miss, special.gammainc(max(separate, 1), _NEAR_MISS), np.inf)  # Poisson's upper tail


def stretches(windows: Windows) -> Windows:
    """Failing windows as a reader wants them: the worst that do not overlap, in order, joined where they touch."""
    if not windows.number:
        return windows
    kept = _worst_apart(windows)
    kept = kept.take(np.argsort(kept.start))
    continues = (kept.start[1:] == kept.stop[:-1]) & (np.sign(kept.excess[1:]) == np.sign(kept.excess[:-1]))
    first = np.flatnonzero(np.append(True, ~continues))
    excess = np.copysign(np.sqrt(np.add.reduceat(kept.excess**2, first)), kept.excess[first])
    return Windows(
        kept.start[first], np.maximum.reduceat(kept.stop, first), excess, np.minimum.reduceat(kept.p_value, first)
    )


def _sums(cell_sums: CellResiduals) -> Iterator[tuple[int, Ints, Floats, Floats]]:
    """For each length, the starts and the sums. Sums are built by pairs, which keeps small ones beside huge ones."""
    blocks, length = np.array([cell_sums.seen, cell_sums.size]), 1
    yield length, np.arange(blocks.shape[1]), blocks[0], blocks[1]
    while blocks.shape[1] > 1:
        pairs = blocks[:, :-1] + blocks[:, 1:]
        yield 2 * length, length * np.arange(pairs.shape[1]), pairs[0], pairs[1]
        blocks, length = np.add.reduceat(blocks, np.arange(0, blocks.shape[1], 2), axis=1), 2 * length


def _worst_apart(windows: Windows) -> Windows:
    """Greedily, the worst first. After each batch, all that overlap those taken are dropped at once, for speed."""
    taken, kept, batch = np.zeros(windows.stop.max(), bool), [], 16
    waiting = np.argsort(-np.abs(windows.excess), kind="stable")
    while len(waiting):
        for index in waiting[:batch]:
            cells = slice(windows.start[index], windows.stop[index])
            if not taken[cells].any():
                taken[cells] = True
                kept.append(index)
        below, waiting, batch = np.append(0, np.cumsum(taken)), waiting[batch:], 2 * batch
        waiting = waiting[below[windows.stop[waiting]] == below[windows.start[waiting]]]
    return windows.take(np.array(kept))
