"""Noise whose variance changes with the level of the curve or along x.

`changing_noise` fits two models of the variance to the squared residuals: a power of the curve's level, and a moving
average along x. The better one is used for the intervals if it clearly beats a constant variance.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._estimation.least_squares import UnconstrainedFit
from ..._splines.arrays import TINY, Floats, Ints
from .differences import difference_squares, local_variances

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
    leverages = points.weights * unconstrained.design.quadratic_forms(unconstrained.posterior.covariance)
    leverages = np.clip(leverages, 0, 1 - 1e-9)
    residuals = _residuals_of(unconstrained, leverages, information)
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

    # Where the noise is large, the fit follows it and so hides it from the residuals. Differences of neighbours still
    # show it, so any excess that they show is added, in proportion to the leverage.
    overall = residuals.squares.sum() / residuals.dof.sum()
    excess = np.maximum(local_variances(difference_squares(points)) / overall - variances, 0)
    return UnevenNoise(variances + leverages * excess, bool(level_gain >= place_gain))


def _residuals_of(unconstrained: UnconstrainedFit, leverages: Floats, information: Floats | float) -> _Residuals:
    """Return the scatter within ties, plus the squared residuals of the means.

    If the ties show that the means' residuals are a lack of fit, those residuals are not noise, and are left out.
    """
    points = unconstrained.points
    squares = points.scatters
    dof = (points.counts - 1.0) * points.has_scatter
    if not (points.shows_noise and unconstrained.lacks_fit):
        squares = squares + unconstrained.residuals**2
        dof = dof + 1 - leverages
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
    groups = residuals.grouped(group)
    centres = np.bincount(group, place) / np.bincount(group)
    floor = groups.squares.sum() / total / _WIDEST_RATIO
    squared_distances = (centres[:, None] - centres) ** 2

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
