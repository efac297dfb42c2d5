"""The convex quadratic cost ``loss(c) + lam * penalty(c)``, and Newton steps under linear equalities.

Both terms are kept as sums of squares. Where a heavy penalty makes the Hessian ``H`` ill conditioned, the cost can then
still be evaluated accurately, and ``H`` can be factorised by QR.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._splines.arrays import EPS, TINY, Floats
from .._splines.banded import Factor, Rows, add_bands

# If a Cholesky solve is expected to have this relative error or more, QR is used instead.
CHOLESKY_ERROR_LIMIT = 1e-6
SQUARED_ROUNDING = 100 * EPS**2  # A residual is taken to have a relative rounding error of 10 machine epsilons.


@dataclass(frozen=True, eq=False)
class Squares:
    """The function ``|rows @ c - target|^2 + slope @ c + constant`` of the coefficients ``c``."""

    rows: Rows
    target: Floats | float = 0.0
    constant: float = 0.0
    slope: Floats | None = None

    @cached_property
    def gram(self) -> Floats:
        return self.rows.gram()

    def value(self, coef: Floats) -> float:
        residual = self._residuals(coef)
        return float(residual @ residual + self.constant + (0 if self.slope is None else self.slope @ coef))

    def values(self, coef: Floats) -> Floats:
        """Return the `value` at each row of ``coef``."""
        residuals = self._residuals(coef)
        return (
            np.einsum("ij,ij->i", residuals, residuals)
            + self.constant
            + (0 if self.slope is None else coef @ self.slope)
        )

    def gradient(self, coef: Floats) -> Floats:
        """Return the gradient at ``coef``, or a row with the gradient at each of its rows."""
        gradient = 2 * self.rows.combine(self._residuals(coef).T).T
        return gradient if self.slope is None else gradient + self.slope

    def _residuals(self, coef: Floats) -> Floats:
        return (self.rows @ coef.T).T - self.target


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The strictly convex cost ``loss(c) + lam * penalty(c)``."""

    loss: Squares
    penalty: Squares
    lam: float
    negligible: float = 0.0  # A cost below this is too small to matter.

    def value(self, coef: Floats) -> float:
        return self.loss.value(coef) + self.lam * self.penalty.value(coef)

    def gradient(self, coef: Floats) -> Floats:
        return self.loss.gradient(coef) + self.lam * self.penalty.gradient(coef)

    def resolution(self, coef: Floats) -> float:
        """Return how much of the cost at ``coef`` could be rounding error, plus the `negligible` cost.

        The first part is about the sum of the squared rounding errors of the residuals.
        """
        return float(SQUARED_ROUNDING * (self.hessian[:, 0] @ coef**2)) + self.negligible

    def stiffness(self, rows: Rows, anchor: Floats, pieces: int) -> Floats:
        """Estimate the stiffness of each cut in ``rows``, which is the natural scale of its multiplier.

        The *stiffness* of a row ``a`` is ``1 / (a' inv(H) a)``: the multiplier that it takes to move ``a' c`` by 1 from
        the optimum, as a force stretches a spring. The estimate is the lesser of two approximations. One moves the
        nearby coefficients only, and replaces ``H`` by its diagonal. The other moves the whole spline along the anchor,
        counts only the loss, and shares that among the ``pieces``.
        """
        inverse_diagonal = sliding_window_view(1 / self.hessian[:, 0], rows.width)[rows.start]
        local = np.einsum("ij,ij,ij->i", rows.values, rows.values, inverse_diagonal)
        anchor_fitted = self.loss.rows @ anchor
        return 1 / np.maximum(local, pieces / (2 * anchor_fitted @ anchor_fitted + TINY))

    @cached_property
    def hessian(self) -> Floats:
        """The band of the Hessian ``H``."""
        return add_bands(2 * self.loss.gram, 2 * self.lam * self.penalty.gram)

    @cached_property
    def rounding_error(self) -> float:
        """The relative error to expect from a Cholesky solve with the Hessian."""
        return np.inf if self._cholesky is None else float(self._cholesky.rounding_errors(self.hessian[:, 0]))

    @property
    def is_ill_conditioned(self) -> bool:
        return not self.rounding_error < CHOLESKY_ERROR_LIMIT

    @cached_property
    def factor(self) -> Factor:
        """The Cholesky factor of the Hessian. It is computed by QR if the Hessian is ill conditioned."""
        return self._cholesky if self._cholesky and not self.is_ill_conditioned else self.factor_by_qr()

    def factor_by_qr(self) -> Factor:
        roots = self.penalty.rows.scale_rows(np.sqrt(2 * self.lam)), self.loss.rows.scale_rows(np.sqrt(2))
        return Factor.from_rows(Rows.stack(roots))

    @cached_property
    def _cholesky(self) -> Factor | None:
        return Factor.cholesky(self.hessian)


class Bordered:
    """Newton steps for a banded Hessian ``H`` that is bordered by a few dense equalities ``E c = e``.

    The equalities are eliminated through the Schur complement ``E inv(H) E'``, which is scaled to a unit diagonal
    before it is inverted.
    """

    def __init__(self, factor: Factor, equalities: Floats) -> None:
        self.factor = factor
        self.equalities = equalities
        if len(equalities):
            self._solved_equalities = factor.solve(equalities.T)
            schur = equalities @ self._solved_equalities
            self._scale = np.sqrt(np.diag(schur))
            self._schur = schur / np.outer(self._scale, self._scale)
            self._inverse = np.linalg.inv(self._schur + EPS * np.eye(len(schur))) / np.outer(self._scale, self._scale)

    def step(self, right: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        """Return the step ``d`` and multipliers ``nu`` that solve ``H d = right + E' nu`` and ``E d = shortfall``."""
        step = self.factor.solve(right)
        if not len(self.equalities):
            return step, shortfall
        multipliers = self._inverse @ (shortfall - self.equalities @ step)
        return step + self._solved_equalities @ multipliers, multipliers

    def minimize(self, objective: Quadratic, targets: Floats, refine: bool = True) -> Floats:
        """Return the optimum under the equalities alone.

        One Newton step would be exact but for rounding, which further steps remove (iterative refinement).
        ``refine=False`` skips those steps unless the Hessian is ill conditioned.
        """
        coef = np.zeros(len(self.factor.band))
        for _ in range(3 if objective.is_ill_conditioned else 2 if refine else 1):
            coef += self.step(-objective.gradient(coef), targets - self.equalities @ coef)[0]
        return coef

    def log_determinant(self) -> float:
        """Return the log determinant of the Hessian on the null space of the equalities, up to a constant."""
        if not len(self.equalities):
            return self.factor.log_determinant()
        return self.factor.log_determinant() + np.linalg.slogdet(self._schur)[1] + 2 * np.log(self._scale).sum()

    def equality_root(self) -> Floats:
        """Return ``V`` such that the inverse Hessian under the equalities is ``inv(H) - V V'``."""
        if not len(self.equalities):
            return self.equalities.T
        values, vectors = np.linalg.eigh(self._schur)
        kept = values > 1e-14
        return self._solved_equalities / self._scale @ (vectors[:, kept] / np.sqrt(values[kept]))
