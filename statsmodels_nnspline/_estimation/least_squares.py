"""Penalised least squares: the paper's problem, with automatic smoothing and knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack

from .._optimization.objective import Bordered, Quadratic, Squares
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines import knots
from .._splines.arrays import EPS, TINY, Floats
from .._splines.banded import band_of_outer
from .._splines.rows import Rows
from .._splines.space import SplineSpace
from .estimate import Choice, Estimate, Request
from .patches import NO_CORRECTION, Correction
from .posterior import Posterior
from .projection import Projection
from .regions import curve_region
from .smoothing import Smoother, lam_for_edf

_FIRST_PIECES = 200  # enough for most curves, and quick however many the points
_MOST_PIECES = 50_000  # beyond this, a search for lam takes minutes
_PIECES_PER_EDF = 3  # with fewer, the knots rather than the penalty limit the fit
_FEW_POINTS = 10  # fewer distinct x cannot tell signal from noise by their means alone
_MANY_REPLICATES = 4  # spare rows per x, from which their scatter is trusted over the criterion
_LACK_OF_FIT_LEVEL = 1e-4  # strict, since ties often share an error that their scatter does not show
_AGREEMENT_FOR_KNOTS = 4  # z-scores of `_agreement`. Trying more knots only costs time,
_AGREEMENT_FOR_NOTE = 5  # and a false note costs trust


@dataclass(frozen=True)
class Points:
    """Distinct, sorted ``x`` in [0, 1], with the weighted mean of ``y`` and the total weight at each."""

    x: Floats
    y: Floats
    weights: Floats
    scatter: float = 0.0  # the weighted sum of squares within ties
    replicates: int = 0  # its degrees of freedom

    @classmethod
    def pooled(cls, x: Floats, y: Floats, weights: Floats) -> Points:
        order = np.argsort(x, kind="stable")
        x, y, weights = x[order], y[order], weights[order]
        places, firsts = knots.distinct(x)
        if len(places) == len(x):
            return cls(x, y, weights)
        totals = np.add.reduceat(weights, firsts)
        means = np.add.reduceat(weights * y, firsts) / totals
        scatter = weights @ (y - np.repeat(means, np.diff(firsts, append=len(x)))) ** 2
        return cls(places, means, totals, float(scatter), len(x) - len(places))


def fit_points(
    points: Points,
    request: Request,
    shapes: tuple[str, ...] = (),
    upper: float | None = None,
    correction: Correction = NO_CORRECTION,
) -> Estimate:
    """With automatic knots, take four times as many for as long as the fit uses them up or leaves structure.

    The penalty is on the roughness of the spline less the ``correction``.
    """
    pieces = max(_FIRST_PIECES, int(_PIECES_PER_EDF * (request.edf or 0)) + 1)
    trial = _Trial(points, request, pieces, shapes, upper, correction)
    most = min(len(points.x) - 1, _MOST_PIECES) if request.breaks is None and not request.edf else 0
    while pieces < most and trial.draft.needs_more_knots():
        pieces = min(4 * pieces, _MOST_PIECES)
        finer = _Trial(points, request, pieces, shapes, upper, correction, refining=True)
        if finer.draft.choice.edge == "smooth":  # the new knots found nothing
            break
        trial = finer
    estimate = _estimate(trial.whole, trial.draft.choice, trial.region, request)
    posterior = estimate.posterior
    if correction:
        errors = correction.error(estimate.space.greville)[:, None]
        inherited = band_of_outer(errors, request.degree + 1)
        posterior = replace(posterior, inherited=inherited / trial.draft.variance, inherited_edf=correction.edf)
    return replace(estimate, posterior=posterior, notes=trial.draft.notes())


class _Trial:
    """The choice of ``lam`` on one set of knots."""

    def __init__(
        self,
        points: Points,
        request: Request,
        pieces: int,
        shapes: tuple[str, ...],
        upper: float | None,
        correction: Correction,
        refining: bool = False,
    ) -> None:
        breaks = knots.among(np.r_[0, points.x[1:-1], 1], pieces) if request.breaks is None else request.breaks
        self.region = curve_region(SplineSpace(knots.merged(breaks, correction.nodes), request.degree), shapes, upper)
        design, root = self.region.space.design(points.x), np.sqrt(points.weights)
        loss = _compressed(design.scale_rows(root), root * points.y)
        pooled = replace(loss, constant=loss.constant + points.scatter) if points.replicates else loss
        self.whole = plain = _with_roughness(
            pooled, len(points.x) + points.replicates, self.region, float(np.ptp(points.y))
        )

        # The choice does not depend on the level of y, but its rounding would.
        total = float(points.weights.sum())
        centre = np.full(self.region.space.size, np.average(points.y, weights=points.weights))
        if correction:
            projection, rough = Projection(self.region.space), self.whole.penalty.rows
            shift = projection.coefficients(correction(projection.x)[:, None], np.ones(len(projection.x)))[:, 0]
            self.whole, centre = replace(self.whole, penalty=Squares(rough, rough @ shift)), centre + shift
        about_centre, target = replace(points, y=points.y - design @ centre), loss.target - loss.rows @ centre
        centred = Squares(loss.rows, target, loss.constant + 1e3 * EPS**2 * total)

        def chosen_by(loss: Squares, observations: int) -> _Draft:
            smoother = replace(plain, loss=loss, observations=observations)
            choice = _choose(smoother, request, self.region, refining)
            return _Draft(about_centre, design, self.region.space, smoother, choice)

        self.draft = chosen_by(centred, len(points.x))
        # Ties count as their means, unless those are too few to tell signal from noise, or plainly misread as noise.
        is_few, is_replicated = len(points.x) < _FEW_POINTS, points.replicates >= _MANY_REPLICATES * len(points.x)
        if points.replicates and self.draft.choice.tried and (is_few or (is_replicated and self.draft.lacks_fit)):
            with_scatter = replace(centred, constant=centred.constant + points.scatter)
            self.draft = chosen_by(with_scatter, len(points.x) + points.replicates)


@dataclass(frozen=True, eq=False)
class _Draft:
    """The fit without its inequalities at a chosen ``lam``, and what its residuals say of that choice."""

    points: Points
    design: Rows
    space: SplineSpace
    smoother: Smoother
    choice: Choice

    def needs_more_knots(self) -> bool:
        if self._is_exact:
            return False
        if _PIECES_PER_EDF * self._edf > self.space.pieces * min(self.space.stride, 2):
            return True
        points_per_piece = len(self._residual) // self.space.pieces
        return bool(self.choice.tried) and _agreement(self._residual, points_per_piece) > _AGREEMENT_FOR_KNOTS

    def notes(self) -> list[str]:
        """A doubt that the check of windows cannot raise, since no one place shows it."""
        if not self.choice.tried or self.choice.edge == "rough" or self._is_exact:
            return []
        residual = self._residual
        if _agreement(residual, 1) <= _AGREEMENT_FOR_NOTE:
            return []
        return [
            f"Neighbouring residuals agree (correlation {residual[1:] @ residual[:-1] / (residual @ residual):.2f}), "
            "which the intervals do not allow for. lam='gcv' follows faster structure."
        ]

    @property
    def variance(self) -> float:
        """Of an observation of weight 1."""
        spare = len(self._residual) + self.points.replicates - self._edf
        return float(self._residual @ self._residual + self.points.scatter) / max(spare, 1) + TINY

    @cached_property
    def lacks_fit(self) -> bool:
        """The F test of the means' residuals against the scatter within ties. Mere copies have no scatter."""
        points = self.points
        if points.scatter <= 1e-24 * points.weights.sum():
            return False
        spare = max(len(points.x) - self._edf, 1)
        ratio = np.sum(self._residual**2) / spare / (points.scatter / points.replicates)
        return bool(special.fdtrc(spare, points.replicates, ratio) < _LACK_OF_FIT_LEVEL)

    @cached_property
    def _objective(self) -> Quadratic:
        return self.smoother.objective(self.choice.lam)

    @cached_property
    def _edf(self) -> float:
        return Posterior.of(self._objective, self.smoother.equalities).edf

    @cached_property
    def _residual(self) -> Floats:
        system = Bordered(self._objective.factor, self.smoother.equalities)
        coef = system.minimize(self._objective, self.smoother.targets)
        return np.sqrt(self.points.weights) * (self.points.y - self.design @ coef)

    @cached_property
    def _is_exact(self) -> bool:
        return bool(np.abs(self._residual).max() < 1e-7 * np.ptp(self.points.y) + 1e-13)


def fit_squares(loss: Squares, observations: int, region: Region, request: Request) -> Estimate:
    """Any sum of squares, under a region whose first two equalities each pin down one straight-line direction."""
    smoother = _with_roughness(loss, observations, region)
    return _estimate(smoother, _choose(smoother, request, region), region, request)


def _with_roughness(loss: Squares, observations: int, region: Region, spread: float = 1.0) -> Smoother:
    penalty = Squares(region.space.energy())
    return Smoother(
        loss,
        penalty,
        region.equalities,
        region.targets,
        max(2 - len(region.targets), 0),
        observations,
        1e-22 * spread**2,
    )


def _choose(smoother: Smoother, request: Request, region: Region, refining: bool = False) -> Choice:
    """Beyond the limits the fit no longer changes by more than rounding does, so they stand in for 0 and infinity."""
    space = region.space
    weight, roughness = smoother.loss.rows @ np.ones(space.size), smoother.penalty.gram[:, 0]
    total = float(weight @ weight)
    data = np.bincount(smoother.loss.rows.start // space.stride, weight**2, space.pieces)[: space.pieces]
    ratios = np.sort((data / space.windows(roughness, space.degree + 1).sum(axis=0))[data > 0])
    balance = ratios[[len(ratios) // 50, len(ratios) // 2]]  # where a piece's data and penalty weigh the same
    floor = min(1e-8 * balance[1], 1e-3 * balance[0])
    ceiling = total * float(np.clip(0.05 / (EPS * np.sqrt(roughness.sum())), 1, 1e8))
    if request.edf is not None:
        return lam_for_edf(smoother.edf, request.edf, floor, ceiling)
    if not isinstance(request.lam, str):
        return Choice(float(np.clip(request.lam, floor, ceiling)))
    if refining:  # anything smoother was within reach of the coarser knots
        return smoother.choose(request.lam, 1e-3 * balance[0], min(1e7 * balance[1], ceiling), np.log(10))
    return smoother.choose(request.lam, 1e-3 * balance[0], min(30 * total, ceiling))


def _estimate(smoother: Smoother, choice: Choice, region: Region, request: Request) -> Estimate:
    objective = smoother.objective(choice.lam)
    solution = solve(objective, region, request.options)
    posterior = Posterior.of(objective, region.equalities)
    free = Bordered(objective.factor, region.equalities).minimize(objective, region.targets)
    return Estimate(region.space, solution, choice, posterior, smoother.loss.value(solution.coef), free)


def _agreement(residual: Floats, longest_block: int) -> float:
    """The largest z-score for the likeness of neighbouring residuals, or of their sums over blocks."""
    block, scores = 1, [0.0]
    while block <= longest_block:
        products = residual[1:] * residual[:-1]
        scores.append(products.sum() / (np.linalg.norm(products) + TINY))
        residual, block = residual[:-1:2] + residual[1::2], 2 * block
    return max(scores)


def _compressed(rows: Rows, target: Floats) -> Squares:
    """The same sum of squares with a piece's many rows reduced by QR to a few."""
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
