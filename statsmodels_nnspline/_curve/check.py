"""The check of a curve against its rows, with the weights and the family that the user gave.

A window's statistic is the weighted sum of its residuals. Its variance comes from differences between neighbouring
residuals, which measure the noise and hardly feel a smooth misfit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d

from .._estimation.check import TOTALS_LEVEL, CellResiduals, Check, Windows, failing_windows, stretches
from .._estimation.families import binomial_tail
from .._estimation.least_squares import Points
from .._estimation.noise import squared_differences
from .._splines.arrays import TINY, Floats, Ints, run_sums
from .._splines.space import SplineSpace
from .correlation import long_run_factor
from .noise import gross_outliers
from .observations import Observations

_NEIGHBOURS = 20  # So many distinct x on each side give the local noise. Fewer would make the test weaker.
_DOF_PER_DIFFERENCE = 0.5  # Second differences overlap, so each is worth about half an independent residual.
_MANY_REPLICATES = 2  # With so many spare rows per x, their scatter measures the noise well enough by itself.
_FEWEST_DOF = 1.5  # With fewer degrees of freedom for the noise, nothing can be tested.
_NEGLIGIBLE = 1e-4  # No one would call an error of this share of the range of y a misfit, however clean the data.
_NEGLIGIBLE_SHARE = 0.01  # The same holds for an error of this share of the total.
_ON_THE_FLOOR = 0.05  # A curve below this share of its residual counts as held at zero, though it bounces a little.


@dataclass(frozen=True, eq=False)
class CurveRows:
    """The rows in increasing x on [0, 1], with ``y`` in the units of the spline's coefficients."""

    x: Floats
    y: Floats
    weights: Floats
    observations: Observations | None = None  # These are the same rows with their family, if the user gave one.

    def check(self, space: SplineSpace, coef: Floats) -> Check:
        fitted = space.evaluate(coef, self.x)
        residuals, variances = self.y - fitted, self._variance_function(fitted)
        negligible = _NEGLIGIBLE * float(np.ptp(self.y)) + 1e-9
        outliers, p_values = gross_outliers(self.x, self.y, residuals, np.sqrt(variances / self.weights), negligible)

        # An outlier is reported as a misfit of its own. It is left out of the windows, whose noise it would inflate.
        kept = np.delete(np.arange(len(self.x)), outliers)
        x, y, weights, fitted_kept = self.x[kept], self.y[kept], self.weights[kept], fitted[kept]
        cells = Points.pooled(x, y - fitted_kept, weights)
        firsts = np.append(0, np.cumsum(cells.counts))
        sums = self._sums(cells, variances[kept][firsts[:-1]], fitted_kept[firsts[:-1]], negligible)
        found = stretches(failing_windows(sums))
        total = _failing_total(sums, float(weights @ np.abs(y)))

        listed = found if found.number else total
        start, stop = firsts[listed.start], firsts[listed.stop]
        weight, observed, expected = (run_sums(weights * values, start, stop) for values in (1, y, fitted_kept))
        rows = np.column_stack([x[start], x[stop - 1], observed / weight, expected / weight, listed.p_value])
        lone = np.column_stack([self.x[outliers], self.x[outliers], self.y[outliers], fitted[outliers], p_values])
        misfits = np.vstack([rows, lone])
        misfits = misfits[np.argsort(misfits[:, 0], kind="stable")]
        return Check(misfits, not listed.number, total.sum_of_squares, outliers=lone[:, [0, 2]])

    def _variance_function(self, fitted: Floats) -> Floats:
        """The variance of a row of weight 1 about the curve, up to the dispersion."""
        rows = self.observations
        if rows is None:
            return np.ones(len(fitted))
        return rows.family.variance(rows.inside(rows.unit * fitted)) / rows.unit**2

    def _sums(self, cells: Points, variances: Floats, fitted: Floats, negligible: float) -> CellResiduals:
        """``cells`` hold the mean residual at each distinct x, and the other arrays the values there."""
        deviations = np.sqrt(variances)
        pearson = replace(cells, y=cells.y / deviations, scatters=cells.scatters / variances)
        squares, counts, dof = _noise_squares(pearson)

        # The local dispersion is never taken to be below the overall one. Otherwise a run of zeros between rare
        # events would seem to have no noise.
        kernel = np.ones(2 * _NEIGHBOURS + 1)
        local_squares, local_counts = (convolve1d(each, kernel, mode="constant") for each in (squares, counts))
        least = 1.0 if self.observations and self.observations.are_counts else 0.0
        dispersions = np.maximum(local_squares / local_counts, max(squares.sum() / counts.sum(), least))

        # Data below zero leave a wave of residuals where the curve is held at zero, and that is no correlated noise.
        is_free = np.abs(fitted) > _ON_THE_FLOOR * np.abs(cells.y)
        standardised = pearson.y * np.sqrt(cells.weights / (dispersions + TINY))
        correlation = long_run_factor(standardised[is_free])
        if self.observations and self.observations.are_binary:
            trials, chances = cells.weights / correlation, self.observations.inside(fitted)
            return _SuccessSums(cells.x, cells.x, trials * cells.y, trials * variances, trials, chances)
        unit = cells.weights * variances * correlation
        return _ResidualSums(
            left=cells.x,
            right=cells.x,
            seen=cells.weights * cells.y,
            size=unit * dispersions + (cells.weights * negligible / 100) ** 2,
            own_variances=unit * squares / counts,
            negligible=cells.weights * negligible,
            dof=dof,
        )


@dataclass(frozen=True, eq=False)
class _ResidualSums(CellResiduals):
    """``seen`` is the weighted sum of the residuals at one x, and ``size`` its variance under the noise around it."""

    own_variances: Floats  # These estimate the same variances, each from its own differences alone.
    negligible: Floats  # A smaller sum does not matter.
    dof: float  # These are the degrees of freedom of the local noise.

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return seen / np.sqrt(size)

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Student's t, with the window's own variance if that is the larger.

        A few tall values of skewed noise raise a window's own variance as much as its sum, and so never fail.
        """
        if self.dof < _FEWEST_DOF:
            return np.ones(len(seen))
        variance = np.maximum(size, run_sums(self.own_variances, starts, stops))
        dof = np.maximum(self.dof, _DOF_PER_DIFFERENCE * (stops - starts))
        matters = np.abs(seen) > run_sums(self.negligible, starts, stops)
        return np.where(matters, special.stdtr(dof, -np.abs(seen) / np.sqrt(variance)), 1.0)


@dataclass(frozen=True, eq=False)
class _SuccessSums(CellResiduals):
    """For outcomes of 0 or 1, whose noise is known: ``seen`` is the excess of successes, and ``size`` its variance."""

    trials: Floats
    chances: Floats

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return seen / np.sqrt(size)

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """The binomial tail at the mean chance. Trials of unequal chances scatter less than that (Hoeffding 1956)."""
        successes, failures = (run_sums(self.trials * each, starts, stops) for each in (self.chances, 1 - self.chances))
        expected, others = np.where(seen > 0, successes, failures), np.where(seen > 0, failures, successes)
        excess = np.abs(seen)
        return binomial_tail(expected + excess, np.maximum(others - excess, 0), expected / (expected + others))


def _noise_squares(cells: Points) -> tuple[Floats, Floats, float]:
    """At each x, a sum of squares that estimates the noise, and its number of terms; then the dof of a local mean.

    One term is the squared second difference of the means. Tied rows add their scatter about their mean, so that
    their order does not matter. Mere copies of a row add nothing. Where every x is well replicated, that scatter
    is used alone, as the pure error of a lack-of-fit test.
    """
    count = len(cells.x)
    if cells.has_scatter and cells.counts.min() > 1 and cells.replicates >= _MANY_REPLICATES * count:
        return cells.scatters, cells.counts - 1.0, cells.replicates * min(2 * _NEIGHBOURS / count, 1)
    squares = np.zeros(count)
    if count > 2:
        squares = np.pad(squared_differences(cells.y, 1 / cells.weights, 2), 1, mode="edge")
    replicates = (cells.counts - 1.0) * cells.has_scatter
    dof = (_DOF_PER_DIFFERENCE * (count - 2) + replicates.sum()) * min(2 * _NEIGHBOURS / count, 1)
    return squares + cells.scatters, 1 + replicates, float(dof)


def _failing_total(sums: CellResiduals, total: float) -> Windows:
    """The window of all the rows, if the curve misses their ``total`` significantly and by a share that matters."""
    start, stop = np.zeros(1, int), np.full(1, len(sums.seen))
    seen, size = sums.seen.sum(keepdims=True), sums.size.sum(keepdims=True)
    p_value = 2 * sums.tail(seen, size, start, stop)
    fails = (p_value < TOTALS_LEVEL) & (np.abs(seen) > _NEGLIGIBLE_SHARE * total)
    return Windows(start, stop, sums.excess(seen, size), p_value).take(fails)
