"""The final fit of a density or a spectrum: a penalised likelihood whose penalty is centred on the pilot.

The spline's coefficients ``c`` minimise, under all the constraints::

    deviance(c) + lam * (integral of d^2 + range^4 * integral of d''^2)

Here ``d`` is the departure from the pilot in units of the local noise: the spline with the coefficients
``(c - pilot) / noise_scale``, on an axis where every piece has width 1. The first integral is approximated by a
weighted sum of squared coefficients. As a prior, the penalty makes departures correlated over about ``range`` pieces.

The pilot does nearly all the smoothing. REML usually takes the largest ``lam``, so this fit mainly imposes the
constraints, and departs from the pilot only where the data demand it.

A large ``lam`` returns the pilot, and so cannot by itself give a smoother curve. Above the automatic ``lam``, the pilot
is therefore smoothed too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._optimization.objective import Squares
from .._optimization.outcome import Options, Solution
from .._optimization.region import Region
from .._splines.arrays import Floats
from .._splines.banded import Rows
from .._splines.space import SplineSpace
from .covariance import Posterior
from .estimate import Choice, Estimate, Request
from .families import Likelihood
from .newton import maximize_likelihood
from .smoothing import Smoother, lam_for_edf

# The most pieces over which departures from the pilot are correlated. A longer range makes the solve ill-conditioned.
_LONGEST_RANGE = 24
# The largest lam, as a multiple of the automatic one. The pilot is then as smooth as it can be.
_MOST_OVERSMOOTHING = 1e10
# The `maxiter` for giving the pilot a required shape. The result need only be near, and every iterate has the shape.
_RESHAPING_ROUNDS = 20
# If lifting a pilot's dip below zero costs less deviance than this, the loss is within the noise, and does not justify
# a second solve.
_HARMLESS_LIFT = 2.0
# The step in log lam of the search for the automatic lam. It is coarse, since the pilot usually needs no correction.
_SEARCH_STEP = np.log(100)
# At the lowest lam, the penalty on a single piece has this weight relative to the piece's data.
_LOWEST_PENALTY_WEIGHT = 1e-6
# At the highest lam, the penalty on the whole curve has this weight relative to all the data.
_HIGHEST_PENALTY_WEIGHT = 30


@dataclass(frozen=True)
class PilotSpline:
    """The pilot as the coefficients of a spline, with what the final fit needs of its uncertainty."""

    coef: Floats
    # Returns the roots of the coefficients' covariance within the candidates and between them. They are computed on
    # demand, since they take longer than the solve.
    roots: Callable[[], tuple[Floats, Floats]]
    patch_root: Rows | None  # A root of the covariance that any patches add.
    edf: float
    weights: dict[str, float]  # The weight of each candidate, by name.
    notes: list[str]
    scale: float = 1.0  # The coefficients were divided by this, to meet an equality constraint such as unit mass.


@dataclass(frozen=True, eq=False)
class PenalizedLikelihood:
    """A likelihood, its constraints and its pilot, which together define the fit at any ``lam``."""

    likelihood: Likelihood
    region: Region
    pilot_spline: Callable[[float], PilotSpline]  # Returns the pilot at a given multiple of its automatic smoothing.
    noise_scale: Floats  # The standard deviation of the noise in each coefficient, up to a common factor.
    # In `_centred_on_feasible`, the penalty on a piece has this weight relative to the piece's data.
    reshaping: float = 1.0

    def fit(self, request: Request) -> Estimate:
        """Fit with the ``edf`` or the ``lam`` that was requested, or else with the ``lam`` that a criterion chooses."""
        criterion = request.lam if isinstance(request.lam, str) else "reml"
        automatic = self._smoother.choose(criterion, self._lowest_lam, self._highest_lam, _SEARCH_STEP)
        if request.edf is not None:
            choice = lam_for_edf(
                lambda lam: self._fit(Choice(lam), automatic.lam, Options()).posterior.edf,
                request.edf,
                self._lowest_lam,
                _MOST_OVERSMOOTHING * automatic.lam,
            )
        elif isinstance(request.lam, str):
            choice = automatic
        else:
            choice = Choice(float(np.clip(request.lam, self._lowest_lam, _MOST_OVERSMOOTHING * automatic.lam)))
        return self._fit(choice, automatic.lam, request.options)

    def _fit(self, choice: Choice, automatic: float, options: Options) -> Estimate:
        """Solve the problem at the chosen ``lam``.

        As ``lam`` grows the curve only tends to the pilot, so above the ``automatic`` value the pilot itself is
        smoothed, by the ratio of the two.
        """
        oversmoothing = max(choice.lam / automatic, 1.0)
        pilot_spline = self._pilot_spline if oversmoothing == 1 else self.pilot_spline(oversmoothing)
        smoother = self._smoother if oversmoothing == 1 else self._centred_on(pilot_spline.coef)
        lam = min(choice.lam, max(self._highest_lam, automatic))
        is_constrained = options.method != "unconstrained"
        has_shape = is_constrained and len(self.region.inequalities) > 1  # One of them is always nonnegativity.
        first = (self._centred_on_feasible(smoother, pilot_spline) if has_shape else smoother).objective(lam)
        solution = maximize_likelihood(self.likelihood, first, self.region, options)
        if is_constrained and not has_shape and self._is_harmed_by_lift(pilot_spline, solution):
            first = self._centred_on_feasible(smoother, pilot_spline).objective(lam)
            solution = maximize_likelihood(self.likelihood, first, self.region, options)

        # The posterior uses the Fisher information at the solution.
        expected = self.likelihood.rows @ solution.coef
        at_fit = replace(first, loss=self.likelihood.working(expected))
        posterior = Posterior.of(at_fit, self.region.equalities)
        deviance = self.likelihood.deviance(expected)
        return Estimate(
            self.region.space,
            solution,
            choice,
            replace(
                posterior,
                pilot_roots=pilot_spline.roots,
                patch_root=pilot_spline.patch_root,
                pilot_edf=pilot_spline.edf,
            ),
            deviance,
            pilot_spline.scale * pilot_spline.coef,
            pilot_spline.weights,
            pilot_spline.notes,
        )

    def _is_harmed_by_lift(self, pilot_spline: PilotSpline, solution: Solution) -> bool:
        """Whether the pilot dips below zero, and the solution fits the data clearly worse than the pilot does.

        Under a heavy penalty, lifting such a dip moves mass far away from it.
        """
        at_centre = self.likelihood.deviance(self._positive_expected(pilot_spline.coef))
        fits_worse = self.likelihood.deviance(self.likelihood.rows @ solution.coef) > at_centre + _HARMLESS_LIFT
        return bool(fits_worse and pilot_spline.coef.min() < 0)

    def _centred_on_feasible(self, smoother: Smoother, pilot_spline: PilotSpline) -> Smoother:
        """Centre the penalty on the curve that is nearest to the pilot and meets the constraints.

        The pilot ignores the constraints. The nearest curve is found by a constrained fit under a light penalty, with
        the pilot's own expected values in place of the data.
        """
        expected = self.likelihood.rows @ pilot_spline.coef
        noise_free = self.likelihood.noise_free(np.where(expected > 1e-9 * expected.sum(), expected, 0))
        objective = smoother.objective(self.reshaping * self._balanced_lam)
        nearest = maximize_likelihood(
            noise_free, objective, self.region, Options(tol=1e-6, maxiter=_RESHAPING_ROUNDS)
        ).coef
        return self._centred_on(nearest)

    def _positive_expected(self, centre: Floats) -> Floats:
        """Return the expected values under the coefficients ``centre``, but at least 0.1% of those under the anchor.

        The centre may oscillate below zero, where an observation has no variance. The anchor is always positive.
        """
        rows = self.likelihood.rows
        return np.maximum(rows @ centre, 1e-3 * (rows @ self.region.anchor))

    def _centred_on(self, centre: Floats) -> Smoother:
        """Return the least-squares approximation of the problem at ``centre``, with the penalty centred there."""
        loss = self.likelihood.working(self._positive_expected(centre))
        penalty = Squares(self._penalty_rows, self._penalty_rows @ centre)
        return Smoother(loss, penalty, self.region.equalities, self.region.targets, nullity=0, observations=None)

    @cached_property
    def _pilot_spline(self) -> PilotSpline:
        return self.pilot_spline(1.0)

    @cached_property
    def _smoother(self) -> Smoother:
        return self._centred_on(self._pilot_spline.coef)

    @cached_property
    def _correlation_range(self) -> float:
        """The number of pieces over which departures from the pilot are correlated."""
        return min(self.region.space.pieces / 4, _LONGEST_RANGE)

    @cached_property
    def _penalty_rows(self) -> Rows:
        """The rows ``R`` for which ``|R (c - centre)|^2`` is the penalty in the module's docstring, without ``lam``."""
        space = self.region.space
        even = SplineSpace(np.arange(space.pieces + 1.0), space.degree)
        size = Rows(np.arange(space.size), np.sqrt(even.masses)[:, None], space.size)
        return Rows.stack([size, even.roughness_root(weights=self._correlation_range**4)]).scale_columns(
            1 / self.noise_scale
        )

    @cached_property
    def _information(self) -> float:
        """The data's Fisher information, per piece, about a departure of one `noise_scale` in every coefficient."""
        return float(np.sum((self._smoother.loss.rows @ self.noise_scale) ** 2) / self.region.space.pieces)

    @property
    def _balanced_lam(self) -> float:
        """The lam at which the roughness of a single piece weighs as much as its data."""
        return self._information / max(self._correlation_range, 1) ** 4

    @property
    def _highest_lam(self) -> float:
        """The top of the search for lam, where the fit hardly departs from the pilot."""
        return _HIGHEST_PENALTY_WEIGHT * self._information * self.region.space.pieces / self._correlation_range

    @property
    def _lowest_lam(self) -> float:
        """The least lam allowed, where the penalty hardly smooths at all."""
        return _LOWEST_PENALTY_WEIGHT * self._balanced_lam
