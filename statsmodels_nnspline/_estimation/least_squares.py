"""Penalised least squares, with automatic smoothing and knots.

The problem is that of Arai and Kitahara (arXiv:2605.03711):

    minimise  sum_i w_i (y_i - s(x_i))^2 + lam * integral s''(x)^2 dx   subject to  s(x) >= 0 for every x

`fit_unconstrained` chooses ``lam`` and the knots from the fit without constraints. A curve then imposes its constraints
in its own problem, and a least-squares spectrum calls `solve_points`. `fit_squares` takes both steps, on given knots,
for any other sum of squares.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, special
from scipy.linalg import lapack

from .._optimization.objective import Quadratic, Squares
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines import knots
from .._splines.arrays import EPS, TINY, Floats, Ints
from .._splines.banded import Rows
from .._splines.space import SplineSpace
from .constraints import curve_region
from .covariance import Posterior
from .estimate import Choice, Estimate, Request
from .smoothing import Smoother, lam_for_edf

_FIRST_PIECES = 200  # Automatic knots start with this many pieces: enough for most curves, and quick on any data.
_MOST_PIECES = 50_000  # With more pieces than this, a search for lam takes minutes.
_PIECES_PER_EDF = 3  # With fewer pieces for each degree of freedom, the knots rather than the penalty limit the fit.

_FEW_POINTS = 10  # With fewer distinct x than this, the means alone cannot tell signal from noise.
# From this many extra rows for each x, on average, the scatter within ties is trusted over the criterion for the means.
_MANY_REPLICATES = 4
# The lack-of-fit test has a strict level, because tied rows often share an error that their scatter does not show.
_LACK_OF_FIT_LEVEL = 1e-4

# More knots are tried if the residuals' autocorrelation has a z-score above this. A false alarm costs only time.
_AUTOCORRELATION_Z_FOR_KNOTS = 4
# A note in the summary needs a higher z-score, because a false one would cost the user's trust.
_AUTOCORRELATION_Z_FOR_NOTE = 5
# A second optimum of the criterion gets a note if its lam is smaller by this factor, which about triples the detail,
_FAR_SMALLER = 100
_NEAR_SCORE = 10.8  # and if its score is higher by less than this, the 0.1% point of chi-square with 1 dof.

_NEGLIGIBLE_COST = 1e-22  # A cost below this multiple of the squared range of y is too small to matter.


@dataclass(frozen=True, eq=False)
class Points:
    """Data with their ties pooled: the distinct ``x`` in [0, 1], in increasing order.

    Each has the weighted mean of its rows' ``y``, and the sum of their ``weights``.
    """

    x: Floats
    y: Floats
    weights: Floats
    counts: Ints  # Each x has this many rows.
    scatters: Floats  # The rows at each x have this weighted sum of squares about their mean.
    variance: float | None = None  # A row of weight 1 has this variance, if the user gave the standard errors.

    @classmethod
    def pooled(cls, x: Floats, y: Floats, weights: Floats) -> Points:
        """Sort the rows by ``x``, and pool those whose ``x`` are equal or nearly so."""
        order = np.argsort(x, kind="stable")
        x = x[order]
        y = y[order]
        weights = weights[order]
        places, firsts = knots.distinct(x)
        if len(places) == len(x):
            return cls(x, y, weights, np.ones(len(x), int), np.zeros(len(x)))
        totals = np.add.reduceat(weights, firsts)
        counts = np.diff(firsts, append=len(x))
        means = np.add.reduceat(weights * y, firsts) / totals
        scatters = np.add.reduceat(weights * (y - np.repeat(means, counts)) ** 2, firsts)
        return cls(places, means, totals, counts, scatters)

    @cached_property
    def scatter(self) -> float:
        """The total sum of squares within ties, also known as the pure error."""
        return float(self.scatters.sum())

    @cached_property
    def replicates(self) -> int:
        """The number of rows beyond the first at each x, which is the degrees of freedom of `scatter`."""
        return int(self.counts.sum()) - len(self.x)

    @property
    def has_scatter(self) -> bool:
        """Whether tied rows differ by more than rounding. Mere copies of a row say nothing about the noise."""
        return bool(self.scatter > 1e-24 * self.weights.sum())

    @property
    def shows_noise(self) -> bool:
        """Whether the ties give the noise variance at least as many degrees of freedom as the means' residuals can."""
        return self.has_scatter and self.replicates >= len(self.x)


def weighted_squares(design: Rows, y: Floats, weights: Floats | float) -> Squares:
    """Return ``sum(weights * (y - design @ c)^2)`` as a function of the coefficients c.

    If the pieces hold many rows each, a QR decomposition replaces the rows of each piece by a small triangle that gives
    the same sum. Later steps then take a time that does not depend on the number of rows.
    """
    root = np.sqrt(weights)
    rows = design.scale_rows(root)
    target = root * y
    firsts = np.flatnonzero(np.diff(rows.start, prepend=-1))
    width = rows.width
    if len(rows) < 4 * width * len(firsts):
        return Squares(rows, target)

    # Factorise [rows, target] for each piece. The square of the last diagonal entry is the part that no c can fit.
    triangles = np.zeros((len(firsts), width + 1, width + 1))
    for triangle, block in zip(triangles, np.split(np.column_stack([rows.values, target]), firsts[1:]), strict=True):
        triangle[: len(block)] = lapack.dgeqrf(block)[0][: width + 1]
    triangles = np.triu(triangles)
    reduced = Rows(np.repeat(rows.start[firsts], width), triangles[:, :-1, :-1].reshape(-1, width), rows.size)
    return Squares(reduced, triangles[:, :-1, -1].ravel(), float(np.sum(triangles[:, -1, -1] ** 2)))


def solve_points(unconstrained: UnconstrainedFit, request: Request) -> Estimate:
    """Impose nonnegativity, and no other constraint, at the ``lam`` and the knots of the fit without constraints."""
    region = curve_region(unconstrained.space, (), None)
    estimate = _estimate(unconstrained.whole, unconstrained.choice, region, request)
    return replace(estimate, notes=unconstrained.notes() if unconstrained.choice.tried else [])


def fit_unconstrained(points: Points, request: Request) -> UnconstrainedFit:
    """Choose ``lam`` and any automatic knots, by fitting the points without the inequality constraints.

    The number of automatic knots is multiplied by 4 for as long as the knots, rather than the penalty, limit the fit.
    """
    if request.breaks is not None:
        return UnconstrainedFit.on(request.breaks, points, request)
    places, piece_counts = _knot_schedule(points, request)
    schedule = (knots.among(places, pieces) for pieces in piece_counts)

    def refit(breaks: Floats) -> UnconstrainedFit | None:
        finer = UnconstrainedFit.on(breaks, points, request, refining=True)
        # If the search ends at its smoothest lam, the extra knots have found no new detail.
        return None if finer.choice.edge == "smooth" else finer

    first = UnconstrainedFit.on(next(schedule), points, request)
    return knots.add_while_needed(
        first, lambda fit: next(schedule) if fit.needs_more_knots() else None, refit, len(piece_counts) - 1
    )


def automatic_breaks(points: Points, request: Request) -> Floats:
    """Return the breakpoints that `fit_unconstrained` would choose, without a fit if it has only one set to try."""
    places, piece_counts = _knot_schedule(points, request)
    if len(piece_counts) == 1:
        return knots.among(places, piece_counts[0])
    return fit_unconstrained(points, request).space.breaks


def _knot_schedule(points: Points, request: Request) -> tuple[Floats, list[int]]:
    """Return the places that automatic knots are taken from, and the numbers of pieces to try in turn."""
    places = np.r_[0, points.x[(points.x > knots.TIE_TOLERANCE) & (points.x < 1 - knots.TIE_TOLERANCE)], 1]
    piece_counts = [max(_FIRST_PIECES, int(_PIECES_PER_EDF * (request.edf or 0)) + 1)]
    while not request.edf and piece_counts[-1] < min(len(points.x) - 1, _MOST_PIECES):
        piece_counts.append(min(4 * piece_counts[-1], _MOST_PIECES))
    return places, piece_counts


@dataclass(frozen=True, eq=False)
class UnconstrainedFit:
    """The fit without constraints at a chosen ``lam``, with tests of that choice and of the knots by its residuals."""

    space: SplineSpace
    design: Rows
    whole: Smoother  # The final solve uses this problem, which has the data as given and counts every row.
    centre: Floats  # This is the constant spline at the mean of y, which is subtracted to reduce rounding error.
    points: Points  # Their y have the centre subtracted.
    smoother: Smoother  # This problem, for the centred points, is the one on which lam is chosen.
    choice: Choice

    @classmethod
    def on(cls, breaks: Floats, points: Points, request: Request, refining: bool = False) -> UnconstrainedFit:
        """Choose ``lam`` on these breakpoints. ``refining`` says that coarser ones have already been tried."""
        space = request.space_on(breaks)
        design = space.design(points.x)
        loss = weighted_squares(design, points.y, points.weights)
        pooled = replace(loss, constant=loss.constant + points.scatter)
        observations = len(points.x) + points.replicates
        spread = float(np.ptp(points.y))
        whole = curve_smoother(pooled, observations, space, spread)
        if points.variance:
            whole = replace(whole, observations=None, variance=points.variance)

        # The choice of lam does not depend on the mean of y, but its rounding error would, so the mean is subtracted.
        # The centred loss is given a small floor, on the scale of the rounding error in y.
        total = float(points.weights.sum())
        centre = np.full(space.size, np.average(points.y, weights=points.weights))
        centred_points = replace(points, y=points.y - design @ centre)
        target = loss.target - loss.rows @ centre
        centred = Squares(loss.rows, target, loss.constant + 1e3 * EPS**2 * total)

        def chosen_by(loss: Squares, observations: int | None) -> UnconstrainedFit:
            smoother = replace(whole, loss=loss, observations=observations)
            return cls(
                space, design, whole, centre, centred_points, smoother, choose_lam(smoother, request, space, refining)
            )

        if points.variance:  # If the variance is known, the scatter within ties adds nothing to their means.
            known = chosen_by(centred, None)
            if known.choice.edge != "rough":
                return known
            # The search stops short of interpolation, which would hide the noise. Small known errors may call for it.
            lam = known.choice.lam
            floor = LamLimits.of(known.smoother, space).floor
            closer = known.smoother.choose(str(request.lam), max(1e-3 * lam, floor), 10 * lam)
            return replace(known, choice=replace(closer, tried=sorted({*closer.tried, *known.choice.tried})))
        unconstrained = chosen_by(centred, len(points.x))
        # The criterion normally sees only the means of tied rows. It is given every row if the means are too few to
        # tell signal from noise, or if many replicates show that it has mistaken signal for noise.
        is_few = len(points.x) < _FEW_POINTS
        is_replicated = points.replicates >= _MANY_REPLICATES * len(points.x)
        is_searched = bool(unconstrained.choice.tried)
        if points.has_scatter and is_searched and (is_few or (is_replicated and unconstrained.lacks_fit)):
            return chosen_by(replace(centred, constant=centred.constant + points.scatter), observations)
        return unconstrained

    def needs_more_knots(self) -> bool:
        """Whether the knots, rather than the penalty, seem to limit the fit.

        They do if there are too few pieces for the effective degrees of freedom, or if ``lam`` came from a search and
        the residuals are autocorrelated on a scale of up to one piece.
        """
        if self.is_exact:
            return False
        if _PIECES_PER_EDF * self.posterior.edf > self.space.pieces * min(self.space.stride, 2):
            return True
        points_per_piece = len(self.residuals) // self.space.pieces
        return (
            bool(self.choice.tried)
            and _autocorrelation_z_score(self.residuals, points_per_piece) > _AUTOCORRELATION_Z_FOR_KNOTS
        )

    def notes(self) -> list[str]:
        """Return a note for the summary if the fit may have taken a fast signal for noise.

        The signs are a second optimum of the criterion, or correlation between neighbouring residuals. The check cannot
        detect this, because it tests windows and no single window shows it.
        """
        if self.choice.edge == "rough" or self.is_exact:
            return []
        if rougher := self._rougher_optimum():
            return [
                "A much rougher curve with less noise explains the data nearly as well, and the intervals do not allow "
                f"for it. If they may hold a short cycle, look at fit(edf={self.smoother.edf(rougher):.0f})."
            ]
        residual = self.residuals
        if _autocorrelation_z_score(residual, 1) <= _AUTOCORRELATION_Z_FOR_NOTE:
            return []
        return [
            f"Neighbouring residuals agree (correlation {residual[1:] @ residual[:-1] / (residual @ residual):.2f}), "
            "which the intervals do not allow for. A smaller lam, or lam='gcv', follows faster structure."
        ]

    def _rougher_optimum(self) -> float | None:
        """Return a far smaller ``lam`` at which the criterion has another local minimum that is nearly as low.

        With about six noisy points in each cycle, REML has one optimum that follows the cycles and one that takes them
        for noise, and it narrowly prefers the second.
        """
        if not self.choice.tried:
            return None
        lams, scores = np.transpose(self.choice.tried)
        (minima,) = signal.argrelmin(scores)
        minima = minima[(lams[minima] < self.choice.lam / _FAR_SMALLER) & (scores[minima] < scores.min() + _NEAR_SCORE)]
        return float(lams[minima[scores[minima].argmin()]]) if len(minima) else None

    @cached_property
    def lacks_fit(self) -> bool:
        """Whether the lack-of-fit F test rejects. It compares the means' residuals with the scatter within ties."""
        points = self.points
        if not points.has_scatter:
            return False
        residual_dof = max(len(points.x) - self.posterior.edf, 1)
        f_statistic = np.sum(self.residuals**2) / residual_dof / (points.scatter / points.replicates)
        return bool(special.fdtrc(residual_dof, points.replicates, f_statistic) < _LACK_OF_FIT_LEVEL)

    @cached_property
    def fitted(self) -> Floats:
        """The fitted coefficients, less `centre`."""
        return self.smoother.minimum(self.smoother.objective(self.choice.lam))

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior, which the centring does not change."""
        return Posterior.of(self.whole_objective, self.whole.equalities)

    @cached_property
    def whole_objective(self) -> Quadratic:
        return self.whole.objective(self.choice.lam)

    @cached_property
    def residuals(self) -> Floats:
        """The residual of the mean at each distinct x, times the square root of its weight."""
        return np.sqrt(self.points.weights) * (self.points.y - self.design @ self.fitted)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the fit passes through the means, so that its residuals say nothing about the noise."""
        return bool(np.abs(self.residuals).max() < 1e-7 * np.ptp(self.points.y) + 1e-13)


def fit_squares(loss: Squares, observations: int, region: Region, request: Request) -> Estimate:
    """Choose ``lam`` for any sum of squares, and minimise it with the roughness penalty over the ``region``.

    The penalty leaves straight lines free. Each of the region's first two equalities must remove one of those two
    dimensions, as unit mass and a known mean do.
    """
    penalty = Squares(region.space.roughness_root())
    nullity = max(2 - len(region.targets), 0)
    smoother = Smoother(loss, penalty, region.equalities, region.targets, nullity, observations, _NEGLIGIBLE_COST)
    return _estimate(smoother, choose_lam(smoother, request, region.space), region, request)


def curve_smoother(loss: Squares, observations: float | None, space: SplineSpace, spread: float = 1.0) -> Smoother:
    """Add the roughness penalty to a curve's ``loss``. ``spread`` is the range of y.

    The penalty's null space is the straight lines, or only the constants if the curve is periodic.
    """
    penalty = Squares(space.roughness_root())
    nullity = 1 if space.is_periodic else 2
    return Smoother(
        loss, penalty, space.seam, np.zeros(len(space.seam)), nullity, observations, _NEGLIGIBLE_COST * spread**2
    )


def choose_lam(smoother: Smoother, request: Request, space: SplineSpace, refining: bool = False) -> Choice:
    """Return the ``lam`` that the request asks for: by a target for the edf, as a number, or by a criterion."""
    limits = LamLimits.of(smoother, space)
    if request.edf is not None:
        return lam_for_edf(smoother.edf, request.edf, limits.floor, limits.ceiling)
    if not isinstance(request.lam, str):
        return Choice(float(np.clip(request.lam, limits.floor, limits.ceiling)))
    if refining:  # The range can be shorter, because the coarser knots could already give any smoother fit.
        return smoother.choose(request.lam, limits.roughest, min(1e7 * limits.balanced, limits.ceiling), np.log(10))
    return smoother.choose(request.lam, limits.roughest, limits.smoothest)


class LamLimits(NamedTuple):
    """Reference values of ``lam`` for one problem, which set the range of a search and limit a value that is given.

    Beyond ``floor`` and ``ceiling`` the fit changes by no more than its rounding error, so they stand in for 0 and
    infinity.
    """

    floor: float
    roughest: float  # A search goes down to this value.
    balanced: float  # At this value, the data and the penalty have equal weight on the median piece.
    smoothest: float  # A search starts from this value.
    ceiling: float

    @classmethod
    def of(cls, smoother: Smoother, space: SplineSpace) -> LamLimits:
        # B-splines sum to 1, so the loss's rows applied to a vector of ones give the square roots of the weights.
        root_weights = smoother.loss.rows @ np.ones(space.size)
        total_weight = float(root_weights @ root_weights)
        piece_of_row = smoother.loss.rows.start // space.stride
        piece_weights = np.bincount(piece_of_row, root_weights**2, space.pieces)[: space.pieces]

        # On each piece that has data, find the lam at which the penalty's diagonal sums to the weight of the data.
        penalty_diagonal = smoother.penalty.gram[:, 0]
        piece_penalties = space.windows(penalty_diagonal, space.degree + 1).sum(axis=0)
        ratios = np.sort((piece_weights / piece_penalties)[piece_weights > 0])
        roughest = 1e-3 * ratios[len(ratios) // 50]  # The index is that of the 2nd percentile.
        balanced = ratios[len(ratios) // 2]

        # The ceiling is lower on fine knots, where the penalty's entries and so their rounding errors are large.
        ceiling = total_weight * float(np.clip(0.05 / (EPS * np.sqrt(penalty_diagonal.sum())), 1, 1e8))
        return cls(min(1e-8 * balanced, roughest), roughest, balanced, min(30 * total_weight, ceiling), ceiling)


def _estimate(smoother: Smoother, choice: Choice, region: Region, request: Request) -> Estimate:
    """Solve at the chosen ``lam`` under all the constraints of the ``region``."""
    objective = smoother.objective(choice.lam)
    solution = solve(objective, region, request.options)
    posterior = Posterior.of(objective, region.equalities)
    unconstrained_coef = smoother.minimum(objective)
    return Estimate(region.space, solution, choice, posterior, smoother.loss.value(solution.coef), unconstrained_coef)


def _autocorrelation_z_score(residual: Floats, longest_block: int) -> float:
    """Return the largest z-score for a positive lag-1 autocorrelation of the residuals or their block sums, or 0.

    The blocks have lengths 1, 2, 4 and so on, up to ``longest_block``. With p the products of neighbouring sums, the
    z-score is ``sum(p) / sqrt(sum(p^2))``.
    """
    block = 1
    scores = [0.0]
    while block <= longest_block:
        products = residual[1:] * residual[:-1]
        scores.append(products.sum() / (np.linalg.norm(products) + TINY))
        residual = residual[:-1:2] + residual[1::2]
        block = 2 * block
    return max(scores)
