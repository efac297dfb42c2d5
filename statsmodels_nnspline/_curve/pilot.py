"""The pilot of a fit with a family: a smooth curve on the log or logit scale, as a generalised additive model has.

Where noise grows with the level, so does the curve's roughness. A penalty on that scale allows for it. The spline
then inherits the penalty, linearised about the pilot, and is free to reach zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._estimation.estimate import Choice, Request
from .._estimation.least_squares import Points, choose_lam, curve_smoother, fit_unconstrained, weighted_squares
from .._estimation.newton import backtrack, capped
from .._estimation.pilot import Projection
from .._estimation.smoothing import Smoother
from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.banded import Rows
from .._splines.space import SplineSpace
from .adaptive_penalty import FEWEST_POINTS, MOST_KNOT_ROUNDS, AdaptivePenalty, PenaltySearch, finer_where_needed
from .observations import Observations

_MOST_CHOICES, _SETTLED = 6, 0.2  # lam is chosen again at each new fit, until its log moves by less
_MOST_STEPS, _NO_GAIN = 40, 1e-7
_LONGEST_STEP = 3.0  # on the pilot's scale: scoring overshoots a tall value by far, and comes back by only 1 a step
_WIDEST_SWING = 3.0  # beyond its range at the data, which a light penalty lets the pilot leave in a wide gap
_TRACE = 0.01  # of the least mean that the data resolve


class FamilyPilot(NamedTuple):
    """The penalty on the spline's coefficients, and its ``lam``, in the observations' units."""

    space: SplineSpace
    penalty: Squares
    choice: Choice
    adaptive_penalty: AdaptivePenalty | None
    pilot: Floats


def family_pilot(observations: Observations, request: Request, may_adapt: bool) -> FamilyPilot:
    """``may_adapt`` allows a penalty that varies along x, and more knots where that needs them."""
    places = knots.distinct(observations.x)[0]

    def fit_on(breaks: Floats) -> FamilyPilot:
        return _Pilot(observations, request.space_on(breaks), request, may_adapt).linearised()

    return knots.add_while_needed(
        fit_on(first_breaks(observations, request)),
        lambda pilot: finer_where_needed(pilot.space.breaks, places, pilot.adaptive_penalty),
        fit_on,
        MOST_KNOT_ROUNDS if request.is_automatic else 0,
    )


def first_breaks(observations: Observations, request: Request) -> Floats:
    """Those given, or those that least squares would take on a scale where the noise is about even."""
    if request.breaks is not None:
        return request.breaks
    even = observations.residuals(np.full(len(observations.y), observations.level)) / np.sqrt(observations.weights)
    points = Points.pooled(observations.x, even, observations.weights)
    return fit_unconstrained(points, replace(request, lam="reml", edf=None, is_periodic=False)).space.breaks


class _Fit(NamedTuple):
    coef: Floats
    choice: Choice
    adaptive_penalty: AdaptivePenalty | None


@dataclass(frozen=True, eq=False)
class _Pilot:
    observations: Observations
    space: SplineSpace
    request: Request
    may_adapt: bool
    is_dispersion_known: bool = False

    def linearised(self) -> FamilyPilot:
        fit, observations, space = self._best_fit(), self.observations, self.space
        family, projection = observations.family, Projection(space)
        at_data = self._design @ fit.coef
        held = at_data.min() - _WIDEST_SWING, at_data.max() + _WIDEST_SWING
        values = family.from_scale(space.evaluate(fit.coef, projection.x).clip(*held))
        pilot = projection.coefficients(values[:, None], family.rate(observations.inside(values)))[:, 0]
        means = family.from_scale(fit.coef.clip(*held))
        rates, pilot = family.rate(observations.inside(means)) / observations.unit, pilot / observations.unit
        rough = self._penalty(fit.adaptive_penalty).rows
        penalty = Squares(rough.scale_columns(1 / rates), rough @ (pilot / rates - fit.coef))
        unit = observations.cost_unit
        choice = Choice(
            fit.choice.lam / unit, [(lam / unit, score) for lam, score in fit.choice.tried], fit.choice.edge
        )
        return FamilyPilot(space, penalty, choice, fit.adaptive_penalty, pilot)

    def _best_fit(self) -> _Fit:
        """Counts are first fitted with a free dispersion, since taking it as 1 would fit their excess as signal."""
        observations = self.observations
        if observations.are_binary:
            return replace(self, is_dispersion_known=True).with_best_penalty(None)
        fit = self.with_best_penalty(None)
        smoother = self._working(self._scaled(fit.coef), fit.adaptive_penalty)
        mean = observations.family.from_scale(self._scaled(fit.coef))
        if observations.dispersion(mean, smoother.edf(fit.choice.lam)) == 1:
            return replace(self, is_dispersion_known=True).with_best_penalty(fit.coef)
        return fit

    def with_best_penalty(self, start: Floats | None) -> _Fit:
        """With a stiffness, if the true deviance bears out what its quadratic stand-in promised."""
        best = self._settled(start, None)
        if not self.may_adapt or len(self.observations.x) < FEWEST_POINTS:
            return best
        plain, count = best, self._count(self._scaled(best.coef))
        for _ in range(2):  # the second time with the weights of a better fit
            scaled = self._scaled(best.coef)
            points = Points.pooled(self.observations.x, *self._working_response(scaled))
            found = PenaltySearch(self._working(scaled), self.space).best(plain.choice.lam, points)
            if not found:
                break
            fit = self._settled(best.coef, *found)
            if not self._score(fit, count) < self._score(best, count):
                break
            best = fit
        return best

    def _settled(self, coef: Floats | None, adaptive_penalty: AdaptivePenalty | None, lam: float = 0.0) -> _Fit:
        """Choose ``lam`` for the quadratic stand-in at the last fit, and fit again (Gu's performance iteration)."""
        for _ in range(_MOST_CHOICES):
            smoother = self._working(self._first_guess() if coef is None else self._scaled(coef))
            if adaptive_penalty:
                choice = PenaltySearch(smoother, self.space).choose(adaptive_penalty, lam)
            else:
                choice = choose_lam(smoother, self.request, self.space)
            start = smoother.minimum(smoother.objective(choice.lam)) if coef is None else coef
            coef, last, lam = self._scored(start, adaptive_penalty, choice.lam), lam, choice.lam
            if last and abs(np.log(lam / last)) < _SETTLED:
                break
        assert coef is not None
        return _Fit(coef, choice, adaptive_penalty)

    def _scored(self, coef: Floats, adaptive_penalty: AdaptivePenalty | None, lam: float) -> Floats:
        """Fisher scoring, with steps halved until they gain."""
        penalty = self._penalty(adaptive_penalty)

        def cost(trial: Floats) -> tuple[float, None]:
            return self._deviance(self._scaled(trial)) + lam * penalty.value(trial), None

        current = cost(coef)[0]
        for _ in range(_MOST_STEPS):
            smoother = replace(self._working(self._scaled(coef)), penalty=penalty)
            step = smoother.minimum(smoother.objective(lam)) - coef
            step = capped(step, np.abs(self._design @ step).max(), _LONGEST_STEP)
            if not (accepted := backtrack(cost, coef, step, current)):
                break
            coef, gain, current = accepted[0], current - accepted[1], accepted[1]
            if gain <= _NO_GAIN * current:
                break
        return coef

    def _score(self, fit: _Fit, count: float | None) -> float:
        """Laplace's approximation of REML."""
        scaled = self._scaled(fit.coef)
        smoother = self._working(scaled)
        excess = self._deviance(scaled) - smoother.loss.value(fit.coef)
        loss = replace(smoother.loss, constant=smoother.loss.constant + excess)
        search = PenaltySearch(replace(smoother, loss=loss, observations=count), self.space)
        return search.score(fit.adaptive_penalty, fit.choice.lam)

    def _working(self, scaled: Floats, adaptive_penalty: AdaptivePenalty | None = None) -> Smoother:
        """Weighted least squares with the deviance's gradient and expected curvature at these values."""
        loss = weighted_squares(self._design, *self._working_response(scaled))
        return replace(
            self._plain, loss=loss, penalty=self._penalty(adaptive_penalty), observations=self._count(scaled)
        )

    def _working_response(self, scaled: Floats) -> tuple[Floats, Floats]:
        """The response and the weights of iteratively reweighted least squares."""
        observations, family = self.observations, self.observations.family
        mean = family.inside(family.from_scale(scaled), 1e-6 * observations.resolution)
        rate = family.rate(mean)
        weights = observations.weights * rate**2 / family.variance(mean)
        return scaled + (self._y - family.from_scale(scaled)) / rate, weights

    def _count(self, scaled: Floats) -> float | None:
        informative = self.observations.informative(self.observations.family.from_scale(scaled))
        return None if self.is_dispersion_known else max(informative, min(len(scaled), 4))

    def _first_guess(self) -> Floats:
        """Running means, long enough to hold a few events."""
        observations = self.observations
        is_extreme = np.isin(observations.y, (0, observations.family.ceiling or 0))
        length = int(np.sqrt(len(is_extreme)) * is_extreme.mean()) * 2 + 1
        cells = Points.pooled(observations.x, observations.y, observations.weights)  # Tied rows have no order.
        means = uniform_filter1d(np.repeat(cells.y, cells.counts), length)
        return observations.family.to_scale(
            observations.family.inside(means, observations.resolution * np.sqrt(len(means)))
        )

    def _deviance(self, scaled: Floats) -> float:
        family = self.observations.family
        return float(self.observations.weights @ family.deviances(self._y, family.from_scale(scaled)))

    def _scaled(self, coef: Floats) -> Floats:
        return self._design @ coef

    def _penalty(self, adaptive_penalty: AdaptivePenalty | None) -> Squares:
        return adaptive_penalty.applied_to(self._plain.penalty) if adaptive_penalty else self._plain.penalty

    @cached_property
    def _y(self) -> Floats:
        """With a trace of an event in every row. Without it, one event beside zeros would give an infinite slope."""
        return self.observations.family.inside(self.observations.y, _TRACE * self.observations.resolution)

    @cached_property
    def _plain(self) -> Smoother:
        return curve_smoother(Squares(self._design), None, self.space, spread=0.0)

    @cached_property
    def _design(self) -> Rows:
        return self.space.design(self.observations.x)
