"""Convex quadratic costs, kept as sums of squares so that stiff penalties stay accurate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._splines.arrays import EPS, TINY, Floats
from .._splines.banded import Factor, Rows, add_bands

_CHOLESKY_ERROR_LIMIT = 1e-6


@dataclass(frozen=True, eq=False)
class Squares:
    """``|rows c - target|^2 + slope . c + constant``."""

    rows: Rows
    target: Floats | float = 0.0
    constant: float = 0.0
    slope: Floats | None = None

    @cached_property
    def gram(self) -> Floats:
        return self.rows.gram()

    def value(self, coef: Floats) -> float:
        residual = self.rows @ coef - self.target
        return float(residual @ residual + self.constant + (0 if self.slope is None else self.slope @ coef))

    def gradient(self, coef: Floats) -> Floats:
        gradient = 2 * (self.rows.combine(self.rows @ coef - self.target))
        return gradient if self.slope is None else gradient + self.slope


@dataclass(frozen=True, eq=False)
class Quadratic:
    """``loss(c) + lam * penalty(c)``, strictly convex."""

    loss: Squares
    penalty: Squares
    lam: float
    negligible: float = 0.0  # a cost too small to matter

    def value(self, coef: Floats) -> float:
        return self.loss.value(coef) + self.lam * self.penalty.value(coef)

    def gradient(self, coef: Floats) -> Floats:
        return self.loss.gradient(coef) + self.lam * self.penalty.gradient(coef)

    def resolution(self, coef: Floats) -> float:
        """How much of the cost at ``coef`` could be rounding: that of the residuals, squared."""
        return float(100 * EPS**2 * (self.hessian[:, 0] @ coef**2)) + self.negligible

    def stiffness(self, rows: Rows, anchor: Floats, pieces: int) -> Floats:
        """Roughly the force that moves each functional by 1: locally, or by sliding along the anchor if easier."""
        softness = sliding_window_view(1 / self.hessian[:, 0], rows.width)[rows.start]
        local = np.einsum("ij,ij,ij->i", rows.values, rows.values, softness)
        loss = self.loss.rows @ anchor
        return 1 / np.maximum(local, pieces / (2 * loss @ loss + TINY))

    @cached_property
    def hessian(self) -> Floats:
        return add_bands(2 * self.loss.gram, 2 * self.lam * self.penalty.gram)

    @cached_property
    def rounding_error(self) -> float:
        """The relative error to expect from a Cholesky solve with the Hessian."""
        return np.inf if self._cholesky is None else self._cholesky.rounding_error(self.hessian[:, 0])

    @property
    def is_stiff(self) -> bool:
        return not self.rounding_error < _CHOLESKY_ERROR_LIMIT

    @cached_property
    def factor(self) -> Factor:
        """The factor of the Hessian."""
        if self._cholesky and not self.is_stiff:
            return self._cholesky
        roots = self.penalty.rows.scale_rows(np.sqrt(2 * self.lam)), self.loss.rows.scale_rows(np.sqrt(2))
        return Factor.from_rows(Rows.stack(roots))

    @cached_property
    def _cholesky(self) -> Factor | None:
        return Factor.cholesky(self.hessian)


class Bordered:
    """Newton steps under a few dense equalities ``E c = e``, which border the band."""

    def __init__(self, factor: Factor, equalities: Floats) -> None:
        self.factor, self.equalities = factor, equalities
        if len(equalities):
            self._responses = factor.solve(equalities.T)
            schur = equalities @ self._responses
            self._scale = np.sqrt(np.diag(schur))
            self._schur = schur / np.outer(self._scale, self._scale)
            self._inverse = np.linalg.inv(self._schur + EPS * np.eye(len(schur))) / np.outer(self._scale, self._scale)

    def step(self, force: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        """The ``d`` and multipliers ``nu`` with ``H d = force + E' nu`` and ``E d = shortfall``."""
        step = self.factor.solve(force)
        if not len(self.equalities):
            return step, shortfall
        multipliers = self._inverse @ (shortfall - self.equalities @ step)
        return step + self._responses @ multipliers, multipliers

    def minimize(self, objective: Quadratic, targets: Floats, refine: bool = True) -> Floats:
        """The optimum under the equalities alone. Later passes refine away the rounding of the first."""
        coef = np.zeros(len(self.factor.band))
        for _ in range(3 if objective.is_stiff else 1 + refine):
            coef += self.step(-objective.gradient(coef), targets - self.equalities @ coef)[0]
        return coef

    def log_determinant(self) -> float:
        """Of the Hessian on the null space of the equalities, up to a constant."""
        if not len(self.equalities):
            return self.factor.log_determinant()
        return self.factor.log_determinant() + np.linalg.slogdet(self._schur)[1] + 2 * np.log(self._scale).sum()

    def equality_root(self) -> Floats:
        """``V`` such that the equalities lower the inverse Hessian by ``V V'``."""
        if not len(self.equalities):
            return self.equalities.T
        values, vectors = np.linalg.eigh(self._schur)
        kept = values > 1e-14
        return self._responses / self._scale @ (vectors[:, kept] / np.sqrt(values[kept]))
