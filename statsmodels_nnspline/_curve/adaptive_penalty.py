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
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from .._estimation.covariance import Posterior
from .._estimation.estimate import Choice
from .._estimation.least_squares import LamLimits, Points, UnconstrainedFit, weighted_squares
from .._estimation.noise import robust_variance, squared_differences
from .._estimation.smoothing import Smoother
from .._optimization.objective import Bordered, Squares
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, Rows
from .._splines.space import SplineSpace
from .noise import MEDIAN_WINDOW, difference_squares, gross_outliers, local_variances

MOST_KNOT_ROUNDS = 3  # each makes the pieces a quarter as wide
FEWEST_POINTS = 7  # With fewer, a rough end cannot be told from noise, and the penalty stays even.

_NOISELESS = 1e-7  # Where the noise is below this share of the range of y, interpolation is right.
_WINDOW = 3.0  # in degrees of freedom: a narrower one follows the noise, a wider one spreads a peak's roughness
_KERNEL = np.hanning(19)[1:-1]
_LEAST_GAIN = 5.0  # in deviance, beyond 1 for each window: ordinary curves keep their single lam
_WIDEST_RATIO = 1e10  # of the weights: enough for peaks 100,000 times the noise, and the solve keeps its precision
_MOST_STEPS, _FIRST_STEPS = 20, 2
_SETTLED = 0.2  # a change of the score
_SPENT = 2 / 3  # degrees of freedom on one piece, as in the rule for more knots everywhere
_MANY_PIECES, _WORTH_A_ROUND = 5000, 0.05  # on so many a round takes seconds, so such pieces must hold this share
_MISSED = 30.0  # Noise alone gives one piece this gain in deviance less than once in a million times.
_CLOSE = 0.8  # the edf over the points
_MOST_SAMPLED = 1000  # pieces: with more, the data show the detail themselves
_UNEVEN = 3.0  # the ratio of the pieces' widths from which their spacing may say where the curve is detailed


class AdaptivePenalty(NamedTuple):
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
    coef: Floats
    leverages: Floats
    roughness: Floats
    variance: float
    score: float


@dataclass(frozen=True, eq=False)
class PenaltySearch:
    """``smoother`` has the plain roughness as its penalty."""

    smoother: Smoother
    space: SplineSpace

    def best(self, lam: float, points: Points) -> tuple[AdaptivePenalty, float] | None:
        """A stiffness and its ``lam``, if it clearly beats the single ``lam``. The loss is that of the ``points``."""
        plain, by_spacing = self._state(np.full(self.space.pieces, lam)), self._by_spacing()
        start = min([plain, *by_spacing, *self._at_missed_peaks(plain)], key=lambda state: state.score)
        squares, middles = difference_squares(points), self.space.breaks[:-1] + self.space.widths / 2
        local = local_variances(squares) if squares.any() else np.full(len(squares), _overall_variance(points))
        windowed = self._iterated(start, plain.score, np.interp(middles, points.x, local))
        priced = [(state, _LEAST_GAIN) for state in by_spacing]
        priced.append((windowed, _price(windowed) * self._overdispersion(windowed, plain, points, squares)))
        state, price = min(priced, key=lambda pair: pair[0].score + pair[1])
        if not state.score + price < plain.score:
            return None
        typical = float(np.exp(np.average(np.log(state.weights), weights=state.leverages + TINY)))
        profile = state.weights / typical
        charge = price + self._log_determinant(np.ones(len(profile))) - self._log_determinant(profile)
        return AdaptivePenalty(profile, charge, state.leverages), typical

    def choose(self, adaptive_penalty: AdaptivePenalty, near: float) -> Choice:
        """REML's ``lam`` for a given stiffness, but no less than ``near``: a lighter one would follow uneven noise.

        With few points its score is level towards interpolation, which would leave nothing to measure the noise by.
        The smoothest ``lam`` that scores about as well is then taken.
        """
        smoother, highest = (
            self.under_penalty(adaptive_penalty),
            min(1e4 * near, self._limits.ceiling / adaptive_penalty.profile.max()),
        )
        choice = smoother.choose("reml", min(near, highest / 100), highest, np.log(10))
        choice = replace(choice, lam=max(choice.lam, min(near, highest)))
        if smoother.observations is None or smoother.edf(choice.lam) < _CLOSE * smoother.observations:
            return Choice(choice.lam, choice.tried)
        lam, allowed = choice.lam, smoother.score("reml", choice.lam) + 1
        while lam < self._limits.smoothest and smoother.score("reml", 1.5 * lam) < allowed:
            lam *= 1.5
        return Choice(lam, choice.tried)

    def under_penalty(self, adaptive_penalty: AdaptivePenalty) -> Smoother:
        return replace(self.smoother, penalty=adaptive_penalty.applied_to(self.smoother.penalty))

    def score(self, adaptive_penalty: AdaptivePenalty | None, lam: float) -> float:
        """REML, comparable between stiffnesses."""
        return (
            self.under_penalty(adaptive_penalty).score("reml", lam) + adaptive_penalty.charge
            if adaptive_penalty
            else self.smoother.score("reml", lam)
        )

    def _by_spacing(self) -> list[_State]:
        """People sample closely where they expect change. The cube makes every piece as free as any other."""
        widths = np.exp(gaussian_filter1d(np.log(self.space.widths), 1.5, mode="nearest"))
        if widths.max() < _UNEVEN * widths.min() or len(widths) > _MOST_SAMPLED:
            return []
        profile = np.maximum((widths / widths.max()) ** 3, 1 / _WIDEST_RATIO)
        smoother = self.under_penalty(AdaptivePenalty(profile))
        limits = LamLimits.of(smoother, self.space)
        return [self._state(profile * smoother.choose("reml", limits.roughest, limits.smoothest, np.log(10)).lam)]

    def _at_missed_peaks(self, plain: _State) -> list[_State]:
        """A start whose penalty is light on the pieces where a rough fit gains far more than noise could give it."""
        smoother, light = self.smoother, self._limits.balanced
        if not light < plain.weights[0]:
            return []
        rows, rough = smoother.loss.rows, smoother.minimum(smoother.objective(light))
        gains = np.bincount(rows.start // self.space.stride, (rows @ (rough - plain.coef)) ** 2, self.space.pieces)
        is_missed = maximum_filter1d(gains, 3) > _MISSED * plain.variance
        weights = np.where(is_missed, light, min(plain.weights[0], _WIDEST_RATIO * light))
        return [self._state(weights)] if is_missed.any() else []

    def _overdispersion(self, state: _State, plain: _State, points: Points, squares: Floats) -> float:
        """The noise where this fit differs from the plain one, over the noise that either assumes; at least 1.

        A light penalty also gains by following noise that is large in one place, or has a long tail. As in a
        quasi-likelihood ratio test, the gain that counts as clear grows by this factor. A fit that spends fewer degrees
        of freedom than the plain one follows no more noise than that does.
        """
        if state.leverages.sum() < plain.leverages.sum():
            return 1.0
        change = points.weights * self.space.evaluate(state.coef - plain.coef, points.x) ** 2
        return max(float(change @ squares / (change.sum() * max(plain.variance, state.variance) + TINY)), 1.0)

    def _iterated(self, state: _State, to_beat: float, local_noise: Floats) -> _State:
        """Schall's iteration. The variance is at least the local noise, or the fit would end by interpolating that."""
        best, limits = state, self._limits
        for step in range(_MOST_STEPS):
            variance = np.maximum(state.variance, local_noise)
            penalised = max(1 - self.smoother.nullity / state.leverages.sum(), 0.1)
            freedom, roughness = _in_windows(state.leverages, state.roughness)
            weights = np.clip(variance * penalised * freedom / (roughness + TINY), limits.roughest, limits.smoothest)
            last, state = state, self._state(np.minimum(weights, _WIDEST_RATIO * weights.min()))
            best = min(best, state, key=lambda each: each.score)
            is_hopeless = step >= _FIRST_STEPS and to_beat - best.score < _price(best) / 3
            if is_hopeless or abs(last.score - state.score) < _SETTLED:
                break
        return best

    def _state(self, weights: Floats) -> _State:
        smoother, pieces = self.under_penalty(AdaptivePenalty(weights)), self.space.pieces
        objective, rows = smoother.objective(1.0), smoother.loss.rows
        coef = smoother.minimum(objective)
        by_row = np.clip(rows.quadratic_forms(Posterior.of(objective, smoother.equalities).covariance), 0, 1)
        count = smoother.observations
        return _State(
            weights,
            coef,
            np.bincount(rows.start // self.space.stride, by_row, pieces),
            np.sum((self.smoother.penalty.rows @ coef).reshape(pieces, -1) ** 2, axis=1),
            1.0 if count is None else objective.value(coef) / (count - smoother.nullity),
            smoother.score_of("reml", objective) - self._log_determinant(weights),
        )

    def _log_determinant(self, weights: Floats) -> float:
        """Of the penalty, as a form in the coefficients of the second derivative, where it is far from singular."""
        rows = AdaptivePenalty(weights).applied_to(Squares(self._curvatures)).rows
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


def with_adaptive_penalty(unconstrained: UnconstrainedFit) -> tuple[UnconstrainedFit, AdaptivePenalty | None]:
    """The least-squares fit under a penalty that varies along x, if that clearly beats the ``unconstrained``'s single lam."""
    points, smoother, lam = unconstrained.points, unconstrained.smoother, unconstrained.choice.lam
    noiseless = (_NOISELESS * np.ptp(points.y)) ** 2 * np.median(points.weights)
    if len(points.x) < FEWEST_POINTS or _overall_variance(points) <= noiseless:
        return unconstrained, None
    # The penalty is chosen without any gross outliers, each of which would get a peak of its own.
    spikes = points.y - median_filter(points.y, MEDIAN_WINDOW, mode="mirror")
    outliers = gross_outliers(points.x, points.y, spikes, 1 / np.sqrt(points.weights), 0.0)[0]
    if len(outliers := outliers[points.counts[outliers] == 1]):
        points = replace(points, y=np.interp(points.x, np.delete(points.x, outliers), np.delete(points.y, outliers)))
        loss = weighted_squares(unconstrained.design, points.y, points.weights)
        smoother = replace(smoother, loss=loss, observations=len(points.x))
        lam = smoother.choose("reml", 1e-6 * lam, 10 * lam, np.log(10)).lam
    if not (found := PenaltySearch(smoother, unconstrained.space).best(lam, points)):
        return unconstrained, None
    (adaptive_penalty, lam), search = found, PenaltySearch(unconstrained.smoother, unconstrained.space)
    whole = replace(unconstrained.whole, penalty=adaptive_penalty.applied_to(unconstrained.whole.penalty))
    adapted = replace(
        unconstrained,
        whole=whole,
        smoother=search.under_penalty(adaptive_penalty),
        choice=search.choose(adaptive_penalty, lam),
    )
    return adapted, adaptive_penalty


def _overall_variance(points: Points) -> float:
    """The noise from the median fourth difference, which peaks hardly move; 0 with too few points for one."""
    if len(points.x) < 5:
        return 0.0
    return robust_variance(squared_differences(points.y, 1 / points.weights, 4))


def finer_where_needed(breaks: Floats, x: Floats, adaptive_penalty: AdaptivePenalty | None) -> Floats | None:
    """More knots from the distinct ``x``, if the knots rather than the penalty limit the fit somewhere."""
    if not adaptive_penalty or adaptive_penalty.leverages is None:
        return None
    spent = adaptive_penalty.leverages[adaptive_penalty.leverages > _SPENT].sum()
    if len(breaks) > _MANY_PIECES and spent < _WORTH_A_ROUND * adaptive_penalty.leverages.sum():
        return None
    firsts = np.searchsorted(x, breaks)
    is_spent = maximum_filter1d(adaptive_penalty.leverages, 3) > _SPENT
    ranks = knots.subdivide(firsts, np.where(is_spent, 4, 1))
    finer = knots.merged(breaks, x[np.unique(ranks.round().astype(int).clip(0, len(x) - 1))])
    return knots.among(finer, len(finer)) if len(finer) > len(breaks) + 1 else None


def _price(state: _State) -> float:
    """Each window chooses a weight. The two degrees of freedom of a straight line are free of any."""
    return float(_LEAST_GAIN + max(state.leverages.sum() - 2, 0) / _WINDOW)


def _in_windows(leverages: Floats, roughness: Floats) -> tuple[Floats, Floats]:
    """The sums of both about each piece, on an axis along which the leverage is even."""
    place = (np.cumsum(leverages) - leverages / 2) * _KERNEL.sum() / _WINDOW
    cell, share = place.astype(int), place % 1

    def summed(values: Floats) -> Floats:
        binned = np.bincount(cell, values * (1 - share), cell[-1] + 2) + np.bincount(cell + 1, values * share)
        smooth = np.convolve(np.pad(binned, len(_KERNEL) // 2), _KERNEL, "valid")
        return np.interp(place, np.arange(len(binned)), smooth)

    return summed(leverages), summed(roughness)
