"""The steps of a density's fit to censored rows: see `censoring` for their likelihood.

A histogram of imputed counts places the tails and the start of each candidate. The candidates, the final
spline and the check all use the rows themselves, so that the counts that were only imputed never pass for data.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._estimation.check import Check, CountResiduals, failing_windows, stretches
from .._estimation.estimate import Estimate
from .._estimation.families import Likelihood, binomial_tail
from .._estimation.pipeline import Problem
from .._estimation.refinement import NO_CORRECTION
from .._splines.arrays import TINY, Floats, Ints, slice_sums
from .._splines.space import SplineSpace
from .candidates import BinnedCounts
from .censoring import CensoredLikelihood, IntervalRows, RunCounts, runs_of
from .heaps import dispersion_about_fit
from .histogram import Histogram
from .pilot import DensityPilot
from .problem import LikelihoodFit


@dataclass(frozen=True, eq=False)
class CensoredProblem(Problem[DensityPilot]):
    """The ``rows`` on [0, 1], and a ``histogram`` of the counts that they impute to their bins."""

    histogram: Histogram
    rows: IntervalRows

    @property
    def edges(self) -> Floats:
        return self.histogram.edges

    def pilot(self) -> DensityPilot:
        return DensityPilot(self.histogram, data_for=self._candidate_data)

    def solve(self, pilot: DensityPilot) -> Estimate:
        fit = LikelihoodFit(self.histogram, pilot, NO_CORRECTION, self.request, self._likelihood)
        return fit.estimate()

    def check(self, estimate: Estimate) -> Check:
        return self.check_of(estimate.space, estimate.solution.coef)

    def check_of(self, space: SplineSpace, coef: Floats) -> Check:
        """Test whether the counts that the rows impute to each window, given the fit, agree with the fit.

        Their difference is the score for the window's share, so this is a score test. The windows that start or end
        with the support test the cumulative counts.
        """
        total = self._runs.total
        expected = np.maximum(total * space.integrate(coef, self.edges), 1e-9)
        residuals, dispersion = score_residuals(self._runs, self.edges, expected)
        found = stretches(failing_windows(residuals))
        shares = [
            slice_sums(each, found.start, found.stop) / total for each in (self._runs.imputed(expected), expected)
        ]
        misfits = np.column_stack([self.edges[found.start], self.edges[found.stop], *shares, found.p_value])
        return Check(misfits, dispersion)

    @cached_property
    def _runs(self) -> RunCounts:
        return self.rows.in_bins(self.edges)

    def _likelihood(self, space: SplineSpace) -> Likelihood:
        runs = self._runs
        return CensoredLikelihood(space.integrals(self.edges).scale_rows(runs.total), self._turnbull, runs)

    @cached_property
    def _turnbull(self) -> Floats:
        return self._runs.self_consistent(self.histogram.counts)

    def _candidate_data(self, imputed: BinnedCounts, edges: Floats) -> BinnedCounts:
        """Round the rows to the candidates' bins, which have these ``edges`` on [0, 1].

        An open bin has been split into parts along a fitted tail. A row that lies within it is shared among those
        parts, as the count of a table's open bin is, since the candidates would otherwise be free to do anything there.
        """
        first, last = runs_of(self.rows.low, self.rows.high, edges)
        table = RunCounts.of(first, last, self.rows.counts, len(edges) - 1).table
        parent = np.searchsorted(self.histogram.edges, (edges[1:] + edges[:-1]) / 2)
        for start, end in np.argwhere(np.triu(table, 1) * (parent == parent[:, None])):
            parts = np.arange(start, end + 1)
            shares = imputed.counts[parts] + TINY
            table[parts, parts] += table[start, end] * (shares / shares.sum())
            table[start, end] = 0
        return CensoredCounts(
            imputed.counts, imputed.edges, imputed.cells, imputed.mean, imputed.dispersions, runs=RunCounts(table)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredCounts(BinnedCounts):
    """Censored rows as the data for a candidate. The inherited ``counts`` are imputed, and only start the fits."""

    are_counts_observed = False

    runs: RunCounts

    def deviance(self, values: Floats) -> float:
        return 2 * (self._at_start - self.runs.log_likelihood(self.expected(values)))

    def linearize(self, values: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        expected = self.expected(values)
        root, residuals = self.runs.scoring_step(expected)
        return root / expected @ (self.to_counts @ jacobian), residuals

    def held_out_error(self, values: Floats, root: Floats, edf: float) -> float:
        """Return Akaike's criterion. Overlapping rows have no bin that could be left out on its own."""
        return self.deviance(values) + 2 * edf

    @cached_property
    def _at_start(self) -> float:
        return self.runs.log_likelihood(self.counts + 1e-9)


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
        kept, total = self.information_shares(size, starts, stops), self.size.sum()
        successes = np.clip(kept * size + np.sqrt(kept) * (seen - size), 0, kept * total)
        failures, chance = kept * total - successes, np.minimum(size / total, 1)
        at_least, at_most = (
            binomial_tail(successes + 1e-9, failures, chance),
            binomial_tail(failures + 1e-9, successes, 1 - chance),
        )
        return np.where(seen > size, at_least, at_most)

    def information_shares(self, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return the variance of each window's score, given the total, over that of a binomial count."""
        sums, share = self.information_sums, size / self.size.sum()
        within = sums[stops, stops] - 2 * sums[starts, stops] + sums[starts, starts]
        variance = within - 2 * share * (sums[stops, -1] - sums[starts, -1]) + share**2 * sums[-1, -1]
        return np.clip(variance / (size * (1 - share) + 1e-9), 1e-6, 1)


def score_residuals(runs: RunCounts, edges: Floats, expected: Floats) -> tuple[ScoreResiduals, float]:
    """Return the residuals for the check, divided by any overdispersion, and that overdispersion."""
    imputed = runs.imputed(expected)
    dispersion = dispersion_about_fit(imputed, expected, np.diff(edges))
    sums = np.pad(runs.information(expected).cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0))) / dispersion
    return ScoreResiduals(
        edges[:-1], edges[1:], imputed / dispersion, expected / dispersion, information_sums=sums
    ), dispersion


def z_scores(runs: RunCounts, edges: Floats, expected: Floats) -> Floats:
    """Return each bin's imputed count less its expected one, in standard deviations, for the plot of residuals."""
    residuals, bins = score_residuals(runs, edges, expected)[0], np.arange(len(expected))
    return residuals.excess(
        residuals.allowing_for_rounding(residuals.seen, residuals.size, bins, bins + 1), residuals.size
    )
