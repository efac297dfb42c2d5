"""The optimum of a quadratic cost under equalities, at many values of ``lam`` together.

On a small problem, a search for ``lam`` spends its time in Python and not in arithmetic. The Hessians for all the
values are therefore made the blocks of one long banded matrix, so that one call of LAPACK serves them all. The steps
are those of `Quadratic.factor` and `Bordered`, and every array has a first axis with an entry for each ``lam``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._splines.arrays import EPS, TINY, Floats
from .._splines.banded import Factor
from .objective import CHOLESKY_ERROR_LIMIT, SQUARED_ROUNDING, Quadratic


class ManyLams:
    """The ``objective``, whose own ``lam`` is not used, at each of the increasing ``lams``."""

    def __init__(self, objective: Quadratic, lams: Floats, equalities: Floats) -> None:
        self._objective = objective
        self._lams = lams
        self._equalities = equalities
        loss = objective.loss.gram
        penalty = objective.penalty.gram
        hessians = np.zeros((len(lams), len(loss), max(loss.shape[1], penalty.shape[1])))
        hessians[:, :, : penalty.shape[1]] = 2 * lams[:, None, None] * penalty
        hessians[:, :, : loss.shape[1]] += 2 * loss
        self._diagonals = hessians[:, :, 0]
        self._factor, self._is_ill_conditioned = self._factorised(hessians)
        if len(equalities):
            solved = self._factor.solve(np.tile(equalities.T, (len(lams), 1))).reshape(len(lams), len(loss), -1)
            self._schur = equalities @ solved
            # This matrix turns a shortfall in the equalities into the cheapest step that makes it up.
            self._correction = solved @ np.linalg.inv(self._schur * (1 + EPS * np.eye(len(equalities))))

    def minima(self, targets: Floats, refine: bool) -> Floats:
        """Return the coefficients of each optimum, as `Bordered.minimize` does."""
        coef = self._after_step(np.zeros(self._diagonals.shape[1]), targets)
        for _ in range(2 if self._is_ill_conditioned else 1 if refine else 0):
            coef = self._after_step(coef, targets)
        return coef

    def resolutions(self, coef: Floats) -> Floats:
        """Return each `Quadratic.resolution`."""
        return SQUARED_ROUNDING * np.einsum("ij,ij->i", self._diagonals, coef**2) + self._objective.negligible

    def log_determinants(self) -> Floats:
        """Return each `Bordered.log_determinant`."""
        logs = 2 * np.log(np.maximum(self._factor.band[:, 0], TINY)).reshape(self._diagonals.shape).sum(axis=1)
        return logs + np.linalg.slogdet(self._schur)[1] if len(self._equalities) else logs

    def _factorised(self, hessians: Floats) -> tuple[Factor, bool]:
        """Return the factor of all the blocks, and whether any of them needed QR.

        A heavy penalty defeats Cholesky's method, so the blocks after the first that it fails on are left to QR too.
        """
        _, size, width = hessians.shape
        cholesky = Factor.of_leading_blocks(hessians.reshape(-1, width), size)
        count = len(cholesky.band) // size
        bands = np.empty_like(hessians)
        bands[:count] = cholesky.band.reshape(count, size, width)
        errors = np.full(len(hessians), np.inf)
        if count:
            errors[:count] = cholesky.rounding_errors(self._diagonals[:count])
        need_qr = np.flatnonzero(~(errors < CHOLESKY_ERROR_LIMIT))
        for index in need_qr:
            bands[index] = replace(self._objective, lam=self._lams[index]).factor_by_qr().band
        return Factor(bands.reshape(-1, width)), bool(len(need_qr))

    def _after_step(self, coef: Floats, targets: Floats) -> Floats:
        """Take Newton's step for each ``lam``, from its own row of ``coef`` or from one vector that they share."""
        gradients = self._objective.loss.gradient(coef) + self._lams[:, None] * self._objective.penalty.gradient(coef)
        coef = coef - self._factor.solve(gradients.ravel()).reshape(gradients.shape)
        if not len(self._equalities):
            return coef
        return coef + np.einsum("ijk,ik->ij", self._correction, targets - coef @ self._equalities.T)
