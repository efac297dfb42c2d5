"""A penalty whose weight varies along x, so that one sharp peak need not make the whole curve rough.

At REML's optimum, ``lam`` is the noise variance times the degrees of freedom, over the roughness (Schall, "Estimation
in generalized linear models with random effects", 1991). Here that equation is iterated in a moving window. The window
is measured in degrees of freedom, so it is narrow just where the curve is detailed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from .._estimation.estimate import Choice
from .._estimation.least_squares import LamLimits
from .._estimation.posterior import Posterior
from .._estimation.smoothing import Smoother
from .._optimization.objective import Bordered, Squares
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor
from .._splines.rows import Rows
from .._splines.space import SplineSpace

MOST_KNOT_ROUNDS = 3  # each makes the pieces a quarter as wide

_WINDOW = 3.0  # in degrees of freedom: a narrower one follows the noise, a wider one spreads a peak's roughness
_KERNEL = np.hanning(19)[1:-1]
_LEAST_GAIN = 5.0  # in deviance, beyond 1 for each window: ordinary curves keep their single lam
_WIDEST_RATIO = 1e10  # of the weights: enough for peaks 100,000 times the noise, and the solve keeps its precision
_MOST_STEPS, _FIRST_STEPS = 20, 4
_SETTLED = 0.2  # a change of the score
_SPENT = 2 / 3  # degrees of freedom on one piece, as in the rule for more knots everywhere
_MANY_PIECES, _WORTH_A_ROUND = 5000, 0.05  # on so many a round takes seconds, so such pieces must hold this share
_CLOSE = 0.8  # the edf over the points
_MOST_SAMPLED = 1000  # pieces: with more, the data show the detail themselves
_UNEVEN = 3.0  # the ratio of the pieces' widths from which their spacing may say where the curve is detailed


class Stiffness(NamedTuple):
    """The penalty's weight on each piece, over ``lam``, and what to add to a REML score under it.

    That ``charge`` is the change of the prior's normalising constant, and the price of choosing the profile.
    """

    profile: Floats
    charge: float = 0.0
    leverages: Floats | None = None  # the degrees of freedom that the fit spends on each piece

    def applied_to(self, penalty: Squares) -> Squares:
        roots = np.repeat(np.sqrt(self.profile), len(penalty.rows) // len(self.profile))
        return Squares(penalty.rows.scale_rows(roots), penalty.target * roots)


class _State(NamedTuple):
    weights: Floats  # of the penalty, by piece
    leverages: Floats
    roughness: Floats
    variance: float
    score: float


@dataclass(frozen=True, eq=False)
class StiffnessSearch:
    """``smoother`` has the plain roughness as its penalty."""

    smoother: Smoother
    space: SplineSpace

    def best(self, lam: float, rough_variance: float = 0.0) -> tuple[Stiffness, float] | None:
        """A stiffness and its ``lam``, if it clearly beats the single ``lam``.

        ``rough_variance`` is the noise between neighbours. A fit that interpolates sees none, and would stay as it is.
        """
        plain = self._state(np.full(self.space.pieces, lam))
        starts = [plain, *self._by_spacing()]
        start = min(starts, key=lambda state: state.score)
        windowed = self._iterated(start, plain.score, rough_variance)
        priced = [(state, _LEAST_GAIN) for state in starts[1:]] + [(windowed, _price(windowed))]
        state, price = min(priced, key=lambda pair: pair[0].score + pair[1])
        if not state.score + price < plain.score:
            return None
        typical = float(np.exp(np.average(np.log(state.weights), weights=state.leverages + TINY)))
        profile = state.weights / typical
        charge = price + self._log_determinant(np.ones(len(profile))) - self._log_determinant(profile)
        return Stiffness(profile, charge, state.leverages), typical

    def choose(self, stiffness: Stiffness, near: float) -> Choice:
        """REML's ``lam`` for a given stiffness.

        With few points its score is level towards interpolation, which would leave nothing to measure the noise by.
        The smoothest ``lam`` that scores about as well is then taken.
        """
        smoother, highest = self.stiffened(stiffness), min(1e4 * near, self._limits.ceiling / stiffness.profile.max())
        choice = smoother.choose("reml", min(1e-2 * near, highest / 100), highest, np.log(10))
        if smoother.observations is None or smoother.edf(choice.lam) < _CLOSE * smoother.observations:
            return Choice(choice.lam, choice.tried)
        lam, allowed = choice.lam, smoother.score("reml", choice.lam) + 1
        while lam < self._limits.smoothest and smoother.score("reml", 1.5 * lam) < allowed:
            lam *= 1.5
        return Choice(lam, choice.tried)

    def stiffened(self, stiffness: Stiffness) -> Smoother:
        return replace(self.smoother, penalty=stiffness.applied_to(self.smoother.penalty))

    def score(self, stiffness: Stiffness | None, lam: float) -> float:
        """REML, comparable between stiffnesses."""
        return (
            self.stiffened(stiffness).score("reml", lam) + stiffness.charge
            if stiffness
            else self.smoother.score("reml", lam)
        )

    def _by_spacing(self) -> list[_State]:
        """People sample closely where they expect change. The cube makes every piece as free as any other."""
        widths = np.exp(gaussian_filter1d(np.log(self.space.widths), 1.5, mode="nearest"))
        if widths.max() < _UNEVEN * widths.min() or len(widths) > _MOST_SAMPLED:
            return []
        profile = np.maximum((widths / widths.max()) ** 3, 1 / _WIDEST_RATIO)
        smoother = self.stiffened(Stiffness(profile))
        limits = LamLimits.of(smoother, self.space)
        return [self._state(profile * smoother.choose("reml", limits.roughest, limits.smoothest, np.log(10)).lam)]

    def _iterated(self, state: _State, to_beat: float, rough_variance: float) -> _State:
        best, limits = state, self._limits
        is_blind = rough_variance > 2 * state.variance
        for step in range(_MOST_STEPS):
            is_warming = is_blind and step < _FIRST_STEPS
            variance = max(state.variance, rough_variance) if is_warming else state.variance
            penalised = max(1 - self.smoother.nullity / state.leverages.sum(), 0.1)
            freedom, roughness = _in_windows(state.leverages, state.roughness)
            weights = np.clip(variance * penalised * freedom / (roughness + TINY), limits.roughest, limits.smoothest)
            last, state = state, self._state(np.minimum(weights, _WIDEST_RATIO * weights.min()))
            best = min(best, state, key=lambda each: each.score)
            is_hopeless = step >= (2 * _FIRST_STEPS if is_blind else 2) and to_beat - best.score < _price(best) / 3
            if is_hopeless or (not is_warming and abs(last.score - state.score) < _SETTLED):
                break
        return best

    def _state(self, weights: Floats) -> _State:
        smoother, pieces = self.stiffened(Stiffness(weights)), self.space.pieces
        objective, rows = smoother.objective(1.0), smoother.loss.rows
        coef = smoother.minimum(objective)
        by_row = np.clip(rows.quadratic_forms(Posterior.of(objective, smoother.equalities).covariance), 0, 1)
        count = smoother.observations
        return _State(
            weights,
            np.bincount(rows.start // self.space.stride, by_row, pieces),
            np.sum((self.smoother.penalty.rows @ coef).reshape(pieces, -1) ** 2, axis=1),
            1.0 if count is None else objective.value(coef) / (count - smoother.nullity),
            smoother.score_of("reml", objective) - self._log_determinant(weights),
        )

    def _log_determinant(self, weights: Floats) -> float:
        """Of the penalty, as a form in the coefficients of the second derivative, where it is far from singular."""
        rows = Stiffness(weights).applied_to(Squares(self._curvatures)).rows
        factor = Factor.cholesky(rows.gram()) or Factor.from_rows(rows)
        if not len(self.smoother.equalities):
            return factor.log_determinant()
        # On a circle the curvature meets itself at the seam, and integrates to zero.
        seam = np.zeros(rows.size)
        seam[[0, -1]] = 1, -1
        return Bordered(
            factor, np.array([seam, self._curvatures.combine(self._curvatures @ np.ones(rows.size))])
        ).log_determinant()

    @cached_property
    def _curvatures(self) -> Rows:
        space = self.space
        x, shares = space.quadrature(space.breaks, space.degree - 1)
        basis = BSpline.design_matrix(x.ravel(), space.knots[2:-2], space.degree - 2)
        return Rows.from_sparse(basis).scale_rows(np.sqrt(shares.ravel()))

    @cached_property
    def _limits(self) -> LamLimits:
        return LamLimits.of(self.smoother, self.space)


def finer_where_spent(breaks: Floats, x: Floats, stiffness: Stiffness | None) -> Floats | None:
    """More knots from the distinct ``x``, if the knots rather than the penalty limit the fit somewhere."""
    if not stiffness or stiffness.leverages is None:
        return None
    spent = stiffness.leverages[stiffness.leverages > _SPENT].sum()
    if len(breaks) > _MANY_PIECES and spent < _WORTH_A_ROUND * stiffness.leverages.sum():
        return None
    firsts = np.searchsorted(x, breaks)
    is_spent = maximum_filter1d(stiffness.leverages, 3) > _SPENT
    ranks = knots.subdivide(firsts, np.where(is_spent, 4, 1))
    finer = knots.merged(breaks, x[np.unique(ranks.round().astype(int).clip(0, len(x) - 1))])
    return knots.among(finer, len(finer)) if len(finer) > len(breaks) + 1 else None


def _price(state: _State) -> float:
    return float(_LEAST_GAIN + state.leverages.sum() / _WINDOW)


def _in_windows(leverages: Floats, roughness: Floats) -> tuple[Floats, Floats]:
    """The sums of both about each piece, on an axis along which the leverage is even."""
    place = (np.cumsum(leverages) - leverages / 2) * _KERNEL.sum() / _WINDOW
    cell, share = place.astype(int), place % 1

    def summed(values: Floats) -> Floats:
        binned = np.bincount(cell, values * (1 - share), cell[-1] + 2) + np.bincount(cell + 1, values * share)
        smooth = np.convolve(np.pad(binned, len(_KERNEL) // 2), _KERNEL, "valid")
        return np.interp(place, np.arange(len(binned)), smooth)

    return summed(leverages), summed(roughness)
