"""Penalised least squares: the paper's problem, with automatic smoothing and knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special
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

_FIRST_PIECES = 200  # enough for most curves, and quick however many the points
_MOST_PIECES = 50_000  # beyond this, a search for lam takes minutes
_PIECES_PER_EDF = 3  # with fewer, the knots rather than the penalty limit the fit
_FEW_POINTS = 10  # fewer distinct x cannot tell signal from noise by their means alone
_MANY_REPLICATES = 4  # spare rows per x, from which their scatter is trusted over the criterion
_LACK_OF_FIT_LEVEL = 1e-4  # strict, since ties often share an error that their scatter does not show
_AGREEMENT_FOR_KNOTS = 4  # z-scores of `_agreement`. Trying more knots only costs time,
_AGREEMENT_FOR_NOTE = 5  # and a false note costs trust
_NEGLIGIBLE = 1e-22  # a cost, over the squared range of y


@dataclass(frozen=True, eq=False)
class Points:
    """Distinct, sorted ``x`` in [0, 1], with the weighted mean of ``y`` and the total weight at each."""

    x: Floats
    y: Floats
    weights: Floats
    counts: Ints  # of the rows at each
    scatters: Floats  # their weighted sum of squares about the mean

    @classmethod
    def pooled(cls, x: Floats, y: Floats, weights: Floats) -> Points:
        order = np.argsort(x, kind="stable")
        x, y, weights = x[order], y[order], weights[order]
        places, firsts = knots.distinct(x)
        if len(places) == len(x):
            return cls(x, y, weights, np.ones(len(x), int), np.zeros(len(x)))
        totals, counts = np.add.reduceat(weights, firsts), np.diff(firsts, append=len(x))
        means = np.add.reduceat(weights * y, firsts) / totals
        return cls(
            places, means, totals, counts, np.add.reduceat(weights * (y - np.repeat(means, counts)) ** 2, firsts)
        )

    @cached_property
    def scatter(self) -> float:
        return float(self.scatters.sum())

    @cached_property
    def replicates(self) -> int:
        """The degrees of freedom of the scatter."""
        return int(self.counts.sum()) - len(self.x)

    @property
    def has_scatter(self) -> bool:
        """Mere copies of rows have none, and so say nothing of the noise."""
        return bool(self.scatter > 1e-24 * self.weights.sum())

    @property
    def shows_noise(self) -> bool:
        """Whether the ties tell as much of the noise as the residuals of the means can."""
        return self.has_scatter and self.replicates >= len(self.x)


def weighted_squares(design: Rows, y: Floats, weights: Floats | float) -> Squares:
    """The sum of squares, with a piece's many rows reduced by QR to a few."""
    root = np.sqrt(weights)
    rows, target = design.scale_rows(root), root * y
    firsts = np.flatnonzero(np.diff(rows.start, prepend=-1))
    width = rows.width
    if len(rows) < 4 * width * len(firsts):
        return Squares(rows, target)
    triangles = np.zeros((len(firsts), width + 1, width + 1))
    for triangle, block in zip(triangles, np.split(np.column_stack([rows.values, target]), firsts[1:]), strict=True):
        triangle[: len(block)] = lapack.dgeqrf(block)[0][: width + 1]
    triangles = np.triu(triangles)
    reduced = Rows(np.repeat(rows.start[firsts], width), triangles[:, :-1, :-1].reshape(-1, width), rows.size)
    return Squares(reduced, triangles[:, :-1, -1].ravel(), float(np.sum(triangles[:, -1, -1] ** 2)))


def solve_points(unconstrained: UnconstrainedFit, request: Request) -> Estimate:
    """The paper's problem and no more."""
    estimate = _estimate(
        unconstrained.whole, unconstrained.choice, curve_region(unconstrained.space, (), None), request
    )
    return replace(estimate, notes=unconstrained.notes() if unconstrained.choice.tried else [])


def fit_unconstrained(points: Points, request: Request) -> UnconstrainedFit:
    """Choose ``lam`` and any automatic knots, by fitting the points without the inequality constraints.

    The number of automatic knots is multiplied by 4 for as long as the knots, rather than the penalty, limit the fit.
    """
    if request.breaks is not None:
        return UnconstrainedFit.on(request.breaks, points, request)
    places = np.r_[0, points.x[(points.x > knots.CLOSEST) & (points.x < 1 - knots.CLOSEST)], 1]
    counts = [max(_FIRST_PIECES, int(_PIECES_PER_EDF * (request.edf or 0)) + 1)]
    while not request.edf and counts[-1] < min(len(points.x) - 1, _MOST_PIECES):
        counts.append(min(4 * counts[-1], _MOST_PIECES))
    schedule = (knots.among(places, pieces) for pieces in counts)

    def refit(breaks: Floats) -> UnconstrainedFit | None:
        finer = UnconstrainedFit.on(breaks, points, request, refining=True)
        return None if finer.choice.edge == "smooth" else finer  # The smoothest lam means that they found nothing.

    first = UnconstrainedFit.on(next(schedule), points, request)
    return knots.add_while_needed(
        first, lambda fit: next(schedule) if fit.needs_more_knots() else None, refit, len(counts) - 1
    )


@dataclass(frozen=True, eq=False)
class UnconstrainedFit:
    """The fit without its inequalities at a chosen ``lam``, and what its residuals say of that choice."""

    space: SplineSpace
    design: Rows
    whole: Smoother  # the problem to solve
    centre: Floats  # coefficients that cost no penalty
    points: Points  # less the centre
    smoother: Smoother  # of those points, for the choice
    choice: Choice

    @classmethod
    def on(cls, breaks: Floats, points: Points, request: Request, refining: bool = False) -> UnconstrainedFit:
        space = request.space_on(breaks)
        design = space.design(points.x)
        loss = weighted_squares(design, points.y, points.weights)
        pooled = replace(loss, constant=loss.constant + points.scatter) if points.replicates else loss
        observations, spread = len(points.x) + points.replicates, float(np.ptp(points.y))
        whole = curve_smoother(pooled, observations, space, spread)

        # The choice does not depend on the level of y, but its rounding would.
        total = float(points.weights.sum())
        centre = np.full(space.size, np.average(points.y, weights=points.weights))
        about_centre, target = replace(points, y=points.y - design @ centre), loss.target - loss.rows @ centre
        centred = Squares(loss.rows, target, loss.constant + 1e3 * EPS**2 * total)

        def chosen_by(loss: Squares, observations: int) -> UnconstrainedFit:
            smoother = replace(whole, loss=loss, observations=observations)
            return cls(
                space, design, whole, centre, about_centre, smoother, choose_lam(smoother, request, space, refining)
            )

        unconstrained = chosen_by(centred, len(points.x))
        # Ties count as their means, unless those are too few to tell signal from noise, or plainly misread as noise.
        is_few, is_replicated = len(points.x) < _FEW_POINTS, points.replicates >= _MANY_REPLICATES * len(points.x)
        if points.replicates and unconstrained.choice.tried and (is_few or (is_replicated and unconstrained.lacks_fit)):
            return chosen_by(replace(centred, constant=centred.constant + points.scatter), observations)
        return unconstrained

    def needs_more_knots(self) -> bool:
        if self.is_exact:
            return False
        if _PIECES_PER_EDF * self.posterior.edf > self.space.pieces * min(self.space.stride, 2):
            return True
        points_per_piece = len(self.residuals) // self.space.pieces
        return bool(self.choice.tried) and _agreement(self.residuals, points_per_piece) > _AGREEMENT_FOR_KNOTS

    def notes(self) -> list[str]:
        """A doubt that the check of windows cannot raise, since no one place shows it."""
        if self.choice.edge == "rough" or self.is_exact:
            return []
        residual = self.residuals
        if _agreement(residual, 1) <= _AGREEMENT_FOR_NOTE:
            return []
        return [
            f"Neighbouring residuals agree (correlation {residual[1:] @ residual[:-1] / (residual @ residual):.2f}), "
            "which the intervals do not allow for. A smaller lam, or lam='gcv', follows faster structure."
        ]

    @cached_property
    def lacks_fit(self) -> bool:
        """The F test of the means' residuals against the scatter within ties."""
        points = self.points
        if not points.has_scatter:
            return False
        spare = max(len(points.x) - self.posterior.edf, 1)
        ratio = np.sum(self.residuals**2) / spare / (points.scatter / points.replicates)
        return bool(special.fdtrc(spare, points.replicates, ratio) < _LACK_OF_FIT_LEVEL)

    @cached_property
    def fitted(self) -> Floats:
        """The coefficients, less the centre."""
        return self.smoother.minimum(self._objective)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior.of(self._objective, self.smoother.equalities)

    @cached_property
    def residuals(self) -> Floats:
        """Of the means, each times the root of its weight."""
        return np.sqrt(self.points.weights) * (self.points.y - self.design @ self.fitted)

    @cached_property
    def _objective(self) -> Quadratic:
        return self.smoother.objective(self.choice.lam)

    @cached_property
    def is_exact(self) -> bool:
        return bool(np.abs(self.residuals).max() < 1e-7 * np.ptp(self.points.y) + 1e-13)


def fit_squares(loss: Squares, observations: int, region: Region, request: Request) -> Estimate:
    """Any sum of squares, under a region whose first two equalities each pin down one straight-line direction."""
    penalty, nullity = Squares(region.space.energy()), max(2 - len(region.targets), 0)
    smoother = Smoother(loss, penalty, region.equalities, region.targets, nullity, observations, _NEGLIGIBLE)
    return _estimate(smoother, choose_lam(smoother, request, region.space), region, request)


def curve_smoother(loss: Squares, observations: float | None, space: SplineSpace, spread: float = 1.0) -> Smoother:
    """Roughness leaves a line free, or on a circle a constant. ``spread`` is the range of y."""
    penalty, nullity, seam = Squares(space.energy()), 1 if space.is_periodic else 2, space.seam
    return Smoother(loss, penalty, seam, np.zeros(len(seam)), nullity, observations, _NEGLIGIBLE * spread**2)


def choose_lam(smoother: Smoother, request: Request, space: SplineSpace, refining: bool = False) -> Choice:
    limits = LamLimits.of(smoother, space)
    if request.edf is not None:
        return lam_for_edf(smoother.edf, request.edf, limits.floor, limits.ceiling)
    if not isinstance(request.lam, str):
        return Choice(float(np.clip(request.lam, limits.floor, limits.ceiling)))
    if refining:  # anything smoother was within reach of the coarser knots
        return smoother.choose(request.lam, limits.roughest, min(1e7 * limits.balanced, limits.ceiling), np.log(10))
    return smoother.choose(request.lam, limits.roughest, limits.smoothest)


class LamLimits(NamedTuple):
    """Beyond the outer two the fit changes by no more than rounding does, so they stand in for 0 and infinity."""

    floor: float
    roughest: float  # of a search
    balanced: float  # where a typical piece's data and penalty weigh the same
    smoothest: float
    ceiling: float

    @classmethod
    def of(cls, smoother: Smoother, space: SplineSpace) -> LamLimits:
        weight, roughness = smoother.loss.rows @ np.ones(space.size), smoother.penalty.gram[:, 0]
        total = float(weight @ weight)
        data = np.bincount(smoother.loss.rows.start // space.stride, weight**2, space.pieces)[: space.pieces]
        ratios = np.sort((data / space.windows(roughness, space.degree + 1).sum(axis=0))[data > 0])
        roughest, balanced = 1e-3 * ratios[len(ratios) // 50], ratios[len(ratios) // 2]
        ceiling = total * float(np.clip(0.05 / (EPS * np.sqrt(roughness.sum())), 1, 1e8))
        return cls(min(1e-8 * balanced, roughest), roughest, balanced, min(30 * total, ceiling), ceiling)


def _estimate(smoother: Smoother, choice: Choice, region: Region, request: Request) -> Estimate:
    objective = smoother.objective(choice.lam)
    solution = solve(objective, region, request.options)
    posterior = Posterior.of(objective, region.equalities)
    free = smoother.minimum(objective)
    return Estimate(region.space, solution, choice, posterior, smoother.loss.value(solution.coef), free)


def _agreement(residual: Floats, longest_block: int) -> float:
    """The largest z-score for the likeness of neighbouring residuals, or of their sums over blocks."""
    block, scores = 1, [0.0]
    while block <= longest_block:
        products = residual[1:] * residual[:-1]
        scores.append(products.sum() / (np.linalg.norm(products) + TINY))
        residual, block = residual[:-1:2] + residual[1::2], 2 * block
    return max(scores)
