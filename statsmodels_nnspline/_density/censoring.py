"""The likelihood of values that are known only to lie in intervals, which may overlap.

Each row of the data is rounded to a run of consecutive bins. If bin j has the expected count ``mu_j``, and the run of
row k has the expected count ``M_k``, then ``w_k`` such rows give the log-likelihood

    sum over the rows of w_k log(M_k) - sum over the bins of mu_j.

It is concave in ``mu``, and so in the spline. If every run is one bin long, it is the likelihood of a histogram. The
second sum is constant under unit mass, and makes the gradient small at the fit.

On a circle, a row may pass the end of the period. Its run then goes on into a second lap of the same bins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._estimation.families import Likelihood, Multinomial
from .._optimization.objective import Squares
from .._splines.arrays import TINY, Floats, Ints, Mask
from .._splines.banded import Rows

_EM_STEPS = 150  # Each step removes the share of the error that the observed information is of the complete one.
# The information about a bin is at least this share of what uncensored data would give, which keeps it invertible.
_LEAST_INFORMATION = 1e-6


class IntervalRows(NamedTuple):
    """So many values lie between ``low`` and ``high``. An exact value has equal ends.

    On a circle, ``low`` lies in the first period, and ``high`` is at most one period above it.
    """

    low: Floats
    high: Floats
    counts: Floats

    @property
    def is_exact(self) -> Mask:
        return self.low == self.high

    def take(self, index: Any) -> IntervalRows:
        return IntervalRows(self.low[index], self.high[index], self.counts[index])

    def in_bins(self, edges: Floats, is_periodic: bool) -> RunCounts | None:
        """Round the rows to runs of these bins. Return None if each lies in one bin, as in a histogram."""
        first, last = runs_of(self.low, self.high, _two_laps(edges) if is_periodic else edges)
        if np.array_equal(first, last):
            return None
        bins = len(edges) - 1
        lap = first // bins * bins  # A row that starts just short of the end of the period is rounded into the next.
        return RunCounts.of(first - lap, np.minimum(last, first + bins - 1) - lap, self.counts, bins)


def _two_laps(edges: Floats) -> Floats:
    return np.append(edges, edges[1:] + np.ptp(edges))


def runs_of(low: Floats, high: Floats, edges: Floats) -> tuple[Ints, Ints]:
    """Return the first and last bin of each row, after rounding both its ends to the nearest edges.

    A row that would then be empty, such as an exact value, gets the bin that holds its midpoint.
    """
    low = low.clip(edges[0], edges[-1])
    high = high.clip(edges[0], edges[-1])
    last_bin = len(edges) - 2
    centres = (edges[1:] + edges[:-1]) / 2
    first, last = np.searchsorted(centres, low), np.searchsorted(centres, high, "right") - 1
    own = np.clip(np.searchsorted(edges, (low + high) / 2, "right") - 1, 0, last_bin)
    return np.where(last < first, own, first), np.where(last < first, own, last)


@dataclass(frozen=True, eq=False)
class RunCounts:
    """``table[a, b]`` counts the rows that run from bin a to bin b, both included. Its lower triangle is zero."""

    table: Floats
    laps: int = 1  # The table lists the bins twice if any row passes the end of a period.

    @classmethod
    def of(cls, first: Ints, last: Ints, counts: Floats, bins: int) -> RunCounts:
        laps = 1 + int(last.max()) // bins
        size = laps * bins
        return cls(np.bincount(first * size + last, counts, size * size).reshape(size, size), laps)

    @cached_property
    def total(self) -> float:
        return float(self.table.sum())

    @property
    def own(self) -> Floats:
        """The count of the rows that lie in each bin alone."""
        return self._folded(np.diagonal(self.table))

    def thinned(self, shares: Floats, imputed: Floats) -> RunCounts:
        """Return the rows that are left if each bin keeps these ``shares`` of its ``imputed`` count."""
        table = np.zeros(self.table.shape)
        table.ravel()[self._occupied] = self.counts * self.run_sums(shares * imputed) / self.run_sums(imputed)
        return replace(self, table=table)

    def with_own(self, own: Floats) -> RunCounts:
        """Share the rows that lie in one bin among the bins anew, in proportion to ``own``."""
        table = self.table.copy()
        np.fill_diagonal(table, np.pad(own * (self.own.sum() / own.sum()), (0, len(table) - len(own))))
        return replace(self, table=table)

    def regrouped(self, edges: Floats, new_edges: Floats, imputed: Floats) -> RunCounts | None:
        """Round the rows from the bins with these ``edges`` to new bins, which have these ``imputed`` counts.

        An open bin may have been split into parts along a fitted tail. A row that lies within it is shared among those
        parts, as the count of a table's open bin is, since a fit would otherwise be free to do anything there.
        """
        first, last = np.nonzero(self.table)
        ends = _two_laps(edges)
        runs = IntervalRows(ends[first], ends[last + 1], self.counts).in_bins(new_edges, self.laps > 1)
        if runs is None:
            return None
        table = runs.table.copy()
        parent = np.searchsorted(edges, (new_edges[1:] + new_edges[:-1]) / 2)
        for start, end in np.argwhere(np.triu(table[: len(parent), : len(parent)], 1) * (parent == parent[:, None])):
            parts = np.arange(start, end + 1)
            shares = imputed[parts] + TINY
            table[parts, parts] += table[start, end] * (shares / shares.sum())
            table[start, end] = 0
        return replace(runs, table=table)

    def run_sums(self, by_bin: Floats) -> Floats:
        """Return the sum of ``by_bin`` over each run that has rows, in the order of `counts`."""
        # Each sum starts afresh at its own first bin. A difference of cumulative sums would lose a far tail.
        return np.cumsum(self._upper * np.tile(by_bin, self.laps), axis=1).ravel()[self._occupied]

    @cached_property
    def counts(self) -> Floats:
        return self.table.ravel()[self._occupied]

    def log_likelihood(self, expected: Floats) -> float:
        return float(self.counts @ np.log(self.run_sums(expected)) - expected.sum())

    def imputed(self, expected: Floats) -> Floats:
        """Share each row among its bins in proportion to their ``expected`` counts: the E step of the EM algorithm."""
        return expected * self._em_factors(self.counts, expected)

    def self_consistent(self, start: Floats) -> Floats:
        """Approach Turnbull's nonparametric estimate of the counts in the bins, by the EM algorithm.

        Bins that no row tells apart keep the proportions that they have in ``start``.
        """
        counts = start
        for _ in range(_EM_STEPS):
            counts = self.imputed(counts + TINY)
        return counts

    def highest_log_likelihood(self, counts: Floats) -> float:
        """Return an upper bound on the log-likelihood of any histogram, which is tight near Turnbull's estimate.

        By Jensen's inequality, no histogram beats ``counts`` by more than ``n log(g)``, where g is the largest factor
        by which an EM step would multiply a bin.
        """
        return self.log_likelihood(counts) + self.total * float(np.log(self._em_factors(self.counts, counts).max()))

    def curvature(self, expected: Floats) -> Floats:
        """Return minus the Hessian of the log-likelihood in the logs of the bins' counts, less its gradient's term.

        That is the sum over the rows of ``w p p'``, where p holds the row's conditional probabilities of the bins.
        """
        return self._outer_products(self.counts, expected)

    def information(self, expected: Floats) -> Floats:
        """Return the information about the logs of the bins' counts, by Louis's formula.

        It is the information of complete data, ``diag(expected)``, less the conditional covariance of each row's bin.
        That leaves ``w p p'`` for each row that spans several bins, and on the diagonal the part of each expected count
        that those rows do not account for, which estimates the count of the rows that lie in that bin alone.

        Where few rows reach, that estimate can be negative by chance, and is then left out. A row in such a bin would
        be a huge number of standard deviations, which REML would take for a signal. So a bin that has rows of its own
        gets at least the information of one row, or of its expected count if that is less.
        """
        wide = self.counts * self._is_wide
        from_wide_rows = expected * self._em_factors(wide, expected)
        least = np.maximum(np.minimum(self.own, expected).clip(max=1), _LEAST_INFORMATION * expected)
        remainder = np.maximum(expected - from_wide_rows, least)
        return self._outer_products(wide, expected) + np.diag(remainder)

    def scoring_step(self, expected: Floats, weights: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Return ``R`` and ``r`` such that ``R' R`` is the `information`, and ``R' r`` the gradient in the logs.

        Each bin's part of both is multiplied by its entry in ``weights``.
        """
        lower = linalg.cholesky(self.information(expected), lower=True, check_finite=False)
        root = np.sqrt(weights)
        gradient = self.imputed(expected) - expected
        return lower.T * root, linalg.solve_triangular(lower, root * gradient, lower=True, check_finite=False)

    def _em_factors(self, counts: Floats, expected: Floats) -> Floats:
        """Return each bin's part of these ``counts`` of the runs, over its ``expected`` count."""
        return self._folded(np.diagonal(self._covering(counts / self.run_sums(expected))))

    def _outer_products(self, counts: Floats, expected: Floats) -> Floats:
        sums = self.run_sums(expected)
        upper = self._covering(counts / sums / sums) * self._upper
        return self._folded(self._folded(upper + np.triu(upper, 1).T).T) * expected * expected[:, None]

    def _folded(self, values: Floats) -> Floats:
        """Add up the laps along the first axis."""
        return values.reshape(self.laps, -1, *values.shape[1:]).sum(axis=0)

    def _covering(self, by_run: Floats) -> Floats:
        """Return the matrix whose entry (j, l), for j <= l, sums ``by_run`` over the runs that hold both bins."""
        table = np.zeros(self.table.shape)
        table.ravel()[self._occupied] = by_run
        return np.cumsum(np.cumsum(table[:, ::-1], axis=1)[:, ::-1], axis=0)

    @cached_property
    def _occupied(self) -> Ints:
        return np.flatnonzero(self.table)

    @cached_property
    def _is_wide(self) -> Floats:
        return self._occupied % (len(self.table) + 1) > 0  # The others lie on the diagonal.

    @cached_property
    def _upper(self) -> Floats:
        return np.triu(np.ones(self.table.shape))


@dataclass(frozen=True, eq=False)
class CensoredLikelihood(Likelihood):
    """The likelihood of a spline: ``rows @ c`` are the bins' expected counts, and ``data`` Turnbull's estimate."""

    runs: RunCounts

    def deviance(self, expected: Floats) -> float:
        return 2 * (self._saturated - self.runs.log_likelihood(expected))

    def precision(self, expected: Floats) -> Floats:
        return self.noise_free(expected).precision(expected)

    def noise_free(self, expected: Floats) -> Multinomial:
        return Multinomial(self.rows, expected)

    def model(self, expected: Floats) -> Squares:
        """Return Newton's quadratic, whose Hessian in the expected counts is dense, and may be singular."""
        # An empty bin may have an expected count of zero, by which the derivatives in the logs cannot be divided.
        scale = np.abs(expected) + 1e-12 * self.runs.total
        sizes, directions = np.linalg.eigh(self.runs.curvature(scale))
        root = (directions * np.sqrt(np.maximum(sizes, 0))).T / scale
        gradient = 2 - 2 * self.runs.imputed(scale) / scale
        constant = self.deviance(expected) - float(gradient @ expected)
        return Squares(self._combined(root), root @ expected, constant, self.rows.combine(gradient))

    def working(self, expected: Floats) -> Squares:
        """Return the least squares of Fisher scoring. As for a histogram, no bin has a variance below one count."""
        expected = np.abs(expected) + 1e-12 * self.runs.total
        root, residuals = self.runs.scoring_step(expected, expected * self.precision(expected))
        root = root / expected
        return Squares(self._combined(root), root @ expected + residuals)

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        return float((-self.runs.run_sums(self.rows @ step) / self.runs.run_sums(self.rows @ coef)).max(initial=0))

    def _combined(self, root: Floats) -> Rows:
        return replace(self.rows, start=np.zeros(len(root), np.intp), values=root @ self.rows.matrix)

    @cached_property
    def _saturated(self) -> float:
        return self.runs.highest_log_likelihood(self.data + TINY)
