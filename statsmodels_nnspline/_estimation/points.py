"""Weighted (x, y) data, and their sum of squares about a spline."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._optimization.objective import Squares
from .._splines import knots
from .._splines.arrays import Floats, Ints
from .._splines.rows import Rows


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
