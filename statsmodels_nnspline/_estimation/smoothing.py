"""The choice of the smoothing parameter: by banded factorisations for a spline, and densely for a candidate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from .._optimization.objective import Bordered, Quadratic, Squares
from .._splines.arrays import EPS, TINY, Floats
from .covariance import Posterior
from .estimate import Choice

_GRID_STEP = np.log(10) / 2
_TIE = 1e-6

# The choice is made on a grid of multiples of the current lam.
_MULTIPLE_STEP = 0.5
_LOG_MULTIPLES = np.arange(-10, 14, _MULTIPLE_STEP)
_MULTIPLES = np.exp(_LOG_MULTIPLES)
_LONGEST_MOVE = 6.0  # in log lam: further, and the step's Gaussian approximation is not to be trusted
_PLATEAU = 0.01  # REML scores this close are equal


@dataclass(frozen=True, eq=False)
class Smoother:
    """A penalised least-squares problem under its equalities, as a function of ``lam``."""

    loss: Squares
    penalty: Squares
    equalities: Floats
    targets: Floats
    nullity: int  # directions that neither the penalty nor the equalities restrain
    observations: float | None  # None if the loss is a deviance, whose noise variance is known
    negligible: float = 1e-10  # a cost too small to matter; the default suits a deviance

    def objective(self, lam: float) -> Quadratic:
        return Quadratic(self.loss, self.penalty, lam, self.negligible)

    def minimum(self, objective: Quadratic) -> Floats:
        """The coefficients that minimise one of its objectives."""
        return Bordered(objective.factor, self.equalities).minimize(objective, self.targets)

    def edf(self, lam: float) -> float:
        return Posterior.of(self.objective(lam), self.equalities).edf

    def score(self, criterion: str, lam: float) -> float:
        """The criterion, on the scale of a deviance."""
        return self.score_of(criterion, self.objective(lam))

    def score_of(self, criterion: str, objective: Quadratic) -> float:
        lam, count = objective.lam, self.observations
        system = Bordered(objective.factor, self.equalities)
        coef = system.minimize(objective, self.targets, refine=count is not None)
        # An exact fit leaves only rounding, which must not decide the choice.
        loss = self.loss.value(coef) + 1e6 * EPS**2 * float(self.loss.gram[:, 0] @ coef**2) + TINY
        if criterion == "reml":
            cost = loss + max(lam * self.penalty.value(coef) - objective.resolution(coef), 0)
            rank = len(coef) - len(self.targets) - self.nullity
            fit = cost if count is None else (count - self.nullity) * np.log(cost)
            return float(fit + system.log_determinant() - rank * np.log(lam))
        edf = Posterior.of(objective, self.equalities).edf
        if count is None:
            return loss + 2 * edf
        if criterion == "gcv":
            return float(count * np.log(loss / (1 - edf / count) ** 2)) if edf < 0.99 * count else np.inf
        # Plain AIC falls without bound towards interpolation; this is Hurvich, Simonoff and Tsai's correction.
        return float(count * (np.log(loss) + 2 * (edf + 1) / (count - edf - 2))) if count - edf > 2 else np.inf

    def choose(self, criterion: str, low: float, high: float, step: float = _GRID_STEP) -> Choice:
        """A grid from smooth to rough, then parabolas of fixed widths, which rounding cannot steer as it can Brent."""
        tried: list[tuple[float, float]] = []

        @cache
        def score(log_lam: float) -> float:
            tried.append((float(np.exp(log_lam)), self.score(criterion, float(np.exp(log_lam)))))
            return tried[-1][1]

        grid = np.log(high) - step * np.arange(max(int(np.log(high / low) / step), 1) + 2)
        scores = np.array([score(log_lam) for log_lam in grid])
        best = int(np.argmax(scores <= scores.min() + _TIE))
        if best == 0 or best == len(grid) - 1:
            return Choice(float(np.exp(grid[best])), sorted(tried), "rough" if best else "smooth")
        centre = grid[best]
        for width in step, step / 4, step / 16:
            left, middle, right = score(centre - width), score(centre), score(centre + width)
            if np.isfinite(left + middle + right) and left + right - 2 * middle > _TIE:
                centre += width * np.clip((left - right) / (2 * (left + right - 2 * middle)), -2, 2)
        centre = centre if score(centre) <= scores[best] + _TIE else grid[best]
        return Choice(float(np.exp(centre)), sorted(tried))


def lam_for_edf(edf: Callable[[float], float], wanted: float, low: float, high: float) -> Choice:
    ends = np.log([low, high])  # The search goes by logs, and rounding must not change the signs at its ends.
    most, fewest = (edf(np.exp(end)) for end in ends)
    if not fewest - 0.01 <= wanted <= most + 0.01:
        raise ValueError(
            f"edf={wanted:g} is out of reach: with these data and knots, ask for {fewest:.2f} to {most:.2f}"
        )
    if not fewest < wanted < most:
        return Choice(high if wanted <= fewest else low)
    return Choice(float(np.exp(optimize.brentq(lambda u: edf(np.exp(u)) - wanted, *ends, xtol=1e-7))))


@dataclass(frozen=True, eq=False)
class Pencil:
    """The basis that makes the information and the penalty diagonal. In it, a score is a sum over directions."""

    lam: float
    shares: Floats  # of the penalty in each direction's precision, at that lam
    vectors: Floats

    @classmethod
    def of(cls, information: Floats, penalty: Floats, lam: float, rank: int) -> Pencil | None:
        shares, vectors, failed = lapack.dsygvd(lam * penalty, conditioned(information + lam * penalty))
        shares = np.minimum(np.maximum(shares[-rank:], 0), 1 - 1e-12)
        return None if failed else cls(lam, shares, vectors[:, -rank:])

    def serves(self, lam: float) -> bool:
        """Far from its own, the shares near 0 or 1 have too few digits."""
        return bool(abs(np.log(lam / self.lam)) < 1.1 * _LONGEST_MOVE)

    def reml_move(self, lam: float, pull: Floats) -> float:
        """The log of the best multiple of ``lam``."""
        gains = self.shares * (lam / self.lam * _MULTIPLES[:, None] - 1)
        fit = gains / (1 + gains) @ (pull @ self.vectors) ** 2
        scores = np.log(1 + gains).sum(axis=1) + fit - len(self.shares) * _LOG_MULTIPLES
        best = int(scores.argmin())
        if scores[-1] <= scores[best] + _PLATEAU:  # go only as far as the plateau starts
            return min(max(float(_LOG_MULTIPLES[np.argmax(scores <= scores[best] + _PLATEAU)]), 0), _LONGEST_MOVE)
        move = float(_LOG_MULTIPLES[best])
        if best and (bend := scores[best - 1] - 2 * scores[best] + scores[best + 1]) > 0:  # the vertex of a parabola
            move += _MULTIPLE_STEP * (scores[best - 1] - scores[best + 1]) / (2 * bend)
        return min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)


def conditioned(matrix: Floats) -> Floats:
    """Changed in place, to be positive definite in floating point too."""
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-13
    return matrix


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    _, solution, failed = lapack.dposv(conditioned(matrix), right)
    return np.linalg.lstsq(matrix, right, rcond=None)[0] if failed else solution
