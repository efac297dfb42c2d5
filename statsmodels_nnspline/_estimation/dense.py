"""Small dense algebra for the candidates: a safe solve, and REML's choice of ``lam`` for a Gaussian approximation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._splines.arrays import Floats

# The choice is made on a grid of multiples of the current lam.
_GRID_STEP = 0.5
_LOG_MULTIPLES = np.arange(-10, 14, _GRID_STEP)
_MULTIPLES = np.exp(_LOG_MULTIPLES)
_LONGEST_MOVE = 6.0  # in log lam: further, and the step's Gaussian approximation is not to be trusted
_PLATEAU = 0.01  # REML scores this close are equal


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
            move += _GRID_STEP * (scores[best - 1] - scores[best + 1]) / (2 * bend)
        return min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)


def conditioned(matrix: Floats) -> Floats:
    """Changed in place, to be positive definite in floating point too."""
    matrix.flat[:: len(matrix) + 1] *= 1 + 1e-13
    return matrix


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    _, solution, failed = lapack.dposv(conditioned(matrix), right)
    return np.linalg.lstsq(matrix, right, rcond=None)[0] if failed else solution
