"""The optimisation problem of a fit with a family, which is solved by damped Newton steps.

    minimise  deviance(y, s(x)) / cost_unit + lam * penalty(s)  under the constraints

The spline s is the mean itself, so the link is the identity. The penalty comes from the pilot, if there is one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._estimation.estimate import Choice, Request
from .._estimation.families import Likelihood
from .._estimation.least_squares import (
    LamLimits,
    Points,
    UnconstrainedFit,
    choose_lam,
    curve_smoother,
    weighted_squares,
)
from .._estimation.newton import maximize_likelihood
from .._estimation.smoothing import Smoother
from .._optimization.objective import Squares
from .._optimization.outcome import Options, Solution
from .._splines.arrays import Floats
from .._splines.space import SplineSpace
from .constraints import Constraints
from .pilot import FamilyPilot
from .rows import CurveRows

# Where the curve is below this share of the mean of y, the deviance of a zero is taken to be linear in the curve.
# Tweedie's deviance has an infinite slope at 0, and a steeper line would leave the solver too few digits for the other
# rows.
_NEAR_ZERO = 1e-4
# A row's curvature is at least this share of its Fisher information, taken at the larger of the curve and the mean of
# y. That keeps Newton's step finite among zeros.
_LEAST_CURVATURE = 1e-6
# The edf depends on the variances, and so on the fit. The lam for a requested edf is therefore found by iteration, in
# at most this many rounds.
_EDF_ROUNDS = 8
# A given lam is raised to at least this share of `LamLimits.balanced`. The rows' weights already span many orders of
# magnitude, and Newton's steps need some curvature.
_LEAST_LAM_SHARE = 1e-4


@dataclass(frozen=True, eq=False)
class FamilyLikelihood(Likelihood):
    """The family's deviance, over ``cost_unit``, as a function of the rows' expected values."""

    observed: CurveRows

    def deviance(self, expected: Floats) -> float:
        floored = self._floored(expected)
        return float(self._weights @ (self.observed.row_family.deviances(self.data, floored) * (expected / floored)))

    def precision(self, expected: Floats) -> Floats:
        return self.observed.precisions(expected) / self.observed.cost_unit

    def model(self, expected: Floats) -> Squares:
        """Return Newton's quadratic model of the deviance, with any negative or tiny curvature raised to a floor."""
        observed = self.observed
        floored = self._floored(expected)
        family = observed.row_family
        slope, curvature = family.derivatives(self.data, floored)
        slope = np.where(floored == expected, slope, family.deviances(self.data, floored) / floored / 2)
        least = _LEAST_CURVATURE / family.variance(observed.inside(np.maximum(expected, observed.level)))
        root = np.sqrt(self._weights * np.maximum(curvature, least))
        gradient = 2 * self._weights * slope
        return self._expansion(expected, gradient, root)

    def largest_fall(self, coef: Floats, step: Floats) -> float:
        """Extend the base method to a ceiling: in a row with failures, their probability must stay positive too."""
        fall = super().largest_fall(coef, step)
        ceiling = self.observed.family.ceiling
        if ceiling is None:
            return fall
        failed = self.data < ceiling
        return max(fall, float(((self.rows @ step)[failed] / (ceiling - self.rows @ coef)[failed]).max(initial=0)))

    @cached_property
    def _weights(self) -> Floats:
        return self.observed.weights / self.observed.cost_unit

    def _floored(self, expected: Floats) -> Floats:
        """Raise the expected values of the rows with y = 0 to the point below which their deviance is linear."""
        return np.where(self.needs_positive, expected, np.maximum(expected, _NEAR_ZERO * self.observed.level))


@dataclass(frozen=True, eq=False)
class DevianceProblem:
    """The penalised deviance on one spline space, as a function of ``lam``."""

    rows: CurveRows
    space: SplineSpace
    constraints: Constraints
    pilot: FamilyPilot | None = None  # Without a pilot, the penalty is the integral of s''^2.

    @cached_property
    def likelihood(self) -> FamilyLikelihood:
        return FamilyLikelihood(self.space.design(self.rows.x).scale_rows(self.rows.unit), self.rows.y, self.rows)

    def solve(self, lam: float, options: Options) -> Solution:
        """Minimise the penalised deviance under the constraints, starting from the working problem at `_start`."""
        rows = self.rows
        first = self.working(self._start).objective(lam)
        level = rows.inside(rows.unit * self._start) / rows.unit
        return self.constraints.solve(partial(maximize_likelihood, self.likelihood, first), self.space, options, level)

    def given_lam(self, request: Request) -> Choice:
        """Return the requested ``lam``, within the limits of precision, or the one that gives the requested edf."""
        if request.edf is None:
            smoother = self.working(self._start)
            choice = choose_lam(smoother, request, self.space)
            return replace(choice, lam=max(choice.lam, _LEAST_LAM_SHARE * LamLimits.of(smoother, self.space).balanced))
        coef = self._start
        choice = Choice(0.0)
        for _ in range(_EDF_ROUNDS):
            last = choice
            choice = choose_lam(self.working(coef), request, self.space)
            if abs(last.lam / choice.lam - 1) < 1e-4:
                break
            coef = self.solve(choice.lam, Options(tol=1e-6)).coef
        return choice

    def working(self, coef: Floats) -> Smoother:
        """Return the working problem: penalised least squares, weighted by the family's variances at this spline."""
        return replace(self._smoother, loss=self.likelihood.working(self.likelihood.rows @ coef))

    def as_unconstrained_fit(self, coef: Floats, choice: Choice) -> UnconstrainedFit:
        """Return the working problem at ``coef``, pooled by distinct x, as a fit whose residuals can be examined."""
        rows = self.rows
        weights = self.likelihood.precision(self.likelihood.rows @ coef) * rows.unit**2
        points = Points.pooled(rows.x, rows.y / rows.unit, weights)
        design = self.space.design(points.x)
        smoother = replace(self._smoother, loss=weighted_squares(design, points.y, points.weights))
        return UnconstrainedFit(self.space, design, smoother, np.zeros(self.space.size), points, smoother, choice)

    @cached_property
    def _start(self) -> Floats:
        """The coefficients of the pilot, or without one those of a constant at the mean of y."""
        rows = self.rows
        return self.pilot.coef if self.pilot else np.full(self.space.size, rows.level / rows.unit)

    @cached_property
    def _smoother(self) -> Smoother:
        """The penalty and the equality constraints, with a placeholder for the loss that each user of it replaces."""
        plain = curve_smoother(Squares(self.likelihood.rows), None, self.space)
        return replace(
            plain, penalty=self.pilot.penalty if self.pilot else plain.penalty, negligible=Smoother.negligible
        )
