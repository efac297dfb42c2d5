"""The rows of a curve as a fit sees them: sorted, with x on [0, 1], and with the units of the spline and the cost.

As in a generalised linear model, a row has the variance ``dispersion * V(mean) / weight``, where V is the family's
variance function.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._base.record import Units
from .._estimation.families import Family, NegativeBinomial, negative_binomial
from .._estimation.least_squares import Points
from .._estimation.noise import squared_differences
from .._splines.arrays import Floats, Ints
from .families import Normal

# An error below this share of the range of y is never a misfit or a mistake, however clean the data.
NEGLIGIBLE_ERROR = 1e-4
_UNSEEN_EVENTS = 3.0  # This many events could be expected in all the data, and yet none be seen (the rule of three).
DISPERSION_LEVEL = 1e-3  # A test of whether the noise is as large as stated has this significance level.
# The dispersion of counts is taken as 1, unless Pearson's estimate differs from 1 significantly, and by this factor.
_NOTABLE_RATIO = 1.2


@dataclass(frozen=True, eq=False)
class CurveRows:
    """The rows in use, in increasing x on [0, 1]. ``y``, ``weights`` and means are in the user's units."""

    family: Family
    x: Floats
    y: Floats  # This is the user's y over the exposure.
    weights: Floats  # These are the user's weights, times the exposure and the robustness weights.
    exposure: Floats
    robustness: Floats
    positions: Ints  # In the user's order of the rows in use, each row has this position.
    unit: float  # The mean is the spline times this.
    is_noise_known: bool  # If so, the weights are exactly the reciprocals of the variances.

    @classmethod
    def of(
        cls, family: Family, x: Floats, y: Floats, weights: Floats, exposure: Floats, is_noise_known: bool
    ) -> CurveRows:
        """Divide the user's ``y`` by the exposure, and sort the rows by x.

        Tied rows are sorted by y and weight, so that not even the rounding depends on the order in which they came.
        """
        y = y / exposure
        weights = weights * exposure
        order = np.argsort(x)
        if not np.diff(x[order]).all():
            order = np.lexsort((weights, y, x))
        return cls(
            family,
            x[order],
            y[order],
            weights[order],
            exposure[order],
            robustness=np.ones(len(x)),
            positions=order,
            unit=_unit(family, y),
            is_noise_known=is_noise_known,
        )

    def discounted(self, robustness: Floats) -> CurveRows:
        """Return the rows with their weights multiplied by ``robustness``, and without those for which it is 0."""
        kept = robustness > 0
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            weights=(self.weights * robustness)[kept],
            exposure=self.exposure[kept],
            robustness=robustness[kept],
            positions=self.positions[kept],
            unit=_unit(self.family, self.y[kept]),
        )

    def with_alpha(self, alpha: float) -> CurveRows:
        """Return the same rows under the negative binomial family with this ``alpha``."""
        return replace(self, family=negative_binomial(alpha))

    @property
    def alpha(self) -> float:
        """The negative binomial's alpha, which is 0 for Poisson counts."""
        return float(self.family.alpha) if isinstance(self.family, NegativeBinomial) else 0.0

    @property
    def is_normal(self) -> bool:
        return isinstance(self.family, Normal)

    def units(self, length: float = 1.0) -> Units:
        """Return the user's units over the normalised ones. That of ``lam`` includes the cube of x's ``length``."""
        if not 1e-140 < self.unit < 1e140:
            raise ValueError(f"endog is of size {self.unit:g}, too extreme for its square: rescale it")
        weight = float(self.weights.max()) if self.is_normal else self.cost_unit / self.unit**2
        return Units(self.unit, self.cost_unit, weight * length**3)

    @cached_property
    def cost_unit(self) -> float:
        """The deviance is divided by this, so that tolerances mean the same for any data."""
        if self.is_normal:
            return float(self.weights.max()) * self.unit**2
        return max(self._rough_dispersion(), float(self.are_counts))

    @cached_property
    def points(self) -> Points:
        """The rows for least squares, in normalised units and with ties pooled into their weighted means."""
        points = Points.pooled(self.x, self.y / self.unit, self.weights / self.weights.max())
        return replace(points, variance=1 / self.cost_unit) if self.is_noise_known else points

    @cached_property
    def row_family(self) -> Family:
        """The family of ``y``, for arrays that have an entry for each row, since it may depend on the exposure."""
        return self.family.of_rates(self.exposure)

    @cached_property
    def typical_family(self) -> Family:
        """The family of ``y`` at the mean exposure, for any other array."""
        return self.family.of_rates(float(self.exposure.mean()))

    @cached_property
    def given_weights(self) -> Floats:
        """The weights without any robustness weights."""
        return self.weights / self.robustness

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
        # Without an exposure, the weights of shares or of fractional rates are their trials or their exposures.
        are_averages = self.family.ceiling or (np.all(self.exposure == 1) and np.any(self.y % 1))
        events = self.y * (self.given_weights if are_averages else self.exposure)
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

    def information(self, mean: Floats) -> Floats:
        """Return how much a row at each mean can show of the dispersion, from 0 to 1.

        A row whose mean is 0 is always 0, and shows nothing. A row whose mean is well above the `resolution` counts
        fully. The sum over the rows is the effective sample size for the dispersion.
        """
        variance = self.typical_family.variance
        return np.minimum(variance(self.family.inside(mean, 0)) / variance(self.inside(mean)), 1)

    def dispersion(self, mean: Floats, edf: float) -> float:
        """Return Pearson's estimate of the dispersion. For counts it is 1, unless the data clearly say otherwise.

        If no degrees of freedom are left, the result is 1 for counts and NaN for other data.
        """
        pearson = float(self.precisions(mean) @ (self.y - mean) ** 2)
        dof = float(self.information(mean).sum()) - edf
        if self.are_binary or not dof > 1e-5:
            return 1.0 if self.are_counts else np.nan
        p_value = min(special.chdtrc(dof, pearson), special.chdtr(dof, pearson))
        is_ordinary = p_value > DISPERSION_LEVEL or 1 / _NOTABLE_RATIO < pearson / dof < _NOTABLE_RATIO
        return 1.0 if self.are_counts and (is_ordinary or not pearson) else pearson / dof

    def may_only_lack_fit(self, mean: Floats) -> bool:
        """Whether these are counts whose deviance residuals scatter about their neighbours as the family says.

        A smooth lack of fit raises Pearson's statistic as overdispersion does, but hardly moves the differences of
        neighbouring residuals, or their scatter within ties.
        """
        cells = Points.pooled(self.x, self.residuals(mean), np.ones(len(mean)))
        squares = squared_differences(cells.y, 1 / cells.weights, 1)
        # Neighbouring differences share a row, so each counts as two thirds of a degree of freedom.
        statistic = 2 / 3 * squares.sum() + cells.scatter
        dof = 2 / 3 * len(squares) + cells.replicates
        return self.are_counts and bool(special.chdtrc(dof, statistic) > DISPERSION_LEVEL)

    def residuals(self, mean: Floats) -> Floats:
        """Return the deviance residuals at unit dispersion."""
        # Only a mean near a bound is moved. Shifting them all would be large beside the noise of precise data.
        bounds = self.inside(np.array([-np.inf, np.inf]))
        deviances = self.weights * self.row_family.deviances(self.y, np.clip(mean, *bounds))
        return np.copysign(np.sqrt(np.maximum(deviances, 0)), self.y - mean)

    def _rough_dispersion(self) -> float:
        """Estimate the dispersion without a fit, from differences of neighbours and the scatter within ties.

        The estimate is too large where the curve is steep.
        """
        cells = Points.pooled(self.x, self.y, self.weights)
        variance = self.typical_family.variance
        middles = self.inside((cells.y[1:] + cells.y[:-1]) / 2)
        between = np.sum(squared_differences(cells.y, 1 / cells.weights, 1) / variance(middles))
        within = np.sum(cells.scatters / variance(self.inside(cells.y)))
        # At this dispersion, a typical row's standard deviation would be a whole `unit`. A tiny share of it keeps the
        # estimate positive, and all of it stands in if y is constant.
        widest = self.unit**2 / float(variance(np.array(self.level))) * float(self.weights.mean())
        return float(between + within) / (len(self.y) - 1) + widest * (1e-9 if np.ptp(self.y) else 1)


def _unit(family: Family, y: Floats) -> float:
    """Return the unit in which y is at most 1 in size."""
    return family.ceiling or float(np.abs(y).max()) or 1.0
