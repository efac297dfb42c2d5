"""Noise whose size changes with the level of the curve or along x, and gross outliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from .._estimation.check import LEVEL
from .._estimation.least_squares import Points, UnconstrainedFit
from .._estimation.noise import MEDIAN_OF_CHI_SQUARE, squared_divided_differences
from .._splines.arrays import TINY, Floats, Ints

MEDIAN_WINDOW = 15  # A running median goes over so many points.

_DIFFERENCE_ORDER = 10  # A peak that spans a few points hardly shows in differences of this order, and noise does.
_FEWEST_DOF = 12
_MOST_GROUPS = 200
_POWERS = 1.0, 1.5, 2.0, 3.0  # of the level: 1 is that of counts, and 2 that of a constant relative error
_WIDEST_RATIO = 1e6  # of the variances, so that exact zeros do not get infinite weight
_NARROWEST_WINDOW = 4.0  # the kernel's deviation along x, in degrees of freedom
_NOTABLE_RATIO = 1.3  # of the variances: a million points can show less, which hardly moves a fit or its intervals
_LEAST_GAIN = 6.0  # in deviance, after the price of the parameters: even noise gets there about 1 time in 500

_GROSS = 6.0  # A gross outlier lies at least so many standard deviations of the other rows from its neighbours.
_TAIL = 30  # So many of the next largest jumps show how heavy the noise's own tail is.
_SLOPE_WINDOW = 15
_FEWEST_IN_TAIL = 5
_MOST_OUTLIERS = 0.1  # At most this share of the jumps are outliers. More than that are a skewed noise.


class UnevenNoise(NamedTuple):
    variances: Floats  # These are by point, as multiples of the variance that the residuals give overall.
    follows_level: bool


@dataclass(frozen=True, eq=False)
class _Residuals:
    """At each point, a sum of squares under the user's weights, and the degrees of freedom left in it."""

    squares: Floats
    dof: Floats

    def deviance(self, variances: Floats) -> Floats:
        """Up to a constant, for each row of ``variances`` at its best scale."""
        total = self.dof.sum()
        return total * np.log(np.sum(self.squares / variances, axis=-1) / total) + np.log(variances) @ self.dof

    def kurtosis(self, variances: Floats) -> float:
        """How many times more the squares scatter than normal noise makes them. An outlier is not a change of size."""
        relative = self.squares / variances
        excess = relative * (self.dof.sum() / relative.sum()) - self.dof
        return max(float(excess @ excess / (2 * self.dof @ np.minimum(self.dof, 1))), 1.0)

    def grouped(self, group: Ints) -> _Residuals:
        return _Residuals(np.bincount(group, self.squares), np.bincount(group, self.dof))


def changing_noise(unconstrained: UnconstrainedFit, information: Floats | float = 1.0) -> UnevenNoise | None:
    """What the residuals clearly show, if anything. ``information`` scales each point's degrees of freedom."""
    points = unconstrained.points
    residuals = _residuals_of(unconstrained, information)
    if unconstrained.is_exact or residuals.dof.sum() < _FEWEST_DOF:
        return None
    even = np.ones(len(points.x))
    by_level, level_price = _by_level(residuals, unconstrained.design @ (unconstrained.centre + unconstrained.fitted))
    by_place, place_price = _by_place(residuals)
    level_gain, place_gain = residuals.deviance(even) - residuals.deviance(np.array([by_level, by_place]))
    # A window can absorb an outlier, so it is judged by the kurtosis about an even noise.
    level_gain = level_gain / residuals.kurtosis(by_level) - level_price
    place_gain = (place_gain - place_price) / residuals.kurtosis(even)
    if not max(level_gain, place_gain) > _LEAST_GAIN:
        return None
    variances = by_level if level_gain >= place_gain else by_place
    if variances.max() < _NOTABLE_RATIO * variances.min():
        return None
    variances = variances / np.average(variances, weights=information * points.counts)

    # Where the noise is large, the fit follows it and so hides it from the residuals. Differences of neighbours still
    # show it, so any excess that they show is added, in proportion to the leverage.
    overall = residuals.squares.sum() / residuals.dof.sum()
    excess = np.maximum(local_variances(difference_squares(points)) / overall - variances, 0)
    return UnevenNoise(variances + _leverages(unconstrained) * excess, bool(level_gain >= place_gain))


def _leverages(unconstrained: UnconstrainedFit) -> Floats:
    return np.clip(
        unconstrained.points.weights * unconstrained.design.quadratic_forms(unconstrained.posterior.covariance),
        0,
        1 - 1e-9,
    )


def difference_squares(points: Points) -> Floats:
    """An estimate of the variance at each point that needs no fit; zeros if too few points tell noise from signal."""
    if len(points.x) < _DIFFERENCE_ORDER + MEDIAN_WINDOW:
        return np.zeros(len(points.x))
    squares = squared_divided_differences(points.x, points.y, 1 / points.weights, _DIFFERENCE_ORDER)
    return np.pad(squares, _DIFFERENCE_ORDER // 2, mode="edge")


def local_variances(squares: Floats) -> Floats:
    """The running median of `difference_squares`, which a narrow peak hardly moves, scaled as for normal noise."""
    return median_filter(squares, MEDIAN_WINDOW, mode="mirror") / MEDIAN_OF_CHI_SQUARE


def _residuals_of(unconstrained: UnconstrainedFit, information: Floats | float) -> _Residuals:
    """Where the ties show that the means' residuals are a lack of fit, those must not pass for noise."""
    points = unconstrained.points
    squares, dof = points.scatters, (points.counts - 1.0) * points.has_scatter
    if not (points.shows_noise and unconstrained.lacks_fit):
        squares, dof = squares + unconstrained.residuals**2, dof + 1 - _leverages(unconstrained)
    return _Residuals(squares, information * dof)


def _by_level(residuals: _Residuals, level: Floats) -> tuple[Floats, float]:
    """The likeliest power of the height above some floor, and its price."""
    level = np.maximum(np.nan_to_num(level), 0)
    height = (level - level.min()) / (np.ptp(level) + TINY)
    group = _groups(_MOST_GROUPS / 10 * np.log(height + 1 / _WIDEST_RATIO))
    heights = np.bincount(group, height) / np.bincount(group)
    laws = [(power, floor) for power in _POWERS for floor in np.geomspace(_WIDEST_RATIO ** (-1 / power), 3, 25)]
    deviances = residuals.grouped(group).deviance(np.array([(heights + floor) ** power for power, floor in laws]))
    power, floor = laws[int(np.argmin(deviances))]
    return (height + floor) ** power, 2.0


def _by_place(residuals: _Residuals) -> tuple[Floats, float]:
    """The moving average that best predicts each group's squares from the others', and what that leaves of its gain."""
    total = residuals.dof.sum()
    place = np.cumsum(residuals.dof) - residuals.dof / 2
    group = _groups(place * _MOST_GROUPS / total)
    groups, centres = residuals.grouped(group), np.bincount(group, place) / np.bincount(group)
    floor, distances = groups.squares.sum() / total / _WIDEST_RATIO, (centres[:, None] - centres) ** 2

    def averaged(width: float, with_own: bool) -> Floats:
        kernel = np.exp(-distances / (2 * width**2)) + 1e-30
        np.fill_diagonal(kernel, with_own)
        return (kernel @ groups.squares + TINY) / (kernel @ groups.dof + TINY) + floor

    widths = np.geomspace(max(_NARROWEST_WINDOW, total / _MOST_GROUPS), total / 3, 6)
    predicted = groups.deviance(np.array([averaged(width, False) for width in widths]))
    variances = averaged(widths[np.argmin(predicted)], True)
    return np.interp(place, centres, variances), float(predicted.min() - groups.deviance(variances))


def _groups(values: Floats) -> Ints:
    """Numbered from 0 by their whole parts, without a sort."""
    whole = (np.floor(values) - np.floor(values.min())).astype(int)
    return (np.cumsum(np.bincount(whole) > 0) - 1)[whole]


def gross_outliers(
    x: Floats, y: Floats, residuals: Floats, deviations: Floats, negligible: float
) -> tuple[Ints, Floats]:
    """The indexes of the rows whose jumps from their neighbours lie far beyond all other jumps, and their p-values.

    ``x`` is sorted, and ``deviations`` are the rows' standard deviations up to a common factor. The test allows for
    any tail up to Pareto's, so the large values of skewed noise pass. Under such a tail, ``k log(J_k / J_(k+1))`` for
    the k-th largest jump are independent exponential variables of one mean, as Hill's estimator assumes. Each is
    tested against the sum of those after it.
    """
    jumps = _jumps(x, residuals, 1 / deviations**2)
    # Rounding makes equal jumps, whose tail would seem to end at once, so each is raised by a step of the rounding.
    step = float(np.diff(np.unique(y)).min(initial=np.ptp(y)))
    sizes = (jumps + max(step, negligible)) / deviations
    # Amounts that are mostly zero are compared with each other, and not with the zeros.
    rows = np.flatnonzero((jumps > 0) & (y != 0))
    rows = rows[np.argsort(-sizes[rows], kind="stable")]
    most = max(int(_MOST_OUTLIERS * len(rows)), 2)
    rows = rows[: min(most + _TAIL, 2 * len(rows) // 3 + 2)]
    spacings = np.arange(1, len(rows)) * -np.diff(np.log(sizes[rows]))
    for count in range(min(most, len(spacings) - _FEWEST_IN_TAIL), 0, -1):
        tail = spacings[count : count + _TAIL]
        # The k-th test gets the share 1 / (k (k + 1)) of the level, and those shares sum to less than 1.
        p_value = count * (count + 1) * (1 + spacings[count - 1] / (tail.sum() + TINY)) ** -len(tail)
        if p_value >= LEVEL:
            continue
        found = rows[:count]
        others = np.sqrt(np.mean(np.delete(jumps / deviations, found) ** 2))
        if np.min(jumps[found] / deviations[found]) > _GROSS * max(others, np.median(step / 2 / deviations)):
            # The tip of a peak that the curve misses also jumps, but by a small part of its residual.
            found = found[(jumps[found] > np.abs(residuals[found]) * 2 / 3) & (np.abs(residuals[found]) > negligible)]
            return np.sort(found), np.full(len(found), p_value)
    return np.zeros(0, int), np.zeros(0)


def _jumps(x: Floats, residuals: Floats, weights: Floats) -> Floats:
    """How far each residual lies beyond the means at both neighbouring x, and beyond the other rows at its own."""
    cells = Points.pooled(x, residuals, weights)
    # A huge outlier tilts the curve, so the neighbours are carried along the residuals' running median slope.
    gaps, steps = np.diff(cells.x), np.diff(cells.y)
    steps = steps - gaps * median_filter(steps / gaps, _SLOPE_WINDOW, mode="mirror")
    around = [cells.y - np.append(-steps[:1], steps), cells.y + np.append(steps, -steps[-1:])]
    before, after, own, total = np.repeat([*around, cells.y, cells.weights], cells.counts, axis=1)
    is_tied = np.repeat(cells.counts > 1, cells.counts)
    others = np.where(is_tied, (total * own - weights * residuals) / np.maximum(total - weights, TINY), before)
    lowest, highest = np.min([before, after, others], axis=0), np.max([before, after, others], axis=0)
    return np.maximum(np.maximum(residuals - highest, lowest - residuals), 0)
