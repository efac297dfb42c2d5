"""Random splines that reflect a fit's uncertainty, and that each satisfy its constraints.

Cutting a Gaussian draw off at zero would add mass wherever the curve is low. Each coefficient of the Gaussian draw is
therefore transformed to a lognormal with the same mean and variance, after which the constraints are nearly met. The
cutting-plane loop then finds the nearest feasible spline.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._estimation.covariance import Covariance
from ..._optimization.objective import Quadratic, Squares
from ..._optimization.outcome import Options
from ..._optimization.region import Region
from ..._optimization.solve import solve
from ..._splines.arrays import TINY, Floats
from ..._splines.banded import Rows

# A standard error is capped at this multiple of the distance to the bound. A lognormal with a larger one would owe its
# mean to a few huge draws.
_MOST_RELATIVE_ERROR = 3.0
# Draws are clipped at this many standard errors, because the exponential of Student's t has no finite mean.
_LARGEST_SCORE = 6.0
# A group is not rescaled if its drawn sum is smaller than its fitted sum by more than this factor.
_MOST_RESCALING = 100.0
_COEFFICIENT_WEIGHT = 0.1  # Moving a coefficient by one standard error counts as this many of a preserved sum.
_LEAST_ERROR = 1e-9  # In that norm, no standard error counts as less than this share of the largest.
# The solver's final lift makes each draw exactly feasible. This tolerance keeps that lift far below a standard error.
_PROJECTION_OPTIONS = Options(tol=1e-6)


def lognormal_change(relative_errors: Floats, scores: Floats) -> Floats:
    """Turn standard normal ``scores`` into relative changes above -1, with mean 0 and these standard deviations.

    The change is ``exp(sigma z - sigma^2 / 2) - 1``, where ``sigma^2 = log(1 + relative_error^2)``.
    """
    sigma = np.sqrt(np.log1p(relative_errors**2))
    return np.expm1(sigma * scores - sigma**2 / 2)


def _lognormal_counterpart(change: Floats, errors: Floats, distance: Floats) -> Floats:
    """Turn a Gaussian ``change`` with these standard ``errors`` into a relative change of a ``distance`` to a bound."""
    relative_errors = np.minimum(errors / (np.abs(distance) + TINY), _MOST_RELATIVE_ERROR)
    return lognormal_change(relative_errors, np.clip(change / (errors + TINY), -_LARGEST_SCORE, _LARGEST_SCORE))


@dataclass(frozen=True, eq=False)
class Sampler:
    """A source of random coefficient vectors about the fitted ``coef``."""

    coef: Floats
    errors: Floats  # Each coefficient has this standard error.
    covariance: Covariance
    region: Region | None  # An unconstrained fit has no region, and its draws are not transformed.
    # Each row holds the weights of one group of coefficients, whose sum the data determine well, such as the mass of a
    # bin. The groups partition the coefficients, unless there are no rows.
    preserved_sums: Floats
    noise_dof: float = np.inf  # If the noise variance is estimated, draws follow Student's t with these dof.

    def draw(self, rng: np.random.Generator | np.random.RandomState) -> Floats:
        change = self.covariance.sample(rng)
        if np.isfinite(self.noise_dof):
            change *= np.sqrt(self.noise_dof / rng.chisquare(self.noise_dof))
        if self.region is None:
            return self.coef + change
        target = self._metric @ self._with_kept_sums(self._within_bounds(change, self.region), change)
        distance = Squares(self._metric, target)
        return solve(Quadratic(distance, distance, 1.0, 1e-10), self.region, _PROJECTION_OPTIONS).coef

    def _within_bounds(self, change: Floats, region: Region) -> Floats:
        """Apply the Gaussian ``change`` as a lognormal factor on each coefficient's distance to its nearer bound.

        The bounds are 0 and any ceiling. The result is the drawn coefficients.
        """
        ceiling = min((-each.bound for each in region.inequalities if each.bound), default=np.inf)
        is_high = self.coef > ceiling / 2
        from_bound = self.coef - np.where(is_high, ceiling, 0)
        return self.coef + from_bound * _lognormal_counterpart(
            np.where(is_high, -change, change), self.errors, from_bound
        )

    def _with_kept_sums(self, drawn: Floats, change: Floats) -> Floats:
        """Rescale each group of coefficients, so that its sum is lognormal with its own mean and standard error.

        This is needed because errors that cancel in the Gaussian ``change`` no longer cancel once each coefficient has
        been transformed separately.
        """
        if not len(sums := self.preserved_sums):
            return drawn
        fitted = sums @ self.coef
        drawn_sums = sums @ drawn
        wanted = fitted * (1 + _lognormal_counterpart(sums @ change, self._errors_of_sums, fitted))
        factors = np.where((drawn_sums > fitted / _MOST_RESCALING) & (fitted > 0), wanted / (drawn_sums + TINY), 1.0)
        return drawn * (factors @ (sums > 0))

    @cached_property
    def _errors_of_sums(self) -> Floats:
        return self.covariance.errors(self.preserved_sums)

    @cached_property
    def _metric(self) -> Rows:
        """The root of the norm in which the nearest feasible spline is found.

        Ideally this would be the inverse covariance. For a curve, that is the fit's Hessian. But a density's Hessian is
        mostly the penalty that holds it to its pilot, so a correction in that norm would move mass between bins sooner
        than change the shape within one. Its norm therefore counts the standard errors by which each preserved sum
        moves, and with a small weight those by which each coefficient moves.
        """
        if not len(sums := self.preserved_sums):
            return self.covariance.factor.as_rows()
        size = len(self.coef)
        floor = _LEAST_ERROR * (self.errors.max() or 1.0)
        of_sums = sums / np.maximum(self._errors_of_sums, floor * sums.sum(axis=1))[:, None]
        of_coefficients = _COEFFICIENT_WEIGHT / np.maximum(self.errors, floor)
        return Rows.stack(
            [Rows.from_sparse(sparse.csr_array(of_sums)), Rows(np.arange(size), of_coefficients[:, None], size)]
        )
