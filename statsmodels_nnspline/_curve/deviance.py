"""The program of a fit with a family: its deviance plus a penalty, under the constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._estimation.estimate import Choice, Request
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
from .observations import FamilyLikelihood, Observations
from .pilot import FamilyPilot

_EDF_ROUNDS = 8  # the edf depends on the variances, and so on the fit
_LIGHTEST = 1e-4  # of the balanced lam. The weights span many orders already, and Newton's steps need some curvature


@dataclass(frozen=True, eq=False)
class DevianceProblem:
    observations: Observations
    space: SplineSpace
    constraints: Constraints
    pilot: FamilyPilot | None = None  # without one, the penalty is the plain roughness

    @cached_property
    def likelihood(self) -> FamilyLikelihood:
        return self.observations.likelihood(self.space)

    def solve(self, lam: float, options: Options) -> Solution:
        rows, first = self.observations, self.working(self._start).objective(lam)
        level = rows.inside(rows.unit * self._start) / rows.unit
        return self.constraints.solve(partial(maximize_likelihood, self.likelihood, first), self.space, options, level)

    def given_lam(self, request: Request) -> Choice:
        """Within the limits of precision, or the one that gives the ``edf``."""
        if request.edf is None:
            smoother = self.working(self._start)
            choice = choose_lam(smoother, request, self.space)
            return replace(choice, lam=max(choice.lam, _LIGHTEST * LamLimits.of(smoother, self.space).balanced))
        coef, choice = self._start, Choice(0.0)
        for _ in range(_EDF_ROUNDS):
            last, choice = choice, choose_lam(self.working(coef), request, self.space)
            if abs(last.lam / choice.lam - 1) < 1e-4:
                break
            coef = self.solve(choice.lam, Options(tol=1e-6)).coef
        return choice

    def working(self, coef: Floats) -> Smoother:
        """Least squares, weighted for the variances of this curve."""
        return replace(self._smoother, loss=self.likelihood.working(self.likelihood.rows @ coef))

    def as_unconstrained_fit(self, coef: Floats, choice: Choice) -> UnconstrainedFit:
        """The same by distinct x, for a look at its residuals."""
        rows = self.observations
        weights = self.likelihood.precision(self.likelihood.rows @ coef) * rows.unit**2
        points = Points.pooled(rows.x, rows.y / rows.unit, weights)
        design = self.space.design(points.x)
        smoother = replace(self._smoother, loss=weighted_squares(design, points.y, points.weights))
        return UnconstrainedFit(self.space, design, smoother, np.zeros(self.space.size), points, smoother, choice)

    @cached_property
    def _start(self) -> Floats:
        rows = self.observations
        return self.pilot.pilot if self.pilot else np.full(self.space.size, rows.level / rows.unit)

    @cached_property
    def _smoother(self) -> Smoother:
        plain = curve_smoother(Squares(self.likelihood.rows), None, self.space)
        return replace(
            plain, penalty=self.pilot.penalty if self.pilot else plain.penalty, negligible=Smoother.negligible
        )
