"""Penalised likelihood whose penalty is centred on a pilot fit, and scaled by it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._optimization.objective import Bordered, Squares
from .._optimization.outcome import Options
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines.arrays import Floats
from .._splines.rows import Rows
from .._splines.space import SplineSpace
from .estimate import Choice, Estimate, Request
from .likelihoods import Likelihood
from .newton import maximize_likelihood
from .posterior import Posterior
from .smoothing import Smoother, lam_for_edf

_LONGEST_RANGE = 24  # pieces over which a departure from the pilot is expected to persist
_EVIDENCE = 4.0  # the pilot has seen the same data, so a departure must gain this much in the criterion
_STIFFEST = 1e10


@dataclass(frozen=True)
class Guide:
    """A pilot fit as spline coefficients, with roots of its covariance within and between candidates."""

    coef: Floats
    within: Floats
    between: Floats
    edf: float
    weights: dict[str, float]


@dataclass(frozen=True, eq=False)
class GuidedProblem:
    likelihood: Likelihood
    region: Region
    guide: Callable[[float], Guide]  # the pilot, smoothed this many times more than it would choose
    spread: Floats  # the size of the noise in each coefficient, up to a common factor

    def fit(self, request: Request) -> Estimate:
        criterion = request.lam if isinstance(request.lam, str) else "reml"
        automatic = self._automatic(criterion)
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
        stiffening = max(choice.lam / automatic, 1.0)
        guide = self._guide if stiffening == 1 else self.guide(stiffening)
        smoother = self._smoother if stiffening == 1 else self._centred_on(guide)
        first = smoother.objective(min(choice.lam, max(self._highest, automatic)))
        solution = maximize_likelihood(self.likelihood, first, self.region, options)
        expected = self.likelihood.rows @ solution.coef
        at_fit = replace(first, loss=self.likelihood.working(expected))
        posterior = Posterior.of(at_fit, self.region.equalities).with_pilot(guide.within, guide.between, guide.edf)
        return Estimate(
            self.region.space, solution, choice, posterior, self.likelihood.deviance(expected), guide.weights
        )

    def _automatic(self, criterion: str) -> Choice:
        smoother = self._smoother
        choice = smoother.choose(criterion, self._lowest, self._highest, step=np.log(30))
        if choice.tried[-1][1] - min(score for _, score in choice.tried) < _EVIDENCE:
            choice = Choice(choice.tried[-1][0], choice.tried, "smooth")
        if len(self.region.inequalities) == 1:
            return choice
        # The pilot knows nothing of a shape. Loosen the tie to it for as long as that pays for the misfit.
        lam, best = choice.lam, self._shaped_score(criterion, choice.lam)
        while lam > self._lowest and (score := self._shaped_score(criterion, lam / 5)) < best - 0.1:
            lam, best = lam / 5, score
        return choice if lam == choice.lam else Choice(lam, choice.tried)

    def _shaped_score(self, criterion: str, lam: float) -> float:
        objective = self._smoother.objective(lam)
        free = Bordered(objective.factor, self.region.equalities).minimize(objective, self.region.targets)
        shaped = solve(objective, self.region, Options(tol=1e-6))
        return self._smoother.score(criterion, lam, shaped.certificate.cost - objective.value(free))

    def _centred_on(self, guide: Guide) -> Smoother:
        rows, region = self._departure, self.region
        expected = np.maximum(self.likelihood.rows @ guide.coef, 1e-3 * (self.likelihood.rows @ region.anchor))
        return Smoother(
            self.likelihood.working(expected),
            Squares(rows, rows @ guide.coef),
            region.equalities,
            region.targets,
            0,
            None,
        )

    @cached_property
    def _guide(self) -> Guide:
        return self.guide(1.0)

    @cached_property
    def _smoother(self) -> Smoother:
        return self._centred_on(self._guide)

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
    def _highest(self) -> float:
        return 30 * self._information * self.region.space.pieces / self._range

    @property
    def _lowest(self) -> float:
        return 1e-6 * self._information / max(self._range, 1) ** 4
