"""Splines drawn from a fit's uncertainty, each within its constraints.

Cutting a Gaussian draw off at zero would add mass wherever the curve is low. So each coefficient is drawn from the
lognormal with its mean and variance, which leaves the constraints little to do. The nearest feasible spline is then
found by the cutting-plane loop.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._optimization.objective import Quadratic, Squares
from .._optimization.outcome import Options
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines.arrays import TINY, Floats
from .._splines.banded import Rows
from .covariance import Covariance

_MOST_SPREAD = 3.0  # over the distance to a bound: more would leave the mean to a few huge draws
_WILDEST = 6.0  # standard errors: the tails of Student's t have no finite exponential
_MOST_RESCALING = 100.0  # A group whose drawn coefficients cancel to less than this fraction is left as it is.
_ROUGHLY = Options(tol=1e-3)  # the last lift makes the answer exactly feasible all the same


def lognormal_change(relative_errors: Floats, scores: Floats) -> Floats:
    """From standard normal ``scores``: relative changes above -1, with mean 0 and these standard deviations."""
    spread = np.sqrt(np.log1p(relative_errors**2))
    return np.expm1(spread * scores - spread**2 / 2)


@dataclass(frozen=True, eq=False)
class Sampler:
    coef: Floats
    errors: Floats  # of the coefficients
    covariance: Covariance
    region: Region | None  # None for an unconstrained fit
    kept_sums: Floats  # Any rows split the coefficients into groups, whose weighted sums the data pin down.
    noise_dof: float = np.inf

    def draw(self, rng: np.random.Generator | np.random.RandomState) -> Floats:
        change = self.covariance.sample(rng)
        if np.isfinite(self.noise_dof):
            change *= np.sqrt(self.noise_dof / rng.chisquare(self.noise_dof))
        if self.region is None:
            return self.coef + change
        target = self._metric @ self._with_kept_sums(self._within_bounds(change, self.region), change)
        distance = Squares(self._metric, target)
        return solve(Quadratic(distance, distance, 1.0, 1e-10), self.region, _ROUGHLY).coef

    def _within_bounds(self, change: Floats, region: Region) -> Floats:
        """The change as a factor on the distance to the nearer bound."""
        ceiling = min((-each.bound for each in region.inequalities if each.bound), default=np.inf)
        is_high = self.coef > ceiling / 2
        room = self.coef - np.where(is_high, ceiling, 0)
        relative_errors = np.minimum(self.errors / (np.abs(room) + TINY), _MOST_SPREAD)
        scores = np.clip(np.where(is_high, -change, change) / (self.errors + TINY), -_WILDEST, _WILDEST)
        return self.coef + room * lognormal_change(relative_errors, scores)

    def _with_kept_sums(self, drawn: Floats, change: Floats) -> Floats:
        """Rescale each group of coefficients, so that its sum is lognormal with its own mean and standard error.

        Errors that cancel in the Gaussian ``change`` no longer do once each has been transformed on its own.
        """
        if not len(sums := self.kept_sums):
            return drawn
        fitted, errors, present = sums @ self.coef, self._errors_of_sums, sums @ drawn
        scores = np.clip(sums @ change / (errors + TINY), -_WILDEST, _WILDEST)
        wanted = fitted * (1 + lognormal_change(np.minimum(errors / (np.abs(fitted) + TINY), _MOST_SPREAD), scores))
        factors = np.where((present > fitted / _MOST_RESCALING) & (fitted > 0), wanted / (present + TINY), 1.0)
        return drawn * (factors @ (sums > 0))

    @cached_property
    def _errors_of_sums(self) -> Floats:
        return self.covariance.errors(self.kept_sums)

    @cached_property
    def _metric(self) -> Rows:
        """The fit's own, in which a repair is as smooth as the fit."""
        return self.covariance.factor.as_rows()
