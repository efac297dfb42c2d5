"""Penalised likelihood whose penalty is centred on a pilot fit, and scaled by it."""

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

_LONGEST_RANGE = 24  # pieces over which a departure from the pilot persists; longer ones stiffen the solve
_STIFFEST = 1e10  # times the automatic lam: the pilot is then as smooth as it can be
_RESHAPING_ROUNDS = 20  # it only needs to be near, and every iterate has the shape
_HARMLESS_LIFT = 2.0  # in deviance: less is within the noise, and not worth a second solve
_SEARCH_STEP = np.log(100)  # coarse, since the pilot usually needs no correction
_NO_SMOOTHING = 1e-6  # the penalty's weight beside the data's, on a single piece, at the lowest lam
_NO_CORRECTION = 30  # and on the whole curve at the highest


@dataclass(frozen=True)
class PilotSpline:
    """A pilot fit as spline coefficients, with roots of its covariance within and between candidates."""

    coef: Floats
    roots: Callable[[], tuple[Floats, Floats]]  # on demand, since they take longer than the solve
    patch_root: Rows | None  # and of its patches
    edf: float
    weights: dict[str, float]
    notes: list[str]
    scale: float = 1.0  # what it was divided by, to meet an equality


@dataclass(frozen=True, eq=False)
class PenalizedLikelihood:
    likelihood: Likelihood
    region: Region
    pilot_spline: Callable[[float], PilotSpline]  # the pilot, smoothed this many times more than it would choose
    spread: Floats  # the size of the noise in each coefficient, up to a common factor
    reshaping: float = 1.0  # the penalty's weight on a piece while the pilot is given its shape

    def fit(self, request: Request) -> Estimate:
        criterion = request.lam if isinstance(request.lam, str) else "reml"
        automatic = self._smoother.choose(criterion, self._lowest, self._highest, _SEARCH_STEP)
        if request.edf is not None:
            choice = lam_for_edf(
                lambda lam: self._fit(Choice(lam), automatic.lam, Options()).posterior.edf,
                request.edf,
                self._lowest,
                _STIFFEST * automatic.lam,
            )
        elif isinstance(request.lam, str):
            choice = automatic
        else:
            choice = Choice(float(np.clip(request.lam, self._lowest, _STIFFEST * automatic.lam)))
        return self._fit(choice, automatic.lam, request.options)

    def _fit(self, choice: Choice, automatic: float, options: Options) -> Estimate:
        """Above the automatic ``lam`` the pilot is smoothed instead: it is what the curve would tend to."""
        oversmoothing = max(choice.lam / automatic, 1.0)
        pilot_spline = self._pilot_spline if oversmoothing == 1 else self.pilot_spline(oversmoothing)
        smoother = self._smoother if oversmoothing == 1 else self._centred_on(pilot_spline.coef)
        lam, is_constrained = min(choice.lam, max(self._highest, automatic)), options.method != "unconstrained"
        has_shape = is_constrained and len(self.region.inequalities) > 1
        first = (self._shaped(smoother, pilot_spline) if has_shape else smoother).objective(lam)
        solution = maximize_likelihood(self.likelihood, first, self.region, options)
        if is_constrained and not has_shape and self._is_pushed_off(pilot_spline, solution):
            first = self._shaped(smoother, pilot_spline).objective(lam)
            solution = maximize_likelihood(self.likelihood, first, self.region, options)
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

    def _is_pushed_off(self, pilot_spline: PilotSpline, solution: Solution) -> bool:
        """Whether the centre dips below zero, and lifting that under a stiff penalty has moved mass far away."""
        at_centre = self.likelihood.deviance(self._positive_expected(pilot_spline.coef))
        is_dearer = self.likelihood.deviance(self.likelihood.rows @ solution.coef) > at_centre + _HARMLESS_LIFT
        return bool(is_dearer and pilot_spline.coef.min() < 0)

    def _shaped(self, smoother: Smoother, pilot_spline: PilotSpline) -> Smoother:
        """Recentre on the nearest curve of the required shape, of which the pilot knows nothing."""
        expected = self.likelihood.rows @ pilot_spline.coef
        ideal = replace(self.likelihood, data=np.where(expected > 1e-9 * expected.sum(), expected, 0))
        loose = smoother.objective(self.reshaping * self._balanced)
        nearest = maximize_likelihood(ideal, loose, self.region, Options(tol=1e-6, maxiter=_RESHAPING_ROUNDS)).coef
        return self._centred_on(nearest)

    def _positive_expected(self, centre: Floats) -> Floats:
        """The centre may ring below zero, where no variance exists; the anchor never does."""
        rows = self.likelihood.rows
        return np.maximum(rows @ centre, 1e-3 * (rows @ self.region.anchor))

    def _centred_on(self, centre: Floats) -> Smoother:
        rows, region = self._departure, self.region
        return Smoother(
            self.likelihood.working(self._positive_expected(centre)),
            Squares(rows, rows @ centre),
            region.equalities,
            region.targets,
            0,
            None,
        )

    @cached_property
    def _pilot_spline(self) -> PilotSpline:
        return self.pilot_spline(1.0)

    @cached_property
    def _smoother(self) -> Smoother:
        return self._centred_on(self._pilot_spline.coef)

    @cached_property
    def _range(self) -> float:
        return min(self.region.space.pieces / 4, _LONGEST_RANGE)

    @cached_property
    def _departure(self) -> Rows:
        """The size and the roughness of a departure in units of the noise, with every piece counted as one wide."""
        space = self.region.space
        even = SplineSpace(np.arange(space.pieces + 1.0), space.degree)
        size = Rows(np.arange(space.size), np.sqrt(even.masses)[:, None], space.size)
        return Rows.stack([size, even.energy(weights=self._range**4)]).scale_columns(1 / self.spread)

    @cached_property
    def _information(self) -> float:
        """Of the data about a departure of 1, per piece."""
        return float(np.sum((self._smoother.loss.rows @ self.spread) ** 2) / self.region.space.pieces)

    @property
    def _balanced(self) -> float:
        """The lam at which the roughness of a single piece weighs as much as its data."""
        return self._information / max(self._range, 1) ** 4

    @property
    def _highest(self) -> float:
        return _NO_CORRECTION * self._information * self.region.space.pieces / self._range

    @property
    def _lowest(self) -> float:
        return _NO_SMOOTHING * self._balanced
