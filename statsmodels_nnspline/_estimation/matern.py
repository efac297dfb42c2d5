"""Matern's prior of smoothness 3/2 on a run of evenly spaced values, whose precision has five diagonals."""

from __future__ import annotations

import numpy as np

from .._splines.arrays import Floats
from .._splines.banded import Factor


class Matern:
    """The precision is ``R R``, with ``R`` a multiple of ``I - reach^2 D``, and ``D`` the second differences.

    At an end that is not free, the next value is held at zero.
    """

    def __init__(self, count: int, deviation: float, reach: float, free_ends: tuple[bool, bool]) -> None:
        unit = np.sqrt((1 + 2 * reach**2) / (1 + 4 * reach**2) ** 1.5) / deviation  # exact for an endless run
        self.diagonal, self.beside = np.full(count, unit * (1 + 2 * reach**2)), -unit * reach**2
        self.diagonal[0] += self.beside * free_ends[0]
        self.diagonal[-1] += self.beside * free_ends[1]
        root = Factor.cholesky(np.column_stack([self.diagonal, np.full(count, self.beside)]))
        assert root is not None  # it is diagonally dominant
        self.log_determinant = 2 * root.log_determinant()

        self.band = np.zeros((count, 3))
        self.band[:, 0] = self.diagonal**2
        self.band[1:, 0] += self.beside**2
        self.band[:-1, 0] += self.beside**2
        self.band[:-1, 1] = self.beside * (self.diagonal[:-1] + self.diagonal[1:])
        self.band[:-2, 2] = self.beside**2

    def pull(self, values: Floats) -> Floats:
        """The precision times the values."""
        for _ in range(2):
            values = self.diagonal * values + self.beside * np.convolve(values, [1, 0, 1])[1:-1]
        return values

    def posterior(self, curvature: Floats) -> Factor | None:
        """The factor of the precision plus the curvature of a log-likelihood."""
        band = self.band.copy()
        band[:, 0] += curvature
        return Factor.cholesky(band, overwrite=True)
