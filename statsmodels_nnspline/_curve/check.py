"""The check of a curve against its rows, with the weights and the family that the user gave.

Each distinct x is a cell, and a window is a run of cells. A window's statistic is the weighted sum of its residuals,
which is tested by Student's t. Its variance comes from fourth differences of the data, which cancel all but the
narrowest peaks. The curve under test has no part in them, so a worse curve never gets a more lenient test. Outcomes of
0 or 1 are tested by binomial tails instead, and rows with known standard errors by normal tails. The longest window
tests the weighted total of y. The check also lists any gross outliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d

from .._estimation.check import LEVEL, CellResiduals, Check, failing_windows, stretches
from .._estimation.families import binomial_tail
from .._estimation.least_squares import Points
from .._estimation.noise import squared_divided_differences
from .._splines.arrays import Floats, Ints, slice_sums
from .._splines.space import SplineSpace
from .noise.correlation import long_run_factor
from .noise.outliers import gross_outliers
from .rows import NEGLIGIBLE_ERROR, CurveRows

_NEIGHBOURS = 20  # The local noise comes from this many distinct x on each side. Fewer would make the test weaker.
_DOF_PER_DIFFERENCE = 0.4  # The differences overlap, so each counts as only this many degrees of freedom.
_FEWEST_FOR_FOURTH = 12  # With fewer distinct x than this, the differences are of the second order.
# With this many rows per x beyond the first, on average, the scatter of tied rows measures the noise well by itself.
_MANY_REPLICATES = 2
_FEWEST_DOF = 1.5  # With fewer degrees of freedom for the noise, nothing can be tested.


class _StatedNoise(NamedTuple):
    """What the weights and the family say of the noise: a row has the variance ``dispersion * variances / weights``."""

    weights: Floats  # Both arrays are at most 1, and the variance is that of the normalised y.
    variances: Floats
    dispersion: float  # This stands for a dispersion of 1 in the user's units.

    @classmethod
    def at(cls, rows: CurveRows, fitted: Floats) -> _StatedNoise:
        """Evaluate the variance function at the curve. The weights allow for a family that varies with the exposure."""
        mean = rows.inside(rows.unit * fitted)
        variances = rows.typical_family.variance(mean)
        weights = rows.weights * (variances / rows.row_family.variance(mean))
        dispersion = variances.max() / (weights.max() * rows.unit**2)
        return cls(weights / weights.max(), variances / variances.max(), dispersion)


def check_curve(rows: CurveRows, space: SplineSpace, coef: Floats) -> Check:
    """Test the spline with these coefficients against the rows."""
    y = rows.y / rows.unit
    fitted = space.evaluate(coef, rows.x)
    noise = _StatedNoise.at(rows, fitted)
    negligible = NEGLIGIBLE_ERROR * float(np.ptp(y)) + 1e-9
    deviations = np.sqrt(noise.variances / noise.weights)
    outliers, p_values = gross_outliers(rows.x, y, y - fitted, deviations, negligible)
    outlier_rows = np.column_stack([rows.x[outliers], rows.x[outliers], y[outliers], fitted[outliers], p_values])
    if rows.is_noise_known:  # A row within its own error is no outlier, however close the others lie.
        scores = np.abs(y - fitted) / (deviations * np.sqrt(noise.dispersion))
        is_far = 2 * len(y) * special.ndtr(-scores[outliers]) < LEVEL
        outliers = outliers[is_far]
        outlier_rows = outlier_rows[is_far]

    # An outlier is reported as a misfit of its own. It is left out of the windows, whose noise it would inflate.
    x, y, fitted, weights, variances = np.delete([rows.x, y, fitted, noise.weights, noise.variances], outliers, axis=1)
    cells = Points.pooled(x, y - fitted, weights)
    firsts = np.append(0, np.cumsum(cells.counts))
    sums = _cell_sums(rows, cells, fitted[firsts[:-1]], variances[firsts[:-1]], noise.dispersion, negligible)
    failing = stretches(failing_windows(sums))

    start, stop = firsts[failing.start], firsts[failing.stop]
    weight, observed, expected = (slice_sums(weights * values, start, stop) for values in (1, y, fitted))
    stretch_rows = np.column_stack([x[start], x[stop - 1], observed / weight, expected / weight, failing.p_value])
    misfits = np.vstack([stretch_rows, outlier_rows])
    return Check(misfits[np.argsort(misfits[:, 0], kind="stable")], outliers=outlier_rows[:, [0, 2]])


def _cell_sums(
    rows: CurveRows, cells: Points, fitted: Floats, variances: Floats, stated_dispersion: float, negligible: float
) -> CellResiduals:
    """Return each cell's statistic and its variance, in a form that can be summed over windows.

    ``cells`` hold the mean residual at each distinct x. ``fitted`` and ``variances`` hold the curve and the variance
    function there. An error smaller than ``negligible`` is never a misfit.
    """
    seen = cells.weights * cells.y
    if rows.is_noise_known:
        sizes = cells.weights * stated_dispersion
        return _ResidualSums(cells.x, cells.x, seen, sizes, sizes, cells.weights * negligible, np.inf)
    means = cells.y + fitted
    inflation = long_run_factor(means)
    if rows.are_binary:
        trials = cells.weights / inflation
        sizes = trials * variances * stated_dispersion
        return _SuccessSums(cells.x, cells.x, seen / inflation, sizes, trials, rows.inside(fitted))
    squares, counts, dof = _noise_squares(
        replace(cells, y=means, weights=cells.weights / variances, scatters=cells.scatters / variances)
    )

    # The local dispersion is never taken to be below the overall one. Otherwise a run of zeros between rare events
    # would seem to have no noise.
    kernel = np.ones(2 * _NEIGHBOURS + 1)
    local = convolve1d(squares, kernel, mode="constant") / convolve1d(counts, kernel, mode="constant")
    overall = max(squares.sum() / counts.sum(), stated_dispersion if rows.are_counts else 0.0)
    per_dispersion = cells.weights * variances * inflation
    return _ResidualSums(
        left=cells.x,
        right=cells.x,
        seen=seen,
        size=per_dispersion * np.maximum(local, overall) + (cells.weights * negligible / 100) ** 2,
        own_variances=per_dispersion * squares / counts,
        negligible=cells.weights * negligible,
        dof=dof,
    )


class _Sums(CellResiduals):
    """Cells whose ``seen`` has the mean 0 and the variance ``size``."""

    def excess(self, seen: Floats, size: Floats) -> Floats:
        return seen / np.sqrt(size)


@dataclass(frozen=True, eq=False)
class _ResidualSums(_Sums):
    """Cells whose noise is estimated from the residuals, or is known and has infinite degrees of freedom.

    ``seen`` is the weighted sum of the residuals at one x, and ``size`` is its variance under the local noise.
    """

    own_variances: Floats  # These estimate ``size`` again, each from its own cell's squares alone.
    negligible: Floats  # A window whose sum is smaller than the sum of these is never a misfit.
    dof: float  # The estimate of the local noise has these degrees of freedom.

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return the one-sided p-values by Student's t, using a window's own variance where that exceeds ``size``.

        A few tall values of skewed noise raise a window's own variance as much as its sum, and so never make it fail.
        """
        if self.dof < _FEWEST_DOF:
            return np.ones(len(seen))
        variance = np.maximum(size, slice_sums(self.own_variances, starts, stops))
        dof = np.maximum(self.dof, _DOF_PER_DIFFERENCE * (stops - starts))
        matters = np.abs(seen) > slice_sums(self.negligible, starts, stops)
        return np.where(matters, special.stdtr(dof, -np.abs(seen) / np.sqrt(variance)), 1.0)


@dataclass(frozen=True, eq=False)
class _SuccessSums(_Sums):
    """Cells of outcomes that are 0 or 1, whose noise is known.

    ``seen`` is the number of successes less its expectation, and ``size`` is its variance.
    """

    trials: Floats  # Each cell's number of trials is divided by the inflation for any correlation.
    probabilities: Floats  # The curve gives these probabilities of success.

    def tail(self, seen: Floats, size: Floats, starts: Ints, stops: Ints) -> Floats:
        """Return the one-sided binomial p-values at each window's mean probability of success.

        The test is conservative, since trials of unequal probabilities scatter less than that binomial (Hoeffding
        1956).
        """
        successes, failures = (
            slice_sums(self.trials * each, starts, stops) for each in (self.probabilities, 1 - self.probabilities)
        )
        # Count successes where they are in excess, and otherwise failures, so that the tail is always the upper one.
        expected = np.where(seen > 0, successes, failures)
        others = np.where(seen > 0, failures, successes)
        excess = np.abs(seen)
        return binomial_tail(expected + excess, np.maximum(others - excess, 0), expected / (expected + others))


def _noise_squares(cells: Points) -> tuple[Floats, Floats, float]:
    """Return each cell's sum of squares for the noise, its number of terms, and the dof of a local estimate.

    One term is a squared divided difference of the cells' means. Tied rows add their scatter about their mean, so that
    their order does not matter, and exact copies of a row add nothing. Where every x is well replicated, that scatter
    is used alone, as the pure error of a lack-of-fit test. A local estimate pools about ``2 * _NEIGHBOURS`` cells.
    """
    count = len(cells.x)
    if cells.has_scatter and cells.counts.min() > 1 and cells.replicates >= _MANY_REPLICATES * count:
        return cells.scatters, cells.counts - 1.0, cells.replicates * min(2 * _NEIGHBOURS / count, 1)
    squares = np.zeros(count)
    if count > 2:
        order = 4 if count >= _FEWEST_FOR_FOURTH else 2
        squares = squared_divided_differences(cells.x, cells.y, 1 / cells.weights, order)
        squares = np.pad(squares, order // 2, mode="edge")
    replicates = (cells.counts - 1.0) * cells.has_scatter
    dof = (_DOF_PER_DIFFERENCE * (count - 2) + replicates.sum()) * min(2 * _NEIGHBOURS / count, 1)
    return squares + cells.scatters, 1 + replicates, float(dof)
