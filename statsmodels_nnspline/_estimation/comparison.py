"""Data beside a curve, cell by cell, in a form that any run of cells can be summed in.

Each kind of noise has two additive statistics, ``seen`` and ``size``. Their sums over a window give its test, and the
likelihood of shifting the curve there. Both are already divided by any general overdispersion, which is not structure.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._splines.arrays import Floats, Ints
from .families import GAMMA, POISSON, binomial_tail, gamma_tails, safe_exp

_NEGLIGIBLE_RATIO = 1e-3  # a relative error that no one would call a misfit, however many the data


@dataclass(frozen=True, eq=False)
class Comparison(ABC):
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

    def in_doubt(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """``seen`` over these windows, given the benefit of any doubt."""
        return seen


class Ratios(Comparison):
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
class Counts(Ratios):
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

    def in_doubt(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """A rounded value on a window's edge could belong to either side."""
        if self.on_edges is None:
            return seen
        doubt = (self.on_edges[starts] + self.on_edges[stops]) / 2
        return np.clip(size, seen - doubt, seen + doubt)


class Gammas(Ratios):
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
