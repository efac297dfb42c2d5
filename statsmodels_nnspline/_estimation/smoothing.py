"""The choice of the smoothing parameter ``lam`` in ``loss(c) + lam * penalty(c)``, ignoring any inequalities.

A `Smoother` serves a spline, which may have many coefficients. It evaluates REML, GCV or AIC with one banded
factorisation for each ``lam``. A `Pencil` serves a candidate, which is small and dense. One generalised
eigendecomposition gives its REML score at every ``lam`` on a grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from .._optimization.many_lams import ManyLams
from .._optimization.objective import Bordered, Quadratic, Squares
from .._splines.arrays import EPS, TINY, Floats
from .covariance import Posterior
from .estimate import Choice

_GRID_STEP = np.log(10) / 2  # By default, a `Smoother` tries two values of lam in each decade.
_TIE = 1e-6  # Its scores count as equal if they differ by less than this much deviance.
_MOST_BATCHED_ENTRIES = 5000  # If the Hessian's band is larger, scoring many values of lam together saves no time.

# A `Pencil` chooses from a grid of multiples of the current lam, with this step in log(lam).
_MULTIPLE_STEP = 0.5
_LOG_MULTIPLES = np.arange(-10, 14, _MULTIPLE_STEP)
_MULTIPLES = np.exp(_LOG_MULTIPLES)
# One move changes log(lam) by at most this much. Further off, the step's Gaussian approximation is unreliable.
_LONGEST_MOVE = 6.0
_PLATEAU = 0.01  # A pencil's REML scores count as equal if they differ by less than this much deviance.


@dataclass(frozen=True, eq=False)
class Smoother:
    """A penalised least-squares problem under ``equalities @ c = targets``, as a function of ``lam``."""

    loss: Squares
    penalty: Squares
    equalities: Floats
    targets: Floats
    nullity: int  # Neither the penalty nor the equalities restrain this many directions.
    observations: float | None  # Their number is None if the loss is a deviance, whose noise variance is known.
    negligible: float = 1e-10  # A cost below this is too small to matter. The default suits a deviance.
    variance: float = 1.0  # If `observations` is None, this is the known variance of the noise.

    def objective(self, lam: float) -> Quadratic:
        return Quadratic(self.loss, self.penalty, lam, self.negligible)

    def minimum(self, objective: Quadratic) -> Floats:
        """Return the coefficients that minimise the ``objective`` under the equality constraints."""
        return Bordered(objective.factor, self.equalities).minimize(objective, self.targets)

    def edf(self, lam: float) -> float:
        """Return the effective degrees of freedom, which are the trace of the hat matrix."""
        return Posterior.of(self.objective(lam), self.equalities).edf

    def score(self, criterion: str, lam: float) -> float:
        """Return the value of the criterion at ``lam``, on the scale of a deviance. Lower is better."""
        return self.score_of(criterion, self.objective(lam))

    def score_of(self, criterion: str, objective: Quadratic) -> float:
        """Return the criterion for an ``objective`` that is already built, so that its factorisation can be reused.

        With n observations, the Hessian H and ``cost = loss + lam * penalty`` at the minimum, the criteria are

            reml:  (n - nullity) log(cost) + log det(H) - rank log(lam)
            gcv:   n log(loss / (1 - edf / n)^2)
            aic:   n log(loss) + 2 n (edf + 1) / (n - edf - 2)

        The determinant and the penalty's rank are taken on the null space of the equalities. If the noise variance is
        known, the first term of REML is ``cost / variance``, and both other criteria are ``loss / variance + 2 edf``.
        """
        count = self.observations
        system = Bordered(objective.factor, self.equalities)
        coef = system.minimize(objective, self.targets, refine=count is not None)
        loss = self._floored(self.loss.value(coef), coef)
        if criterion == "reml":
            penalty = objective.lam * self.penalty.value(coef) - objective.resolution(coef)
            return float(self._reml(objective.lam, loss, penalty, system.log_determinant()))
        edf = Posterior.of(objective, self.equalities).edf
        if count is None:
            return loss / self.variance + 2 * edf
        if criterion == "gcv":
            return float(count * np.log(loss / (1 - edf / count) ** 2)) if edf < 0.99 * count else np.inf
        # Plain AIC falls without bound as the fit nears interpolation, so use Hurvich, Simonoff and Tsai's correction.
        return float(count * (np.log(loss) + 2 * (edf + 1) / (count - edf - 2))) if count - edf > 2 else np.inf

    def scores(self, criterion: str, lams: Floats) -> Floats:
        """Return the `score` at each of the increasing ``lams``."""
        if criterion != "reml" or len(lams) == 1 or self.loss.gram.size > _MOST_BATCHED_ENTRIES:
            return np.array([self.score(criterion, lam) for lam in lams.tolist()])
        batch = ManyLams(self.objective(0.0), lams, self.equalities)
        coef = batch.minima(self.targets, refine=self.observations is not None)
        loss = self._floored(self.loss.values(coef), coef)
        penalty = lams * self.penalty.values(coef) - batch.resolutions(coef)
        return self._reml(lams, loss, penalty, batch.log_determinants())

    def _floored(self, loss: Any, coef: Floats) -> Any:
        """Add a floor to the loss, since an exact fit leaves only rounding error, which must not decide the choice."""
        return loss + 1e6 * EPS**2 * (coef**2 @ self.loss.gram[:, 0]) + TINY

    def _reml(self, lam: Any, loss: Any, penalty: Any, log_determinant: Any) -> Any:
        """Return the REML score from its parts. The ``penalty`` includes ``lam``, and leaves out its rounding error."""
        cost = loss + np.maximum(penalty, 0)
        count = self.observations
        rank = self.loss.rows.size - len(self.targets) - self.nullity
        fit = cost / self.variance if count is None else (count - self.nullity) * np.log(cost)
        return fit + log_determinant - rank * np.log(lam)

    def choose(self, criterion: str, low: float, high: float, step: float = _GRID_STEP) -> Choice:
        """Minimise the criterion over ``lam`` from about ``low`` to ``high``.

        A grid with this ``step`` in log(lam) is searched from smooth to rough, and a tie goes to the smoother fit.
        Three parabolic interpolations then refine the best point. Their widths are fixed, so that rounding errors
        cannot steer the search as they can in Brent's method.
        """
        known: dict[float, float] = {}  # This maps each log(lam) that has been tried to its score.

        def scores_at(*log_lams: float) -> Floats:
            if new := sorted(set(log_lams) - known.keys()):
                known.update(zip(new, self.scores(criterion, np.exp(new)).tolist(), strict=True))
            return np.array([known[log_lam] for log_lam in log_lams])

        def choice(log_lam: float, edge: str = "") -> Choice:
            return Choice(float(np.exp(log_lam)), [(float(np.exp(each)), known[each]) for each in sorted(known)], edge)

        grid = np.log(high) - step * np.arange(max(int(np.log(high / low) / step), 1) + 2)
        scores = scores_at(*grid)
        best = int(np.argmax(scores <= scores.min() + _TIE))
        if best == 0 or best == len(grid) - 1:
            return choice(grid[best], "rough" if best else "smooth")

        # Move to the vertex of the parabola through three scores, but by no more than twice their spacing.
        centre = grid[best]
        around = grid[[best + 1, best, best - 1]]  # The grid has already scored the first three points.
        for width in step, step / 4, step / 16:
            left, middle, right = scores_at(*(around if width == step else (centre - width, centre, centre + width)))
            if np.isfinite(left + middle + right) and left + right - 2 * middle > _TIE:
                centre += width * np.clip((left - right) / (2 * (left + right - 2 * middle)), -2, 2)
        return choice(centre if scores_at(centre)[0] <= scores[best] + _TIE else grid[best])


def lam_for_edf(edf: Callable[[float], float], wanted: float, low: float, high: float) -> Choice:
    """Solve ``edf(lam) = wanted`` between ``low`` and ``high``. A target just out of reach gets the nearer end."""
    ends = np.log([low, high])  # Test the very ends that the search will use, or rounding could change their signs.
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
    """The simultaneous diagonalisation of an information matrix F and a penalty matrix P (the Demmler-Reinsch basis).

    The vectors solve ``lam P v = share (F + lam P) v``, with ``v' (F + lam P) v = 1``. In this basis, the REML score at
    any other ``lam`` is a sum with one term for each direction.
    """

    lam: float
    shares: Floats  # The penalty supplies this share of the precision in each direction, at that lam.
    vectors: Floats  # Each column is one direction.

    @classmethod
    def of(cls, information: Floats, penalty: Floats, lam: float, rank: int) -> Pencil | None:
        """Decompose at ``lam``, keeping the ``rank`` directions that are penalised. Return None if LAPACK fails."""
        shares, vectors, failed = lapack.dsygvd(lam * penalty, with_jitter(information + lam * penalty))
        shares = np.minimum(np.maximum(shares[-rank:], 0), 1 - 1e-12)
        return None if failed else cls(lam, shares, vectors[:, -rank:])

    def serves(self, lam: float) -> bool:
        """Whether ``lam`` is near enough to the pencil's own. Further off, shares near 0 or 1 are too inexact."""
        return bool(abs(np.log(lam / self.lam)) < 1.1 * _LONGEST_MOVE)

    def reml_move(self, lam: float, right_side: Floats) -> float:
        """Return the change in log(lam) that minimises the REML score, limited to `_LONGEST_MOVE`.

        ``right_side`` is the vector b in the normal equations ``(F + lam P) c = b``. At m times the pencil's own
        ``lam``, the precision in a direction v is ``1 + g``, where ``g = share (m - 1)``. Up to a constant, the score
        is the sum over the directions of ``log(1 + g) + (b' v)^2 g / (1 + g) - log(m)``.
        """
        precision_changes = self.shares * (lam / self.lam * _MULTIPLES[:, None] - 1)
        fit = precision_changes / (1 + precision_changes) @ (right_side @ self.vectors) ** 2
        scores = np.log(1 + precision_changes).sum(axis=1) + fit - len(self.shares) * _LOG_MULTIPLES
        best = int(scores.argmin())
        if scores[-1] <= scores[best] + _PLATEAU:
            # The score levels off as lam grows. Go only to the start of that plateau, and do not lower lam.
            return min(max(float(_LOG_MULTIPLES[np.argmax(scores <= scores[best] + _PLATEAU)]), 0), _LONGEST_MOVE)
        move = float(_LOG_MULTIPLES[best])
        if best and (curvature := scores[best - 1] - 2 * scores[best] + scores[best + 1]) > 0:
            # Move to the vertex of the parabola through the best score and its two neighbours.
            move += _MULTIPLE_STEP * (scores[best - 1] - scores[best + 1]) / (2 * curvature)
        return min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)


def with_jitter(matrix: Floats) -> Floats:
    """Enlarge the diagonal very slightly, in place, to keep the matrix positive definite in floating point."""
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-13
    return matrix


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive definite system by Cholesky, or else by least squares. `with_jitter` alters the ``matrix``."""
    _, solution, failed = lapack.dposv(with_jitter(matrix), right)
    return np.linalg.lstsq(matrix, right, rcond=None)[0] if failed else solution
