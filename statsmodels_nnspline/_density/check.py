"""The check of a fitted density against the histogram or the sample as the user gave it.

There are two tests. The first compares the observed and expected counts in windows of every dyadic length (see
`_estimation.check`), and allows for general overdispersion. The second is Kolmogorov's test of the cumulative counts.
This file also supplies the residuals from which refinement finds its patches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from .._estimation.check import TOTALS_LEVEL, Check, CountResiduals, Windows, failing_windows, stretches
from .._estimation.families import binomial_tail
from .._splines import bernstein
from .._splines.arrays import Floats, Ints, running_sums, slice_sums
from .._splines.space import SplineSpace, locate
from .censoring import RunCounts
from .dispersion.scatter import dispersion_about_fit, long_run_dispersion
from .dispersion.weights import in_bins

_LEAST_EXPECTED = 1e-9  # Floor on the expected count of a cell, so that a stray count never has likelihood zero.
_NEGLIGIBLE_SHARE = 0.002  # A smaller error in the cdf is never reported as a misfit, however large the sample.
_HEAP_REACH_DIVISOR = 16  # A heap may draw its values from up to 1/16 of the distinct values on each side of it.
# Expected count of each cell into which refinement groups a sample. A narrower peak is resolved in the next round.
_CELL_COUNT = 2.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreResiduals(CountResiduals):
    """Imputed counts beside expected ones. Censoring makes a window's imputed count scatter less than a binomial.

    A window is therefore tested as a binomial with fewer trials, by the share of the information that censoring leaves.
    """

    information_sums: Floats  # Entry (a, b) is the sum of the information matrix over the rows < a and columns < b.

    def allowing_for_rounding(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return the count that would be as many standard deviations from ``size`` if nothing were censored."""
        return np.maximum(size + (seen - size) / np.sqrt(self.information_shares(size, starts, stops)), 0)

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        kept = self.information_shares(size, starts, stops)
        total = self.size.sum()
        successes = np.clip(kept * size + np.sqrt(kept) * (seen - size), 0, kept * total)
        failures = kept * total - successes
        chance = np.minimum(size / total, 1)
        at_least, at_most = (
            binomial_tail(successes + 1e-9, failures, chance),
            binomial_tail(failures + 1e-9, successes, 1 - chance),
        )
        return np.where(seen > size, at_least, at_most)

    def information_shares(self, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return the variance of each window's score, given the total, over that of a binomial count."""
        sums = self.information_sums
        share = size / self.size.sum()
        within = sums[stops, stops] - 2 * sums[starts, stops] + sums[starts, starts]
        variance = within - 2 * share * (sums[stops, -1] - sums[starts, -1]) + share**2 * sums[-1, -1]
        return np.clip(variance / (size * (1 - share) + 1e-9), 1e-6, 1)


@dataclass(frozen=True, eq=False)
class CountData:
    """Counts in the cells between consecutive edges on [0, 1], with the tests of a density against them.

    For a table, the cells are the bins and ``on_edges`` is None. For a sample, the edges are the distinct values
    together with 0 and 1, and ``on_edges`` holds the count of each value.

    For sums of weights whose dispersion varies, the counts are effective ones, and ``dispersions`` holds the dispersion
    of each of the histogram's bins, and their edges: see `weights`.

    If rows span several bins, ``runs`` holds them. They are then shared among their bins as the density under test
    says. Such a count less its expectation is the score for the cell's share, so the tests become score tests.
    """

    counts: Floats
    edges: Floats
    on_edges: Floats | None = None
    dispersions: tuple[Floats, Floats] | None = None
    runs: RunCounts | None = None

    @classmethod
    def of_sample(cls, values: Floats, counts: Floats) -> CountData:
        """Make cells from the gaps between a sample's values. Each value gives half its count to either gap."""
        edges, place = np.unique(np.concatenate([[0, 1], values]), return_inverse=True)
        on_edges = np.bincount(place[2:], counts, len(edges))
        on_edges[[0, -1]] *= 2  # A value at 0 or 1 has only one gap beside it, which gets its whole count.
        return cls((on_edges[:-1] + on_edges[1:]) / 2, edges, on_edges)

    def check(self, space: SplineSpace, coef: Floats) -> Check:
        """Test the density with coefficients ``coef`` against the counts.

        The misfits are the failing windows or, if there are none, the stretch on which the cdf fails. Their observed
        and fitted values are shares of the total count.
        """
        expected = self._expected(space, coef)
        cell_sums, dispersion = self._cell_residuals(expected)
        if cell_sums.on_edges is not None:
            # A heap near a window's edge may have drawn its values from either side. So the count that could belong to
            # either side of an edge is taken to be that of the largest heap within reach.
            reach = len(cell_sums.on_edges) // _HEAP_REACH_DIVISOR
            cell_sums = replace(cell_sums, on_edges=maximum_filter1d(cell_sums.on_edges, 2 * reach + 1))
        by_window = stretches(failing_windows(cell_sums))
        by_cdf = self._kolmogorov_test(expected, dispersion)
        listed = by_window if by_window.number else by_cdf
        sums = [self._observed(expected), expected]
        if self.dispersions:  # Report sums of weights, as the user gave them, and not effective counts.
            sums = [each * in_bins(*self.dispersions, self.edges) for each in sums]
        shares = [slice_sums(each, listed.start, listed.stop) / sums[0].sum() for each in sums]
        misfits = np.column_stack([self.edges[listed.start], self.edges[listed.stop], *shares, listed.p_value])
        return Check(misfits, dispersion)

    def nearly_fails(self, space: SplineSpace, coef: Floats) -> bool:
        """Whether any window fails the lenient form of the test, which is enough to try a patch."""
        return failing_windows(self._cell_residuals(self._expected(space, coef))[0], is_lenient=True).number > 0

    def residuals(self, space: SplineSpace, coef: Floats) -> CountResiduals:
        """Return the observed and expected counts in which refinement looks for peaks and dips.

        A table keeps its bins. A sample has its heaps winsorised, and is regrouped into cells of about equal expected
        count.
        """
        cell_sums, dispersion = self._cell_residuals(self._expected(space, coef))
        if self.on_edges is None:
            return cell_sums
        # A heap on a single value is not a peak of the density. Cap each value's count at that of its larger neighbour,
        # but do not let the cap take a gap's count below its expectation.
        padded = np.pad(self.on_edges, 1)
        winsorised = np.minimum(self.on_edges, np.maximum(padded[:-2], padded[2:])) / dispersion
        seen = np.clip(cell_sums.size, (winsorised[:-1] + winsorised[1:]) / 2, cell_sums.seen)
        # Each gap makes up expected / max(observed, _CELL_COUNT) of a new cell. Sparse gaps are thus pooled, while a
        # gap between rounded values stays about one cell, however large its count.
        cell_number, *sums = running_sums(cell_sums.size / np.maximum(seen, _CELL_COUNT), seen, cell_sums.size)
        steps = np.linspace(0, cell_number[-1], max(round(cell_number[-1]), 1) + 1)
        edges, *sums = (np.interp(steps, cell_number, values) for values in (self.edges, *sums))
        return CountResiduals(edges[:-1], edges[1:], np.diff(sums[0]), np.maximum(np.diff(sums[1]), _LEAST_EXPECTED))

    def z_scores(self, space: SplineSpace, coef: Floats) -> Floats:
        """Return each cell's count less its expectation, in standard deviations."""
        cells = self.residuals(space, coef)
        starts = np.arange(len(cells.size))
        return cells.excess(cells.allowing_for_rounding(cells.seen, cells.size, starts, starts + 1), cells.size)

    def _cell_residuals(self, expected: Floats) -> tuple[CountResiduals, float]:
        """Return the observed and expected counts, divided by their overdispersion, and that overdispersion."""
        observed = self._observed(expected)
        widths = np.diff(self.edges)
        if self.on_edges is None:
            dispersion = dispersion_about_fit(observed, expected, widths)
        else:
            around_values = ((each[:-1] + each[1:]) / 2 for each in (expected, widths))
            dispersion = dispersion_about_fit(self.on_edges[1:-1], *around_values)
        cells = self.edges[:-1], self.edges[1:], observed / dispersion, expected / dispersion
        if self.runs:
            sums = np.pad(self.runs.information(expected).cumsum(axis=0).cumsum(axis=1), (1, 0))
            return ScoreResiduals(*cells, information_sums=sums / dispersion), dispersion
        return CountResiduals(*cells, None if self.on_edges is None else self.on_edges / dispersion), dispersion

    def _observed(self, expected: Floats) -> Floats:
        return self.runs.imputed(expected) if self.runs else self.counts

    def _kolmogorov_test(self, expected: Floats, dispersion: float) -> Windows:
        """Apply Kolmogorov's test, and return one window if it fails and none if it passes.

        The window runs from the largest error of the cdf to the end on whose side less of the mass lies.

        Heaping moves values only to their neighbours. The test therefore keeps the whole sample size, and subtracts
        half of ``heap``, a measure of the largest heap, from the error. The sample size is reduced only for a table
        whose overdispersion persists over long runs of bins.
        """
        total = float(self.counts.sum())
        observed = self._observed(expected)
        residuals = observed - expected
        errors = np.cumsum(residuals)
        heap = 0.0
        long_run = 1.0
        if self.on_edges is not None:
            heap = float(self.on_edges.max()) / 2  # The errors are taken halfway up each jump of the sample's cdf.
        elif dispersion > 1:
            # An isolated heap of size h gives the residuals a second difference of size 2 h.
            heap = float(np.abs(np.diff(residuals, 2)).max() / 2)
            long_run = min(long_run_dispersion(observed, np.diff(self.edges)), dispersion)
        worst = int(np.abs(errors).argmax())
        excess = abs(errors[worst]) - heap / 2
        statistic = max(excess, 0.0) / np.sqrt(long_run * total)
        p_value = special.kolmogorov(statistic)
        start, stop = (0, worst + 1) if expected[: worst + 1].sum() <= total / 2 else (worst + 1, len(errors))
        # The cdf at the median has the standard error 1 / (2 sqrt(n)), so twice the statistic is a z-score.
        window = Windows(*(np.array([each]) for each in (start, stop, 2 * statistic, p_value)))
        return window.take(np.array([p_value < TOTALS_LEVEL and excess > _NEGLIGIBLE_SHARE * total and start < stop]))

    def _expected(self, space: SplineSpace, coef: Floats) -> Floats:
        """Return each cell's expected count: the total count times the spline's integral over the cell.

        Effective counts follow the density over the dispersion, scaled to unit mass.
        """
        if self.dispersions is None:
            return np.maximum(self.counts.sum() * _integrals(space, coef, self.edges), _LEAST_EXPECTED)
        # Cutting at the breakpoints too keeps the precision of a tail that is far below the peak.
        cuts = np.unique(np.concatenate([self.edges, self.dispersions[1], space.breaks]))
        parts = _integrals(space, coef, cuts, is_within_pieces=True) / in_bins(*self.dispersions, cuts)
        shares = np.add.reduceat(parts, np.searchsorted(cuts, self.edges[:-1])).clip(0)
        return np.maximum(self.counts.sum() * shares / shares.sum(), _LEAST_EXPECTED)


def _integrals(space: SplineSpace, coef: Floats, edges: Floats, is_within_pieces: bool = False) -> Floats:
    """Integrate the spline between consecutive ``edges``. If these include every breakpoint, no totals are needed."""
    partial = bernstein.antiderivative(space.to_bernstein(coef)) * space.widths
    piece, tau = locate(space.breaks, edges)
    within = np.diff(bernstein.evaluate(partial[:, piece], tau))
    if is_within_pieces:
        return np.diff(piece) * partial[-1, piece[:-1]] + within
    return np.diff(np.append(0, np.cumsum(partial[-1]))[piece]) + within
