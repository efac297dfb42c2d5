"""The pilot of a fit with a family: a smooth curve on the log or logit scale, as in a generalised additive model.

Where the noise grows with the level, so does the curve's roughness, and a penalty on that scale allows for it. The
pilot's *linear predictor* ``eta``, the log or logit of its mean, is the spline that minimises

    deviance(y, mean(eta)) + lam * integral(eta''^2)

The final spline is the mean itself, so that it is free to reach zero. It takes over this penalty, linearised about the
pilot. For its coefficients c, the penalty is the roughness of the spline with the coefficients

    eta's coefficients + (c - the coefficients of the pilot's mean) / (d mean / d eta)

The candidates of a density or a spectrum are fitted by Fisher scoring too, and share its damping of a step. They have a
few dozen coefficients and a known dispersion, and use dense algebra. This pilot may have 50,000 pieces, a period and a
free dispersion, and so is built on the banded `Smoother`.

Least squares has no such pilot. Its fit without constraints is in `problem`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import uniform_filter1d

from .._estimation.estimate import Choice, Request
from .._estimation.least_squares import Points, automatic_breaks, choose_lam, curve_smoother, weighted_squares
from .._estimation.newton import backtrack, capped
from .._estimation.pilot import Projection
from .._estimation.smoothing import Smoother
from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import Floats
from .._splines.banded import Rows
from .._splines.space import SplineSpace
from .adaptive_penalty import FEWEST_POINTS, MOST_KNOT_ROUNDS, AdaptivePenalty, PenaltySearch, finer_where_needed
from .rows import CurveRows

_MOST_CHOICES = 6  # The performance iteration chooses lam at most this often.
_LAM_TOLERANCE = 0.2  # It stops once log(lam) moves by less than this.
_MOST_STEPS = 40  # Fisher scoring takes at most this many steps.
_COST_TOLERANCE = 1e-7  # It stops once a step lowers the cost by no more than this share.
# No step changes the linear predictor by more than this. Fisher scoring overshoots a tall value by far, and then comes
# back by only about 1 in each step.
_LONGEST_STEP = 3.0
# The linear predictor is clipped at this distance beyond its range at the data. Under a light penalty, it could swing
# far outside that range in a wide gap.
_WIDEST_OVERSHOOT = 3.0
_Y_OFFSET = 0.01  # Each y is moved away from 0, and from any ceiling, by this share of `CurveRows.resolution`.
# A free dispersion must lower the REML score of counts by this much, which makes a one-sided test at the level 5%.
_LEAST_GAIN_OF_DISPERSION = 2.71


class FamilyPilot(NamedTuple):
    """The pilot, with the penalty and the ``lam`` that it hands to the final fit, both in normalised units."""

    space: SplineSpace
    penalty: Squares
    choice: Choice
    adaptive_penalty: AdaptivePenalty | None
    coef: Floats  # These are the coefficients of the pilot's mean, in the same units as those of the final spline.


def family_pilot(rows: CurveRows, request: Request, is_dispersion_known: bool = False) -> FamilyPilot:
    """Fit the pilot. Under REML it may have an adaptive penalty, and more knots where that penalty needs them."""
    places = knots.distinct(rows.x)[0]

    def fit_on(breaks: Floats) -> FamilyPilot:
        return _PilotFitter(rows, request.space_on(breaks), request, is_dispersion_known).linearised()

    return knots.add_while_needed(
        fit_on(first_breaks(rows, request)),
        lambda pilot: finer_where_needed(pilot.space.breaks, places, pilot.adaptive_penalty),
        fit_on,
        MOST_KNOT_ROUNDS if request.is_automatic else 0,
    )


def first_breaks(rows: CurveRows, request: Request) -> Floats:
    """Return the requested breakpoints, or else those that least squares would choose."""
    if request.breaks is not None:
        return request.breaks
    return automatic_breaks(rows.points, replace(request, lam="reml", edf=None, is_periodic=False))


class _LinkFit(NamedTuple):
    """A fit on the log or logit scale. ``coef`` holds the coefficients of the linear predictor."""

    coef: Floats
    choice: Choice
    adaptive_penalty: AdaptivePenalty | None


@dataclass(frozen=True, eq=False)
class _PilotFitter:
    """The fit of the pilot on one spline space. A ``predictor`` holds the linear predictor's value at each row."""

    rows: CurveRows
    space: SplineSpace
    request: Request
    is_dispersion_known: bool = False

    def linearised(self) -> FamilyPilot:
        """Fit the pilot, project its mean onto the spline space, and linearise the penalty about that projection."""
        fit = self._best_fit()
        rows = self.rows
        at_data = self._design @ fit.coef
        low, high = at_data.min() - _WIDEST_OVERSHOOT, at_data.max() + _WIDEST_OVERSHOOT

        def mean_and_slope(predictor: Floats) -> tuple[Floats, Floats]:
            mean = rows.family.inverse_link(predictor.clip(low, high))
            return mean, rows.family.inverse_link_derivative(rows.inside(mean))

        projection = Projection(self.space)
        mean, slope = mean_and_slope(self.space.evaluate(fit.coef, projection.x))
        coef = projection.coefficients(mean[:, None], slope)[:, 0] / rows.unit
        rates = mean_and_slope(fit.coef)[1] / rows.unit
        roughness = self._penalty(fit.adaptive_penalty).rows
        penalty = Squares(roughness.scale_columns(1 / rates), roughness @ (coef / rates - fit.coef))
        tried = [(lam / rows.cost_unit, score) for lam, score in fit.choice.tried]
        choice = Choice(fit.choice.lam / rows.cost_unit, tried, fit.choice.edge)
        return FamilyPilot(self.space, penalty, choice, fit.adaptive_penalty, coef)

    def _best_fit(self) -> _LinkFit:
        """Fit with the dispersion fixed at 1 if the data bear that out, and otherwise with a free dispersion.

        A dispersion of 1 would fit any overdispersion as signal, and a free one can take signal for overdispersion. So
        unless neighbouring residuals show overdispersion, a likelihood-ratio test decides between the two fits.
        """
        known = replace(self, is_dispersion_known=True)
        if self.rows.are_binary or self.is_dispersion_known:
            return known.with_best_penalty()
        free = self.with_best_penalty()
        if not self.rows.may_only_lack_fit(self.rows.family.inverse_link(self._design @ free.coef)):
            return free
        fixed = known.with_best_penalty()
        return fixed if known.score(fixed) - self.score(free) < _LEAST_GAIN_OF_DISPERSION else free

    def with_best_penalty(self) -> _LinkFit:
        """Fit with a single ``lam``, and then with an adaptive penalty if the working problem clearly calls for one."""
        fit = self._performance_iteration(None, None)
        if not self.request.is_by_reml or len(self.rows.x) < FEWEST_POINTS:
            return fit
        predictor = self._design @ fit.coef
        points = Points.pooled(self.rows.x, *self._working_response(predictor))
        found = PenaltySearch(self._working(predictor), self.space).best(fit.choice.lam, points)
        return self._performance_iteration(fit.coef, *found) if found else fit

    def _performance_iteration(
        self, coef: Floats | None, adaptive_penalty: AdaptivePenalty | None, lam: float = 0.0
    ) -> _LinkFit:
        """Choose ``lam`` for the working problem at the last fit, refit, and repeat (Gu's performance iteration).

        ``coef`` is the start, or None to use `_first_guess`. With an adaptive penalty, ``lam`` is the one that came
        with it.
        """
        for _ in range(_MOST_CHOICES):
            smoother = self._working(self._first_guess() if coef is None else self._design @ coef)
            if adaptive_penalty:
                choice = PenaltySearch(smoother, self.space).choose(adaptive_penalty, lam)
            else:
                choice = choose_lam(smoother, self.request, self.space)
            start = smoother.minimum(smoother.objective(choice.lam)) if coef is None else coef
            coef = self._fisher_scoring(start, adaptive_penalty, choice.lam)
            if lam and abs(np.log(choice.lam / lam)) < _LAM_TOLERANCE:
                break
            lam = choice.lam
        assert coef is not None
        return _LinkFit(coef, choice, adaptive_penalty)

    def _fisher_scoring(self, coef: Floats, adaptive_penalty: AdaptivePenalty | None, lam: float) -> Floats:
        """Minimise the penalised deviance from ``coef`` by Fisher scoring, halving any step that raises the cost."""
        penalty = self._penalty(adaptive_penalty)

        def cost(trial: Floats) -> tuple[float, None]:
            return self._deviance(self._design @ trial) + lam * penalty.value(trial), None

        current = cost(coef)[0]
        for _ in range(_MOST_STEPS):
            smoother = self._working(self._design @ coef, adaptive_penalty)
            step = smoother.minimum(smoother.objective(lam)) - coef
            step = capped(step, np.abs(self._design @ step).max(), _LONGEST_STEP)
            before = current
            coef, current, _ = backtrack(cost, coef, step, before) or (coef, before, None)
            if not before - current > _COST_TOLERANCE * current:
                break
        return coef

    def score(self, fit: _LinkFit) -> float:
        """Return Laplace's approximation to the REML score, which is comparable between a known and a free dispersion.

        With m residual degrees of freedom, ``cost / dispersion + m log(dispersion)`` has the minimum
        ``m log(cost) + m (1 - log(m))``, of which a smoother's own score keeps only the first term.
        """
        predictor = self._design @ fit.coef
        smoother = self._working(predictor, fit.adaptive_penalty)
        # Shift the working loss by a constant, so that it equals the true deviance at this fit.
        excess = self._deviance(predictor) - smoother.loss.value(fit.coef)
        loss = replace(smoother.loss, constant=smoother.loss.constant + excess)
        offset = fit.adaptive_penalty.score_offset if fit.adaptive_penalty else 0.0
        dof = smoother.observations - smoother.nullity if smoother.observations else 0.0
        return replace(smoother, loss=loss).score("reml", fit.choice.lam) + offset + dof - special.xlogy(dof, dof)

    def _working(self, predictor: Floats, adaptive_penalty: AdaptivePenalty | None = None) -> Smoother:
        """Return the working problem: least squares with the deviance's gradient and expected curvature here."""
        loss = weighted_squares(self._design, *self._working_response(predictor))
        # A free dispersion is estimated from the effective sample size.
        informative = float(self.rows.information(self.rows.family.inverse_link(predictor)).sum())
        return replace(
            self._plain_smoother,
            loss=loss,
            penalty=self._penalty(adaptive_penalty),
            observations=None if self.is_dispersion_known else max(informative, min(len(predictor), 4)),
        )

    def _working_response(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the working response and the weights of iteratively reweighted least squares."""
        rows = self.rows
        family = self.rows.row_family
        mean = family.inside(family.inverse_link(predictor), 1e-6 * rows.resolution)
        rate = family.inverse_link_derivative(mean)
        weights = rows.weights * rate**2 / family.variance(mean)
        return predictor + (self._offset_y - family.inverse_link(predictor)) / rate, weights

    def _first_guess(self) -> Floats:
        """Return a first linear predictor from running means of y, which are longer the more rows lie on a bound.

        The aim is that each running mean holds a few events.
        """
        rows = self.rows
        is_on_bound = np.isin(rows.y, (0, rows.family.ceiling or 0))
        length = int(np.sqrt(len(is_on_bound)) * is_on_bound.mean()) * 2 + 1
        cells = Points.pooled(rows.x, rows.y, rows.weights)  # Tied rows have no order.
        means = uniform_filter1d(np.repeat(cells.y, cells.counts), length)
        return rows.family.link(rows.family.inside(means, rows.resolution * np.sqrt(len(means))))

    def _deviance(self, predictor: Floats) -> float:
        family = self.rows.row_family
        return float(self.rows.weights @ family.deviances(self._offset_y, family.inverse_link(predictor)))

    def _penalty(self, adaptive_penalty: AdaptivePenalty | None) -> Squares:
        plain = self._plain_smoother.penalty
        return adaptive_penalty.applied_to(plain) if adaptive_penalty else plain

    @cached_property
    def _offset_y(self) -> Floats:
        """The data, moved slightly off their bounds. Otherwise one event beside zeros would give an infinite slope."""
        return self.rows.family.inside(self.rows.y, _Y_OFFSET * self.rows.resolution)

    @cached_property
    def _plain_smoother(self) -> Smoother:
        return curve_smoother(Squares(self._design), None, self.space, spread=0.0)

    @cached_property
    def _design(self) -> Rows:
        return self.space.design(self.rows.x)
