"""The adaptive penalty, whose weight varies along x so that one sharp peak need not make the whole curve rough.

The penalty is ``lam * sum(profile[j] * roughness[j])``, where ``roughness[j]`` is the integral of ``s''^2`` over piece
j. With a single weight, REML's optimum satisfies

    lam = noise variance * penalised degrees of freedom / roughness

(Schall, "Estimation in generalized linear models with random effects", 1991). Here that equation is iterated in a
moving window, which gives each piece its own weight. The window's width is measured in degrees of freedom, so it is
narrow just where the curve is detailed. Weights that follow the spacing of the knots are tried too. Either kind is used
only if its REML score is clearly lower than that of the single weight.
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
from .noise.differences import MEDIAN_WINDOW, difference_squares, local_variances
from .noise.outliers import gross_outliers

MOST_KNOT_ROUNDS = 3  # Knots are added at most this often. Each round cuts the pieces that need it into quarters.
FEWEST_POINTS = 7  # With fewer points, a rough end cannot be told from noise, so the penalty keeps a single weight.

# If the noise's standard deviation is below this share of the range of y, interpolation is right.
_NOISELESS = 1e-7
# The width of the moving window, in degrees of freedom. A narrower window would follow the noise, and a wider one would
# spread a peak's roughness over its surroundings.
_WINDOW_EDF = 3.0
_KERNEL = np.hanning(19)[1:-1]  # The window has the shape of Hann's, without its two zeros.
# An adaptive penalty must lower the REML score, a deviance, by this much, and Schall's weights by 1 more for each
# window. Ordinary curves therefore keep their single lam.
_LEAST_GAIN = 5.0
# The largest ratio between the weights of two pieces. It is enough for peaks 100,000 times the noise, and small enough
# for the solve to keep its precision.
_WIDEST_RATIO = 1e10
_MOST_STEPS = 20  # Schall's iteration takes at most this many steps.
_SCORE_TOLERANCE = 0.2  # It has converged once a step changes the REML score by less than this.
# A piece that takes more than these degrees of freedom needs more knots. `UnconstrainedFit.needs_more_knots` applies
# the same limit to the mean over all pieces.
_MOST_EDF_PER_PIECE = 2 / 3
# A piece holds a missed peak if a rough fit gains this much deviance on it. Noise alone gives a piece that gain less
# than once in a million times.
_MISSED_PEAK_GAIN = 30.0
NEAR_INTERPOLATION = 0.8  # A fit nearly interpolates if its edf is at least this share of the number of points.
# Weights that follow the spacing of the knots are tried up to this many pieces. With more, the data show the detail
# themselves.
_MOST_PIECES_BY_SPACING = 1000
# The spacing may say where the curve is detailed if the widest piece is at least this many times the narrowest.
_UNEVEN_SPACING_RATIO = 3.0


class AdaptivePenalty(NamedTuple):
    """The weights of a penalty that varies along x."""

    profile: Floats  # Each piece's weight is ``lam`` times its entry here.
    # Adding this to a REML score under the profile makes it comparable with the score of a single weight. It is the
    # change in the prior's normalising constant, plus the penalty for having chosen the profile.
    score_offset: float = 0.0
    leverages: Floats | None = None  # The fit spends these degrees of freedom on each piece.

    def applied_to(self, penalty: Squares) -> Squares:
        """Return ``penalty`` with each piece's part multiplied by its weight. Every piece has equally many rows."""
        roots = np.repeat(np.sqrt(self.profile), len(penalty.rows) // len(self.profile))
        return Squares(penalty.rows.scale_rows(roots), penalty.target * roots)


def with_adaptive_penalty(unconstrained: UnconstrainedFit) -> tuple[UnconstrainedFit, AdaptivePenalty | None]:
    """Refit by least squares under an adaptive penalty, and return the new fit with that penalty.

    If no adaptive penalty clearly beats the single ``lam``, return ``unconstrained`` itself and None.
    """
    points = unconstrained.points
    smoother = unconstrained.smoother
    lam = unconstrained.choice.lam
    noiseless = (_NOISELESS * np.ptp(points.y)) ** 2 * np.median(points.weights)
    if len(points.x) < FEWEST_POINTS or (points.variance or _overall_variance(points)) <= noiseless:
        return unconstrained, None
    # The penalty is chosen without the gross outliers, each of which would get a peak of its own. An outlier that is
    # alone at its x is replaced by linear interpolation between its neighbours. If the errors are known, a point
    # that lies far beyond its own is signal.
    spikes = points.y - median_filter(points.y, MEDIAN_WINDOW, mode="mirror")
    outliers = gross_outliers(points.x, points.y, spikes, 1 / np.sqrt(points.weights), 0.0, is_strict=True)[0]
    outliers = outliers[points.counts[outliers] == 1]
    if len(outliers) and not points.variance:
        points = replace(points, y=np.interp(points.x, np.delete(points.x, outliers), np.delete(points.y, outliers)))
        loss = weighted_squares(unconstrained.design, points.y, points.weights)
        smoother = replace(smoother, loss=loss, observations=len(points.x))
        lam = smoother.choose("reml", 1e-6 * lam, 10 * lam, np.log(10)).lam
    if not (found := PenaltySearch(smoother, unconstrained.space).best(lam, points)):
        return unconstrained, None
    adaptive_penalty, lam = found
    search = PenaltySearch(unconstrained.smoother, unconstrained.space)
    whole = replace(unconstrained.whole, penalty=adaptive_penalty.applied_to(unconstrained.whole.penalty))
    adapted = replace(
        unconstrained,
        whole=whole,
        smoother=search.under_penalty(adaptive_penalty),
        choice=search.choose(adaptive_penalty, lam),
    )
    return adapted, adaptive_penalty


def finer_where_needed(breaks: Floats, x: Floats, adaptive_penalty: AdaptivePenalty | None) -> Floats | None:
    """Return ``breaks`` with more knots where the knots, rather than the penalty, limit the fit; None if nowhere.

    The new knots are taken from the sorted, distinct ``x``. They cut each such piece, and its two neighbours, into four
    parts with about equally many points.
    """
    if not adaptive_penalty or adaptive_penalty.leverages is None:
        return None
    firsts = np.searchsorted(x, breaks)
    is_spent = maximum_filter1d(adaptive_penalty.leverages, 3) > _MOST_EDF_PER_PIECE
    ranks = knots.subdivide(firsts, np.where(is_spent, 4, 1))
    finer = knots.merged(breaks, x[np.unique(ranks.round().astype(int).clip(0, len(x) - 1))])
    return knots.among(finer, len(finer)) if len(finer) > len(breaks) + 1 else None


class _Trial(NamedTuple):
    """The fit without constraints under one set of weights. Each array but ``coef`` has an entry per piece."""

    weights: Floats  # These weights of the penalty include lam.
    coef: Floats
    leverages: Floats  # The fit spends these degrees of freedom on each piece.
    roughness: Floats  # The integrals of s''^2 are not weighted.
    variance: float  # The noise variance is REML's estimate, unless it is known.
    score: float  # The REML score includes the prior's normalising constant.


@dataclass(frozen=True, eq=False)
class PenaltySearch:
    """The search for an adaptive penalty by REML. The penalty of ``smoother`` must be the unweighted roughness."""

    smoother: Smoother
    space: SplineSpace

    def best(self, lam: float, points: Points) -> tuple[AdaptivePenalty, float] | None:
        """Return the best adaptive penalty and its ``lam``, or None unless it clearly beats the single weight ``lam``.

        ``points`` are the data from which the smoother's loss was made. They supply the local noise.
        """
        plain = self._trial(np.full(self.space.pieces, lam))
        by_spacing = self._by_spacing()
        start = min([plain, *by_spacing, *self._at_missed_peaks(plain)], key=lambda trial: trial.score)
        squares = difference_squares(points)
        middles = self.space.breaks[:-1] + self.space.widths / 2
        local = local_variances(squares) if squares.any() else np.full(len(squares), _overall_variance(points))
        if points.variance:
            squares = local = np.full(len(squares), points.variance)
        windowed = self._schall_iteration(start, np.interp(middles, points.x, local))
        required_gain = _complexity_penalty(windowed) * self._overdispersion(windowed, plain, points, squares)
        contenders = [*((trial, _LEAST_GAIN) for trial in by_spacing), (windowed, required_gain)]
        trial, required_gain = min(contenders, key=lambda pair: pair[0].score + pair[1])
        if not trial.score + required_gain < plain.score:
            return None
        # The overall lam is the geometric mean of the weights, with each piece counted by its degrees of freedom.
        typical = float(np.exp(np.average(np.log(trial.weights), weights=trial.leverages + TINY)))
        profile = trial.weights / typical
        score_offset = required_gain + self._log_determinant(np.ones(len(profile))) - self._log_determinant(profile)
        return AdaptivePenalty(profile, score_offset, trial.leverages), typical

    def choose(self, adaptive_penalty: AdaptivePenalty, near: float) -> Choice:
        """Choose ``lam`` by REML for a given adaptive penalty.

        The choice is no less than ``near``, as far as rounding allows, since a lighter penalty would follow uneven
        noise. With few points, the score is flat towards interpolation, which would leave no residuals to measure the
        noise by. The largest ``lam`` whose score is within 1 of the chosen one's is then taken.
        """
        smoother = self.under_penalty(adaptive_penalty)
        highest = min(1e4 * near, self._limits.ceiling / adaptive_penalty.profile.max())
        choice = smoother.choose("reml", min(near, highest / 100), highest, np.log(10))
        lam = max(choice.lam, min(near, highest))
        if smoother.observations is not None and smoother.edf(lam) >= NEAR_INTERPOLATION * smoother.observations:
            allowed = smoother.score("reml", lam) + 1
            while lam < self._limits.smoothest and smoother.score("reml", 1.5 * lam) < allowed:
                lam *= 1.5
        return Choice(lam, choice.tried)

    def under_penalty(self, adaptive_penalty: AdaptivePenalty) -> Smoother:
        return replace(self.smoother, penalty=adaptive_penalty.applied_to(self.smoother.penalty))

    def _by_spacing(self) -> list[_Trial]:
        """Return a trial whose weights follow the spacing of the knots, or no trial if that spacing says nothing.

        People sample closely where they expect change. The roughness of a given bend on a piece of width h is
        proportional to ``1 / h^3``, so weights proportional to ``h^3`` leave all pieces equally free.
        """
        widths = np.exp(gaussian_filter1d(np.log(self.space.widths), 1.5, mode="nearest"))
        if widths.max() < _UNEVEN_SPACING_RATIO * widths.min() or len(widths) > _MOST_PIECES_BY_SPACING:
            return []
        profile = np.maximum((widths / widths.max()) ** 3, 1 / _WIDEST_RATIO)
        smoother = self.under_penalty(AdaptivePenalty(profile))
        limits = LamLimits.of(smoother, self.space)
        return [self._trial(profile * smoother.choose("reml", limits.roughest, limits.smoothest, np.log(10)).lam)]

    def _at_missed_peaks(self, plain: _Trial) -> list[_Trial]:
        """Return a start for Schall's iteration with a light penalty at the peaks that ``plain`` missed, if any.

        A piece and its two neighbours get the light penalty if a rough fit gains far more there than noise could give.
        """
        smoother = self.smoother
        light = self._limits.balanced
        if not light < plain.weights[0]:
            return []
        rows = smoother.loss.rows
        rough = smoother.minimum(smoother.objective(light))
        gains = np.bincount(rows.start // self.space.stride, (rows @ (rough - plain.coef)) ** 2, self.space.pieces)
        is_missed = maximum_filter1d(gains, 3) > _MISSED_PEAK_GAIN * plain.variance
        weights = np.where(is_missed, light, min(plain.weights[0], _WIDEST_RATIO * light))
        return [self._trial(weights)] if is_missed.any() else []

    def _overdispersion(self, trial: _Trial, plain: _Trial, points: Points, squares: Floats) -> float:
        """Return the noise variance where ``trial`` differs from ``plain``, over the larger of their own; at least 1.

        A light penalty also gains by following noise that is large in one place, or has a long tail. As in a
        quasi-likelihood ratio test, the gain that is required grows by this factor. ``squares`` are the
        `difference_squares` of the points.
        """
        # A fit that spends fewer degrees of freedom than the plain one follows no more noise than the plain one does.
        if trial.leverages.sum() < plain.leverages.sum():
            return 1.0
        change = points.weights * self.space.evaluate(trial.coef - plain.coef, points.x) ** 2
        return max(float(change @ squares / (change.sum() * max(plain.variance, trial.variance) + TINY)), 1.0)

    def _schall_iteration(self, trial: _Trial, local_noise: Floats) -> _Trial:
        """Iterate Schall's equation in a moving window, starting from ``trial``, and return the best trial found.

        The variance in the equation is at least each piece's ``local_noise``, or the fit would end by interpolating
        that noise.
        """
        best = trial
        limits = self._limits
        for _ in range(_MOST_STEPS):
            variance = np.maximum(trial.variance, local_noise)
            # The penalty acts on this share of the edf. The rest belongs to its null space.
            penalised_share = max(1 - self.smoother.nullity / trial.leverages.sum(), 0.1)
            local_edf, roughness = _window_sums(trial.leverages, trial.roughness)
            weights = np.clip(
                variance * penalised_share * local_edf / (roughness + TINY), limits.roughest, limits.smoothest
            )
            last = trial
            trial = self._trial(np.minimum(weights, _WIDEST_RATIO * weights.min()))
            best = min(best, trial, key=lambda each: each.score)
            if abs(last.score - trial.score) < _SCORE_TOLERANCE:
                break
        return best

    def _trial(self, weights: Floats) -> _Trial:
        """Fit with these absolute ``weights`` of the penalty, one for each piece."""
        smoother = self.under_penalty(AdaptivePenalty(weights))
        pieces = self.space.pieces
        objective = smoother.objective(1.0)
        rows = smoother.loss.rows
        coef = smoother.minimum(objective)
        row_leverages = np.clip(rows.quadratic_forms(Posterior.of(objective, smoother.equalities).covariance), 0, 1)
        count = smoother.observations
        return _Trial(
            weights,
            coef,
            np.bincount(rows.start // self.space.stride, row_leverages, pieces),
            np.sum((self.smoother.penalty.rows @ coef).reshape(pieces, -1) ** 2, axis=1),
            smoother.variance if count is None else objective.value(coef) / (count - smoother.nullity),
            smoother.score_of("reml", objective) - self._log_determinant(weights),
        )

    def _log_determinant(self, weights: Floats) -> float:
        """Return the log determinant of the weighted penalty, for the normalising constant of REML's prior.

        The penalty is singular in the spline's own coefficients. It is therefore taken as a quadratic form in the
        coefficients of the second derivative, where it is far from singular.
        """
        rows = AdaptivePenalty(weights).applied_to(Squares(self._curvature_rows)).rows
        factor = Factor.cholesky(rows.gram()) or Factor.from_rows(rows)
        if not len(self.smoother.equalities):
            return factor.log_determinant()
        # On a circle, the second derivative is equal at both ends and integrates to zero.
        seam = np.zeros(rows.size)
        seam[[0, -1]] = 1, -1
        return Bordered(
            factor, np.array([seam, self._curvature_rows.combine(self._curvature_rows @ np.ones(rows.size))])
        ).log_determinant()

    @cached_property
    def _curvature_rows(self) -> Rows:
        """Rows R for which ``|R d|^2`` is the roughness, where d holds the B-spline coefficients of ``s''``."""
        space = self.space
        x, shares = space.quadrature(space.breaks, space.degree - 1)
        basis = BSpline.design_matrix(x.ravel(), space.knots[2:-2], space.degree - 2)
        return Rows.from_sparse(basis).scale_rows(np.sqrt(shares.ravel()))

    @cached_property
    def _limits(self) -> LamLimits:
        return LamLimits.of(self.smoother, self.space)


def _overall_variance(points: Points) -> float:
    """Estimate the noise variance from the median fourth difference, which peaks hardly move.

    The result is 0 if there are too few points for such a difference.
    """
    if len(points.x) < 5:
        return 0.0
    return robust_variance(squared_differences(points.y, 1 / points.weights, 4))


def _complexity_penalty(trial: _Trial) -> float:
    """Return the gain in REML score that Schall's weights must exceed: `_LEAST_GAIN`, and 1 for each window.

    Each window chooses one weight. The two degrees of freedom of a straight line are not penalised, and so do not
    count.
    """
    return float(_LEAST_GAIN + max(trial.leverages.sum() - 2, 0) / _WINDOW_EDF)


def _window_sums(leverages: Floats, roughness: Floats) -> tuple[Floats, Floats]:
    """Return the kernel-weighted sums of the leverages, and of the roughness, in a window about each piece.

    The window moves along the cumulative leverage, and so holds `_WINDOW_EDF` degrees of freedom except near the ends.
    The sums are found by linear binning on that axis, and a convolution.
    """
    place = (np.cumsum(leverages) - leverages / 2) * _KERNEL.sum() / _WINDOW_EDF
    cell = place.astype(int)
    share = place % 1

    def summed(values: Floats) -> Floats:
        binned = np.bincount(cell, values * (1 - share), cell[-1] + 2) + np.bincount(cell + 1, values * share)
        smooth = np.convolve(np.pad(binned, len(_KERNEL) // 2), _KERNEL, "valid")
        return np.interp(place, np.arange(len(binned)), smooth)

    return summed(leverages), summed(roughness)
