"""Rows whose noise follows a family: their likelihood, and their dispersion about a curve.

As in a generalised linear model, a row has the variance ``dispersion * V(mean) / weight``, where V is the family's
variance function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._estimation.families import Family, Likelihood
from .._estimation.least_squares import Points
from .._estimation.noise import squared_differences
from .._optimization.objective import Squares
from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace

_UNSEEN_EVENTS = 3.0  # This many events could be expected in all the data, and yet none be seen (the rule of three).
# Where the curve is below this share of the mean of y, the deviance of a zero is taken to be linear in the curve.
# Tweedie's deviance has an infinite slope at 0, and a steeper line would leave the solver too few digits for the other
# rows.
_NEAR_ZERO = 1e-4
# A row's curvature is at least this share of its Fisher information, taken at the larger of the curve and the mean of
# y. That keeps Newton's step finite among zeros.
_LEAST_CURVATURE = 1e-6
# The dispersion of counts is taken as 1, unless a tail of Pearson's statistic is below this significance level and the
# estimate also differs from 1 by the factor below.
_DISPERSION_LEVEL = 1e-3
_NOTABLE_RATIO = 1.2


def row_order(x: Floats, y: Floats, weights: Floats) -> Ints:
    """Return the order that sorts the rows by x, and tied rows by y and weight.

    Then not even the rounding depends on the order in which the rows were given. Without ties, one key is quicker.
    """
    order = np.argsort(x)
    return order if np.diff(x[order]).all() else np.lexsort((weights, y, x))


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows in increasing x on [0, 1], with their family. ``y``, ``weights`` and means are in the user's units."""

    family: Family
    x: Floats
    y: Floats
    weights: Floats
    unit: float  # The mean is the spline times this.
    # The deviance is divided by this rough dispersion, so that tolerances mean the same for any data.
    cost_unit: float = 1.0
    exposure: Floats | None = None  # If there is one, the counts were divided by it, and the weights multiplied by it.
    robustness: Floats | None = None  # The weights have been multiplied by these robustness weights.

    @classmethod
    def of(
        cls,
        family: Family,
        x: Floats,
        y: Floats,
        weights: Floats,
        exposure: Floats | None = None,
        robustness: Floats | None = None,
    ) -> Observations:
        """Sort the rows, and choose the units of the coefficients and of the deviance."""
        order = row_order(x, y, weights)
        exposure, robustness = (None if each is None else each[order] for each in (exposure, robustness))
        unit = family.ceiling or float(y.max()) or 1.0
        rows = cls(family, x[order], y[order], weights[order], unit, exposure=exposure, robustness=robustness)
        return replace(rows, cost_unit=max(rows._rough_dispersion(), float(rows.are_counts)))

    @cached_property
    def row_family(self) -> Family:
        """The family of ``y``, for arrays that have an entry for each row, since it may depend on the exposure."""
        return self.family if self.exposure is None else self.family.of_rates(self.exposure)

    @cached_property
    def typical_family(self) -> Family:
        """The family of ``y`` at the mean exposure, for any other array."""
        return self.family if self.exposure is None else self.family.of_rates(float(self.exposure.mean()))

    @cached_property
    def given_weights(self) -> Floats:
        """The weights without any robustness weights."""
        return self.weights if self.robustness is None else self.weights / self.robustness

    @cached_property
    def resolution(self) -> float:
        """The size of a mean that all the data together could not tell from zero.

        It is a few events over the total weight, where an event is the smallest positive value of ``y * weights``.
        """
        events = (self.y * self.given_weights)[self.y > 0]
        one_event = min(float(events.min()), 1.0 if self.family.ceiling else np.inf) if len(events) else 1.0
        return min(_UNSEEN_EVENTS, len(self.y) / 10) * one_event / float(self.weights.sum())

    @cached_property
    def level(self) -> float:
        """The weighted mean of y, moved `inside` the family's range."""
        return float(self.inside(np.average(self.y, weights=self.weights)))

    @cached_property
    def are_counts(self) -> bool:
        """Whether the family is discrete and the data are whole counts, or rates or shares made from counts."""
        events = self.y * self.given_weights if self.family.ceiling or np.any(self.y % 1) else self.y
        if self.exposure is not None:
            events = self.y * self.exposure
        return self.family.is_discrete and bool(
            np.allclose(events, np.round(events), rtol=0, atol=0.01) and (events.max() > 0.5 or not events.any())
        )

    @property
    def are_binary(self) -> bool:
        """Whether each row is one trial with an outcome of 0 or 1. Such data cannot show a dispersion."""
        return bool(self.family.ceiling and np.isin(self.y, (0, 1)).all() and (self.weights == 1).all())

    def inside(self, mean: Floats) -> Floats:
        """Move each mean away from 0 and any ceiling by about the `resolution`, so that its variance is positive."""
        return self.family.inside(mean, self.resolution)

    def precisions(self, mean: Floats) -> Floats:
        """Return each row's reciprocal variance at these means, for a dispersion of 1."""
        return self.weights / self.row_family.variance(self.inside(mean))

    def informative(self, mean: Floats) -> float:
        """Return the effective sample size for the dispersion, which is the sum of the rows' `information`."""
        return float(self.information(mean).sum())

    def information(self, mean: Floats) -> Floats:
        """Return how much a row at each mean can show of the dispersion, from 0 to 1.

        A row whose mean is 0 is always 0, and shows nothing. A row whose mean is well above the `resolution` counts
        fully.
        """
        variance = self.typical_family.variance
        return np.minimum(variance(self.family.inside(mean, 0)) / variance(self.inside(mean)), 1)

    def dispersion(self, mean: Floats, edf: float) -> float:
        """Return Pearson's estimate of the dispersion. For counts it is 1, unless the data clearly say otherwise.

        If no degrees of freedom are left, the result is 1 for counts and NaN for other data.
        """
        pearson, dof = float(self.precisions(mean) @ (self.y - mean) ** 2), self.informative(mean) - edf
        if self.are_binary or not dof > 1e-5:
            return 1.0 if self.are_counts else np.nan
        p_value = min(special.chdtrc(dof, pearson), special.chdtr(dof, pearson))
        is_ordinary = p_value > _DISPERSION_LEVEL or 1 / _NOTABLE_RATIO < pearson / dof < _NOTABLE_RATIO
        return 1.0 if self.are_counts and (is_ordinary or not pearson) else pearson / dof

    def may_only_lack_fit(self, mean: Floats) -> bool:
        """Whether these are counts whose deviance residuals scatter about their neighbours as the family says.

        A smooth lack of fit raises Pearson's statistic as overdispersion does, but hardly moves the differences of
        neighbouring residuals, or their scatter within ties.
        """
        cells = Points.pooled(self.x, self.residuals(mean), np.ones(len(mean)))
        squares = squared_differences(cells.y, 1 / cells.weights, 1)
        # Neighbouring differences share a row, so each counts as two thirds of a degree of freedom.
        statistic, dof = 2 / 3 * squares.sum() + cells.scatter, 2 / 3 * len(squares) + cells.replicates
        return self.are_counts and bool(special.chdtrc(dof, statistic) > _DISPERSION_LEVEL)

    def residuals(self, mean: Floats) -> Floats:
        """Return the deviance residuals, which are nearly normal."""
        deviances = self.weights * self.row_family.deviances(self.y, self.inside(mean))
        return np.copysign(np.sqrt(np.maximum(deviances, 0)), self.y - mean)

    def likelihood(self, space: SplineSpace) -> FamilyLikelihood:
        return FamilyLikelihood(space.design(self.x).scale_rows(self.unit), self.y, self)

    def _rough_dispersion(self) -> float:
        """Estimate the dispersion without a fit, from differences of neighbours and the scatter within ties.

        The estimate is too large where the curve is steep.
        """
        cells, variance = Points.pooled(self.x, self.y, self.weights), self.typical_family.variance
        middles = self.inside((cells.y[1:] + cells.y[:-1]) / 2)
        between = np.sum(squared_differences(cells.y, 1 / cells.weights, 1) / variance(middles))
        within = np.sum(cells.scatters / variance(self.inside(cells.y)))
        # At this dispersion, a typical row's standard deviation would be a whole `unit`. A tiny share of it keeps the
        # estimate positive, and all of it stands in if y is constant.
        widest = self.unit**2 / float(variance(np.array(self.level))) * float(self.weights.mean())
        return float(between + within) / (len(self.y) - 1) + widest * (1e-9 if np.ptp(self.y) else 1)


@dataclass(frozen=True, eq=False)
class FamilyLikelihood(Likelihood):
    """The family's deviance, over ``cost_unit``, as a function of the rows' expected values."""

    observations: Observations

    def deviance(self, expected: Floats) -> float:
        floored = self._floored(expected)
        return float(
            self._weights @ (self.observations.row_family.deviances(self.data, floored) * (expected / floored))
        )

    def precision(self, expected: Floats) -> Floats:
        return self.observations.precisions(expected) / self.observations.cost_unit

    def model(self, expected: Floats) -> Squares:
        """Return Newton's quadratic model of the deviance, with any negative or tiny curvature raised to a floor."""
        observations, floored = self.observations, self._floored(expected)
        family = observations.row_family
        slope, curvature = family.derivatives(self.data, floored)
        slope = np.where(floored == expected, slope, family.deviances(self.data, floored) / floored / 2)
        least = _LEAST_CURVATURE / family.variance(observations.inside(np.maximum(expected, observations.level)))
        root, gradient = np.sqrt(self._weights * np.maximum(curvature, least)), 2 * self._weights * slope
        return self._expansion(expected, gradient, root)

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        """Extend the base method to a ceiling: in a row with failures, their probability must stay positive too."""
        fall, ceiling = super().largest_fall(coef, step), self.observations.family.ceiling
        if ceiling is None:
            return fall
        failed = self.data < ceiling
        return max(fall, float(((self.rows @ step)[failed] / (ceiling - self.rows @ coef)[failed]).max(initial=0)))

    @cached_property
    def _weights(self) -> Floats:
        return self.observations.weights / self.observations.cost_unit

    def _floored(self, expected: Floats) -> Floats:
        """Raise the expected values of the rows with y = 0 to the point below which their deviance is linear."""
        return np.where(self.needs_positive, expected, np.maximum(expected, _NEAR_ZERO * self.observations.level))
