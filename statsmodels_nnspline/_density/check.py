"""The check of a density against the bins or the sample as given: its windows, and its cumulative counts."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from .._estimation.check import TOTALS_LEVEL, Check, CountResiduals, Windows, failing_windows, stretches
from .._splines import bernstein
from .._splines.arrays import Floats, run_sums, running_sums
from .._splines.space import SplineSpace, locate
from .heaps import dispersion_about_fit, long_run_dispersion

_LEAST_EXPECTED = 1e-9  # Every cell expects this much, so that a stray count never has likelihood zero.
_NEGLIGIBLE_SHARE = 0.002  # No one would call a smaller error of the cdf a misfit, however many the data.
_HEAP_NEIGHBOURHOODS = 16  # A heap may draw on this fraction of the distinct values, on each side.
_CELL_COUNT = 2.0  # A cell of a sample's patch expects this count. A narrower peak is resolved in the next round.


@dataclass(frozen=True, eq=False)
class CountData:
    """Counts between edges. For a sample the edges are its distinct values, and ``on_edges`` how often each occurs."""

    counts: Floats
    edges: Floats
    on_edges: Floats | None = None

    @classmethod
    def of_sample(cls, values: Floats, counts: Floats) -> CountData:
        """Each value counts half to the gap on either side."""
        edges, place = np.unique(np.concatenate([[0, 1], values]), return_inverse=True)
        on_edges = np.bincount(place[2:], counts, len(edges))
        on_edges[[0, -1]] *= 2  # The ends have one side only.
        return cls((on_edges[:-1] + on_edges[1:]) / 2, edges, on_edges)

    def check(self, space: SplineSpace, coef: Floats) -> Check:
        """Observed and fitted values are reported as shares of the total."""
        expected = self._expected(space, coef)
        cell_sums, dispersion = self._compare(expected)
        if cell_sums.on_edges is not None:  # A heap near a window's edge may have drawn its values from either side.
            reach = len(cell_sums.on_edges) // _HEAP_NEIGHBOURHOODS
            cell_sums = replace(cell_sums, on_edges=maximum_filter1d(cell_sums.on_edges, 2 * reach + 1))
        found, cumulative = stretches(failing_windows(cell_sums)), self._failing_cdf(expected, dispersion)
        listed = found if found.number else cumulative
        shares = [run_sums(each, listed.start, listed.stop) / self.counts.sum() for each in (self.counts, expected)]
        misfits = np.column_stack([self.edges[listed.start], self.edges[listed.stop], *shares, listed.p_value])
        return Check(misfits, not listed.number, cumulative.sum_of_squares, dispersion)

    def nearly_fails(self, space: SplineSpace, coef: Floats) -> bool:
        return failing_windows(self._compare(self._expected(space, coef))[0], is_lenient=True).number > 0

    def residuals(self, space: SplineSpace, coef: Floats) -> CountResiduals:
        """What refinement looks at. A sample loses its heaps, and is put in cells of equal expected count."""
        cell_sums, dispersion = self._compare(self._expected(space, coef))
        if self.on_edges is None:
            return cell_sums
        # A heap on one value is no peak: its gaps count as no fuller than the curve or its neighbours make them.
        beside = np.pad(self.on_edges, 1)
        winsorised = np.minimum(self.on_edges, np.maximum(beside[:-2], beside[2:])) / dispersion
        seen = np.clip(cell_sums.size, (winsorised[:-1] + winsorised[1:]) / 2, cell_sums.seen)
        # A gap between rounded values stays about one cell, however full it is.
        place, *sums = running_sums(cell_sums.size / np.maximum(seen, _CELL_COUNT), seen, cell_sums.size)
        steps = np.linspace(0, place[-1], max(round(place[-1]), 1) + 1)
        edges, *sums = (np.interp(steps, place, values) for values in (self.edges, *sums))
        return CountResiduals(edges[:-1], edges[1:], np.diff(sums[0]), np.maximum(np.diff(sums[1]), _LEAST_EXPECTED))

    def _compare(self, expected: Floats) -> tuple[CountResiduals, float]:
        """The cells for the windows, and the overdispersion that they were divided by."""
        if self.on_edges is None:
            dispersion, on_edges = dispersion_about_fit(self.counts, expected), None
        else:
            dispersion = dispersion_about_fit(self.on_edges[1:-1], (expected[:-1] + expected[1:]) / 2)
            on_edges = self.on_edges / dispersion
        cells = self.edges[:-1], self.edges[1:]
        return CountResiduals(*cells, self.counts / dispersion, expected / dispersion, on_edges), dispersion

    def _failing_cdf(self, expected: Floats, dispersion: float) -> Windows:
        """Kolmogorov's test. If it fails, the window runs from the worst error of the cdf to the nearer end.

        Heaping moves values only to their neighbours. So the test keeps the whole sample size, and allows the cdf to
        be off by half of the largest heap. Only a table whose scatter persists over many bins counts as smaller.
        """
        total, residuals = float(self.counts.sum()), self.counts - expected
        errors, heap, long_run = np.cumsum(residuals), 0.0, 1.0
        if self.on_edges is not None:
            heap = float(self.on_edges.max()) / 2  # The errors are taken halfway up each jump of the sample's cdf.
        elif dispersion > 1:
            heap = float(np.abs(np.diff(residuals, 2)).max() / 2)
            long_run = min(long_run_dispersion(residuals, expected), dispersion)
        worst = int(np.abs(errors).argmax())
        beyond = abs(errors[worst]) - heap / 2
        statistic = max(beyond, 0.0) / np.sqrt(long_run * total)
        p_value = special.kolmogorov(statistic)
        start, stop = (0, worst + 1) if expected[: worst + 1].sum() <= total / 2 else (worst + 1, len(errors))
        # The cdf at the median has the standard error 1 / (2 sqrt(n)), so twice the statistic is a z-score.
        window = Windows(*(np.array([each]) for each in (start, stop, 2 * statistic, p_value)))
        return window.take(np.array([p_value < TOTALS_LEVEL and beyond > _NEGLIGIBLE_SHARE * total and start < stop]))

    def _expected(self, space: SplineSpace, coef: Floats) -> Floats:
        partial = bernstein.antiderivative(space.to_bernstein(coef)) * space.widths
        piece, tau = locate(space.breaks, self.edges)
        below, within = np.append(0, np.cumsum(partial[-1]))[piece], bernstein.evaluate(partial[:, piece], tau)
        return np.maximum(self.counts.sum() * (np.diff(below) + np.diff(within)), _LEAST_EXPECTED)
