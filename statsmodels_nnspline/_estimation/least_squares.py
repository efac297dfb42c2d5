"""Penalised least squares: the paper's problem, with automatic smoothing and knots."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from .._optimization.objective import Bordered, Squares
from .._optimization.region import Region
from .._optimization.solve import solve
from .._splines import knots
from .._splines.arrays import EPS, Floats
from .._splines.rows import Rows
from .._splines.space import SplineSpace
from .estimate import Choice, Estimate, Request
from .posterior import Posterior
from .regions import curve_region
from .smoothing import Smoother, lam_for_edf

_FIRST_PIECES = 200
_MOST_PIECES = 50_000
_PIECES_PER_EDF = 3
_FEW_POINTS = 10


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


def fit_curve(points: Points, request: Request, shapes: tuple[str, ...] = (), upper: float | None = None) -> Estimate:
    """With automatic knots, take four times as many for as long as the fit uses them up or leaves structure."""
    pieces = max(_FIRST_PIECES, int(_PIECES_PER_EDF * (request.edf or 0)) + 1)
    trial = _Trial(points, request, pieces, shapes, upper)
    most = min(len(points.x) - 1, _MOST_PIECES) if request.breaks is None and not request.edf else 0
    while pieces < most and trial.needs_more_knots():
        pieces = min(4 * pieces, _MOST_PIECES)
        finer = _Trial(points, request, pieces, shapes, upper, refining=True)
        if finer.choice.edge == "smooth":  # the new knots found nothing
            break
        trial = finer
    return _estimate(trial.with_scatter, trial.choice, trial.region, request)


class _Trial:
    """The choice of ``lam`` on one set of knots."""

    def __init__(
        self,
        points: Points,
        request: Request,
        pieces: int,
        shapes: tuple[str, ...],
        upper: float | None,
        refining: bool = False,
    ) -> None:
        breaks = knots.among(np.r_[0, points.x[1:-1], 1], pieces) if request.breaks is None else request.breaks
        self.points, self.region = points, curve_region(SplineSpace(breaks, request.degree), shapes, upper)
        self.design, root = self.region.space.design(points.x), np.sqrt(points.weights)
        loss = _compressed(self.design.scale_rows(root), root * points.y)
        self.smoother = self.with_scatter = _with_roughness(loss, len(points.x), self.region)
        if points.replicates:
            whole = replace(loss, constant=loss.constant + points.scatter)
            self.with_scatter = replace(self.smoother, loss=whole, observations=len(points.x) + points.replicates)
        if len(points.x) < _FEW_POINTS:  # so few means cannot tell signal from noise; the scatter within ties can
            self.smoother = self.with_scatter
        self.choice = _choose(self.smoother, request, self.region, refining)

    def needs_more_knots(self) -> bool:
        points, space, objective = self.points, self.region.space, self.smoother.objective(self.choice.lam)
        coef = Bordered(objective.factor, self.region.equalities).minimize(objective, self.region.targets)
        residual = np.sqrt(points.weights) * (points.y - self.design @ coef)
        if np.abs(residual).max() < 1e-7 * np.ptp(points.y) + 1e-13:
            return False
        if _PIECES_PER_EDF * Posterior.of(objective, self.region.equalities).edf > space.pieces * min(space.stride, 2):
            return True
        return bool(self.choice.tried) and _has_structure(residual, len(residual) // space.pieces)


def fit_squares(loss: Squares, observations: int, region: Region, request: Request) -> Estimate:
    """Any sum of squares, under a region whose equalities each pin down one straight-line direction."""
    smoother = _with_roughness(loss, observations, region)
    return _estimate(smoother, _choose(smoother, request, region), region, request)


def _with_roughness(loss: Squares, observations: int, region: Region) -> Smoother:
    penalty = Squares(region.space.energy())
    return Smoother(loss, penalty, region.equalities, region.targets, 2 - len(region.targets), observations)


def _choose(smoother: Smoother, request: Request, region: Region, refining: bool = False) -> Choice:
    """Beyond the limits the fit no longer changes by more than rounding does, so they stand in for 0 and infinity."""
    space = region.space
    weight, roughness = smoother.loss.rows @ np.ones(space.size), smoother.penalty.gram[:, 0]
    total = float(weight @ weight)
    data, penalty = (
        space.windows(band[:, 0], space.degree + 1).sum(axis=0) for band in (smoother.loss.gram, smoother.penalty.gram)
    )
    balance = np.sort((data / penalty)[data > 0])[
        [np.count_nonzero(data) // 50, np.count_nonzero(data) // 2]
    ]  # where a piece's data and penalty weigh the same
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
    return Estimate(region.space, solution, choice, posterior, smoother.loss.value(solution.coef))


def _has_structure(residual: Floats, per_piece: int) -> bool:
    """Whether neighbouring residuals, or sums over blocks up to a piece long, agree more than noise would."""
    block = 1
    while block <= per_piece:
        products = residual[1:] * residual[:-1]
        if products.sum() > 4 * np.linalg.norm(products):
            return True
        residual, block = residual[:-1:2] + residual[1::2], 2 * block
    return False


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
