"""Noise whose variance changes with the level of the curve or along x, and gross outliers.

`changing_noise` fits two models of the variance to the squared residuals: a power of the curve's level, and a moving
average along x. The better one is used for the intervals if it clearly beats a constant variance. `difference_squares`
and `local_variances` estimate the local noise without any fit. `gross_outliers` finds the rows that lie far beyond the
tail of the other rows' noise.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import median_filter

from .._estimation.check import LEVEL
from .._estimation.least_squares import Points, UnconstrainedFit
from .._estimation.noise import MEDIAN_OF_CHI_SQUARE, robust_variance, squared_divided_differences
from .._splines.arrays import TINY, Floats, Ints, Mask

MEDIAN_WINDOW = 15  # A running median spans this many points.

_DIFFERENCE_ORDER = 10  # A peak that spans a few points hardly shows in differences of this order, but noise does.
_FEWEST_DOF = 12  # With fewer residual degrees of freedom, the noise is taken to be even.
_MOST_GROUPS = 200  # The residuals are pooled into roughly this many groups, or fewer, to fit a model of the variance.
# The variance may follow these powers of the level. Counts have the power 1, and a constant relative error has 2.
_POWERS = 1.0, 1.5, 2.0, 3.0
_WIDEST_RATIO = 1e6  # Floors keep the variances within about this ratio, so that exact zeros get no infinite weight.
_NARROWEST_WINDOW = 4.0  # The kernel along x has at least this standard deviation, in residual degrees of freedom.
# Variances that differ by less than this ratio count as even. A million points can show a smaller ratio, but it hardly
# moves a fit or its intervals.
_NOTABLE_RATIO = 1.3
# A model of the variance must lower the deviance by this much, after the penalty for its parameters. Noise of constant
# variance does so about 1 time in 500.
_LEAST_GAIN = 6.0

# Data scatter far more than their given errors if the variance is this many times too large, significantly so.
_EXCESS_RATIO, _EXCESS_LEVEL = 2.0, 1e-3
# High differences overlap, and a median wastes some of them, so each counts as only this many degrees of freedom.
_DOF_PER_HIGH_DIFFERENCE = 0.15
_LEAST_HIGH_ORDER = 8  # Differences of a lower order, from under 24 distinct x, do not cancel an ordinary peak.

# A gross outlier's jump is more than this many times the root mean square of the other rows' jumps.
_GROSS_JUMP_RATIO = 6.0
_TAIL_LENGTH = 30  # This many of the next largest jumps show how heavy the noise's own tail is.
_SHAPE_ERRORS = 3.0  # The tail's estimated shape is raised by this many standard errors, each about 1 / sqrt(n).
_SLOPE_WINDOW = 15  # The running median of the residuals' slopes spans this many gaps.
_FEWEST_IN_TAIL = 5  # A jump is tested only if at least this many spacings between smaller jumps remain.
_MOST_OUTLIER_SHARE = 0.1  # At most this share of the jumps, or 2, are outliers. More than that are skewed noise.


class UnevenNoise(NamedTuple):
    """Noise whose variance is not constant."""

    variances: Floats  # Each point's variance is given as a multiple of the overall variance of the residuals.
    follows_level: bool  # This is true if the variance grows with the curve, and false if it changes along x.


@dataclass(frozen=True, eq=False)
class _Residuals:
    """At each point, the residual sum of squares under the user's weights, and its degrees of freedom."""

    squares: Floats
    dof: Floats

    def deviance(self, variances: Floats) -> Floats:
        """Return the normal deviance, up to a constant, for each row of ``variances`` times its best common factor."""
        total = self.dof.sum()
        return total * np.log(np.sum(self.squares / variances, axis=-1) / total) + np.log(variances) @ self.dof

    def kurtosis(self, variances: Floats) -> float:
        """Return how many times more the squares vary than normal noise of these variances would make them; at least 1.

        Gains in deviance are divided by this factor, so that an outlier does not pass for a change of variance.
        """
        relative = self.squares / variances
        excess = relative * (self.dof.sum() / relative.sum()) - self.dof
        return max(float(excess @ excess / (2 * self.dof @ np.minimum(self.dof, 1))), 1.0)

    def grouped(self, group: Ints) -> _Residuals:
        """Return the sums within groups, given each point's group number."""
        return _Residuals(np.bincount(group, self.squares), np.bincount(group, self.dof))


def changing_noise(unconstrained: UnconstrainedFit, information: Floats | float = 1.0) -> UnevenNoise | None:
    """Return the uneven noise that the residuals clearly show, or None if they show none.

    ``information`` multiplies each point's degrees of freedom. See `CurveRows.information`.
    """
    points = unconstrained.points
    residuals = _residuals_of(unconstrained, information)
    if unconstrained.is_exact or residuals.dof.sum() < _FEWEST_DOF:
        return None
    even = np.ones(len(points.x))
    by_level, level_penalty = _by_level(residuals, unconstrained.design @ (unconstrained.centre + unconstrained.fitted))
    by_place, place_penalty = _by_place(residuals)
    level_gain, place_gain = residuals.deviance(even) - residuals.deviance(np.array([by_level, by_place]))
    # A moving average can absorb an outlier, so its gain is divided by the kurtosis about a constant variance, and not
    # about its own variances.
    level_gain = level_gain / residuals.kurtosis(by_level) - level_penalty
    place_gain = (place_gain - place_penalty) / residuals.kurtosis(even)
    if not max(level_gain, place_gain) > _LEAST_GAIN:
        return None
    variances = by_level if level_gain >= place_gain else by_place
    if variances.max() < _NOTABLE_RATIO * variances.min():
        return None
    variances = variances / np.average(variances, weights=information * points.counts)
    return UnevenNoise(variances, bool(level_gain >= place_gain))


def _leverages(unconstrained: UnconstrainedFit) -> Floats:
    """Return the diagonal of the hat matrix, kept just below 1."""
    return np.clip(
        unconstrained.points.weights * unconstrained.design.quadratic_forms(unconstrained.posterior.covariance),
        0,
        1 - 1e-9,
    )


def difference_squares(points: Points) -> Floats:
    """Return an estimate of the noise variance at each point, from one squared divided difference, without any fit.

    The result is all zeros if there are too few points to tell noise from signal.
    """
    if len(points.x) < _DIFFERENCE_ORDER + MEDIAN_WINDOW:
        return np.zeros(len(points.x))
    squares = squared_divided_differences(points.x, points.y, 1 / points.weights, _DIFFERENCE_ORDER)
    return np.pad(squares, _DIFFERENCE_ORDER // 2, mode="edge")


def local_variances(squares: Floats) -> Floats:
    """Return the running median of `difference_squares`, scaled to the variance of normal noise.

    A narrow peak hardly moves the median.
    """
    return median_filter(squares, MEDIAN_WINDOW, mode="mirror") / MEDIAN_OF_CHI_SQUARE


def excess_scatter(points: Points) -> tuple[float | None, bool]:
    """Return the noise's standard deviation over the given errors if it is far larger, and whether it may be signal.

    The residuals cannot show this, because a curve that trusts the errors follows the excess. It is measured within
    ties, and by the median of high differences, which a smooth curve or a few peaks hardly move. Few distinct x allow
    only low differences, which hold the curve's own bends too. Those are not used if every x is tied, on average.
    """
    given = points.variance
    assert given

    def excess(variance: float, dof: float) -> float:
        ratio = variance / given
        is_clear = ratio > _EXCESS_RATIO and special.chdtrc(dof, dof * ratio) < _EXCESS_LEVEL
        return float(np.sqrt(ratio)) if is_clear else 0.0

    within = excess(points.scatter / points.replicates, points.replicates) if points.replicates else 0.0
    between, order = 0.0, min(_DIFFERENCE_ORDER, len(points.x) // 3)
    if order > 1:
        squares = squared_divided_differences(points.x, points.y, 1 / points.weights, order)
        between = excess(robust_variance(squares), _DOF_PER_HIGH_DIFFERENCE * len(squares) + 1)
    if order >= _LEAST_HIGH_ORDER:
        return max(within, between) or None, False
    if within or points.replicates >= len(points.x):
        return within or None, False
    return between or None, bool(between)


def _residuals_of(unconstrained: UnconstrainedFit, information: Floats | float) -> _Residuals:
    """Return the scatter within ties, plus the squared residuals of the means.

    If the ties show that the means' residuals are a lack of fit, those residuals are not noise, and are left out.
    """
    points = unconstrained.points
    squares, dof = points.scatters, (points.counts - 1.0) * points.has_scatter
    if not (points.shows_noise and unconstrained.lacks_fit):
        squares, dof = squares + unconstrained.residuals**2, dof + 1 - _leverages(unconstrained)
    return _Residuals(squares, information * dof)


def _by_level(residuals: _Residuals, level: Floats) -> tuple[Floats, float]:
    """Fit variances proportional to ``(height + floor)^power``, and return them with a penalty for the two parameters.

    The height is the curve's ``level``, rescaled to [0, 1]. The power and the floor maximise the likelihood on a grid.
    """
    level = np.maximum(np.nan_to_num(level), 0)
    height = (level - level.min()) / (np.ptp(level) + TINY)
    group = _groups(_MOST_GROUPS / 10 * np.log(height + 1 / _WIDEST_RATIO))
    heights = np.bincount(group, height) / np.bincount(group)
    grid = [(power, floor) for power in _POWERS for floor in np.geomspace(_WIDEST_RATIO ** (-1 / power), 3, 25)]
    deviances = residuals.grouped(group).deviance(np.array([(heights + floor) ** power for power, floor in grid]))
    power, floor = grid[int(np.argmin(deviances))]
    return (height + floor) ** power, 2.0


def _by_place(residuals: _Residuals) -> tuple[Floats, float]:
    """Fit variances by a Gaussian moving average along x, and return them with a penalty for overfitting.

    Distance is measured in residual degrees of freedom, and the width is chosen by leaving out one group at a time. The
    penalty is the cross-validated deviance less the deviance of the fitted variances.
    """
    total = residuals.dof.sum()
    place = np.cumsum(residuals.dof) - residuals.dof / 2
    group = _groups(place * _MOST_GROUPS / total)
    groups, centres = residuals.grouped(group), np.bincount(group, place) / np.bincount(group)
    floor, squared_distances = groups.squares.sum() / total / _WIDEST_RATIO, (centres[:, None] - centres) ** 2

    def averaged(width: float, with_own: bool) -> Floats:
        kernel = np.exp(-squared_distances / (2 * width**2)) + 1e-30
        np.fill_diagonal(kernel, with_own)
        return (kernel @ groups.squares + TINY) / (kernel @ groups.dof + TINY) + floor

    widths = np.geomspace(max(_NARROWEST_WINDOW, total / _MOST_GROUPS), total / 3, 6)
    cross_validated = groups.deviance(np.array([averaged(width, False) for width in widths]))
    variances = averaged(widths[np.argmin(cross_validated)], True)
    return np.interp(place, centres, variances), float(cross_validated.min() - groups.deviance(variances))


def _groups(values: Floats) -> Ints:
    """Return a group number for each value, counted from 0, with one group for each whole part. No sort is needed."""
    whole = (np.floor(values) - np.floor(values.min())).astype(int)
    return (np.cumsum(np.bincount(whole) > 0) - 1)[whole]


def gross_outliers(
    x: Floats, y: Floats, residuals: Floats, deviations: Floats, negligible: float, is_strict: bool = False
) -> tuple[Ints, Floats]:
    """Return the indexes of the rows whose `_jumps` lie far beyond all the other jumps, and their p-values.

    ``x`` is sorted, and ``deviations`` are the rows' standard deviations up to a common factor. A residual smaller than
    ``negligible`` is never an outlier.

    The test allows for as heavy a tail as the other jumps could have, so the large values of skewed noise pass. Let
    ``J_k`` be the k-th largest jump plus the shift that gives them Pareto's tail: see `_pareto_shifts`. The spacings
    ``k log(J_k / J_(k+1))`` are then independent exponential variables with a common mean, as Hill's estimator assumes.
    Each spacing is tested against the sum of those after it. If the k-th is too large, the k largest jumps are the
    suspects.

    ``is_strict`` is for a caller that would change the estimate, and must not mistake a narrow peak or a steep end for
    an outlier. The tail is then taken to be Pareto's with no shift.
    """
    jumps, is_extreme = _jumps(x, residuals, 1 / deviations**2)
    # Rounded data give equal jumps, whose tail would seem to end abruptly, so each jump is raised by one rounding step.
    rounding_step = float(np.diff(np.unique(y)).min(initial=np.ptp(y)))
    sizes = (jumps + max(rounding_step, negligible)) / deviations
    # Amounts that are mostly zero are compared with each other, and not with the zeros.
    rows = np.flatnonzero((jumps > 0) & (y != 0))
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    most = max(int(_MOST_OUTLIER_SHARE * len(rows)), 2)
    ordered = sizes[rows]
    usable = min(len(rows), 2 * len(rows) // 3 + 2)  # The smallest third of the jumps is no part of their tail.
    counts = np.arange(1, min(most, usable - 1 - _FEWEST_IN_TAIL) + 1)
    if not len(counts):
        return np.zeros(0, int), np.zeros(0)
    # Each row holds the ranks of the k-th spacing and of those after it, and then the spacings, or 0 past the last.
    ranks = counts[:, None] + np.arange(_TAIL_LENGTH + 1)
    upper, lower = (ordered[np.minimum(each, usable - 1)] for each in (ranks - 1, ranks))
    shifts = 0.0 if is_strict else _pareto_shifts(ordered)[counts, None]
    spacings = ranks * np.log1p((upper - lower) / (lower + shifts))
    tails, lengths = spacings[:, 1:].sum(axis=1), np.minimum(usable - 1 - counts, _TAIL_LENGTH)
    # The k-th test gets the share 1 / (k (k + 1)) of the significance level, and those shares sum to less than 1.
    p_values = counts * (counts + 1) * (1 + spacings[:, 0] / (tails + TINY)) ** -lengths
    for count in counts[p_values < LEVEL][::-1]:
        found = rows[:count]
        rms_of_others = np.sqrt(np.mean(np.delete(jumps / deviations, found) ** 2))
        if np.min(jumps[found] / deviations[found]) > _GROSS_JUMP_RATIO * max(
            rms_of_others, np.median(rounding_step / 2 / deviations)
        ):
            # The tip of a peak that the curve misses also jumps, but by a small part of its residual.
            # A row beyond a wide gap can jump only because its neighbour was extrapolated, with no residual of its own.
            jump, size = jumps[found], np.abs(residuals[found])
            found = found[is_extreme[found] & (jump > size * 2 / 3) & (size > np.maximum(jump / 4, negligible))]
            return np.sort(found), np.full(len(found), p_values[count - 1])
    return np.zeros(0, int), np.zeros(0)


def _pareto_shifts(ordered: Floats) -> Floats:
    """Return the shift that gives ``ordered[k:]`` Pareto's distribution, for each k. The values must be decreasing.

    A generalised Pareto variable with the shape xi has ``xi = (1 - mean^2 / variance) / 2``, and becomes Pareto's when
    ``mean (1 - xi) / xi`` is added. That estimate of xi is raised to allow for its error. So many jumps of normal noise
    get a huge shift, which makes the tail exponential, while few or skewed ones get almost none.
    """
    count = np.arange(len(ordered), 0, -1)
    mean, mean_square = (np.cumsum(ordered[::-1] ** power)[::-1] / count for power in (1, 2))
    shape = (1 - mean**2 / np.maximum(mean_square - mean**2, 1e-6 * mean**2 + TINY)) / 2
    shape = np.clip(shape + _SHAPE_ERRORS / np.sqrt(count), 1e-3, 1)
    return mean * (1 - shape) / shape


def _jumps(x: Floats, residuals: Floats, weights: Floats) -> tuple[Floats, Mask]:
    """Return how far each residual lies from the nearest of its neighbours, and whether it lies outside their range.

    The neighbours are the mean residuals at the x before and the x after, and the mean of any other rows at the same x.
    """
    cells = Points.pooled(x, residuals, weights)
    # A huge outlier tilts the curve, and so the residuals near it. Each neighbour is therefore extrapolated to the
    # row's x along the running median of the residuals' slopes.
    gaps, steps = np.diff(cells.x), np.diff(cells.y)
    steps = steps - gaps * median_filter(steps / gaps, _SLOPE_WINDOW, mode="mirror")
    around = [cells.y - np.append(-steps[:1], steps), cells.y + np.append(steps, -steps[-1:])]
    before, after, own, total = np.repeat([*around, cells.y, cells.weights], cells.counts, axis=1)
    is_tied = np.repeat(cells.counts > 1, cells.counts)
    others = np.where(is_tied, (total * own - weights * residuals) / np.maximum(total - weights, TINY), before)
    differences = residuals - np.array([before, after, others])
    return np.abs(differences).min(axis=0), (differences.min(axis=0) > 0) | (differences.max(axis=0) < 0)
