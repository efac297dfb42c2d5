"""The points as given, for the check of a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d

from .._estimation.check import LEVEL
from .._estimation.comparison import Comparison, Normals
from .._estimation.refinement import Evidence, run_sums
from .._splines import knots
from .._splines.arrays import Floats, Ints
from .._splines.space import SplineSpace

_NEIGHBOURS = 20  # on each side, that give the local noise: fewer follow it more closely, and test more weakly
_DOF_PER_DIFFERENCE = 0.5  # second differences overlap, so each is worth about half an independent residual
_NEGLIGIBLE = 1e-4  # of the range of y: an error that no one would call a misfit, however clean the data
_OUTLYING = 3.0  # standard deviations beyond both neighbours


@dataclass(frozen=True, eq=False)
class PointEvidence(Evidence):
    """Rows in increasing x. The rows at one x make a cell."""

    x: Floats
    y: Floats
    weights: Floats

    @classmethod
    def of(cls, x: Floats, y: Floats, weights: Floats) -> PointEvidence:
        order = np.argsort(x, kind="stable")
        return cls(x[order], y[order], weights[order])

    def compare(self, space: SplineSpace, coef: Floats) -> tuple[Comparison, float]:
        residuals = self.y - space.evaluate(coef, self.x)
        negligible = _NEGLIGIBLE * float(np.ptp(self.y)) + 1e-9
        variances, dof = _noise(residuals, self.weights)
        precisions = self.weights / (variances + (negligible / 100) ** 2 * self.weights)
        places, firsts = knots.distinct(self.x)
        seen, size = np.add.reduceat(precisions * residuals, firsts), np.add.reduceat(precisions, firsts)
        return Normals(places, places, seen, size, dof, negligible), 1.0

    def structure(self, space: SplineSpace, coef: Floats) -> Comparison:
        """A lone outlier is no peak: it counts as lying no further out than its neighbours and the noise allow."""
        comparison = self.compare(space, coef)[0]
        residuals, slack = comparison.seen / comparison.size, _OUTLYING / np.sqrt(comparison.size)
        padded = np.pad(residuals, 1)
        lowest, highest = np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:])
        is_lone = np.diff(knots.distinct(self.x)[1], append=len(self.x)) == 1
        is_lone &= (residuals > np.maximum(2 * highest, 0) + slack) | (residuals < np.minimum(2 * lowest, 0) - slack)
        return replace(comparison, seen=np.where(is_lone, (lowest + highest) / 2 * comparison.size, comparison.seen))

    def levels(self, space: SplineSpace, coef: Floats, start: Ints, stop: Ints) -> tuple[Floats, Floats]:
        firsts = np.append(knots.distinct(self.x)[1], len(self.x))
        total, observed, fitted = (
            run_sums(self.weights * values, firsts[start], firsts[stop])
            for values in (1, self.y, space.evaluate(coef, self.x))
        )
        return observed / total, fitted / total


def _noise(residuals: Floats, weights: Floats) -> tuple[Floats, float]:
    """The variance of each row at weight 1, and the degrees of freedom of that estimate.

    It comes from second differences, which a smooth misfit hardly moves. It is one number, unless it clearly varies.
    """
    if len(residuals) < 5:  # too few to tell: take it to be as large as y can be
        return np.full(len(residuals), 1.0), 1.0
    squares = np.pad(np.diff(residuals, 2) ** 2 / np.convolve(1 / weights, [1, 4, 1], "valid"), 1, mode="edge")
    around = np.abs(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)) > 1  # without its own, so that no outlier hides itself
    total, count = (convolve1d(values, 1.0 * around, mode="constant") for values in (squares, np.ones(len(squares))))
    local, local_dof = total / np.maximum(count, 1), _DOF_PER_DIFFERENCE * min(around.sum(), len(squares) - 2)
    overall, dof = float(np.median(local)), _DOF_PER_DIFFERENCE * (len(local) - 2)
    if local.max() <= overall * special.chdtri(local_dof, LEVEL / len(local)) / local_dof:
        return np.full(len(local), overall), max(dof, 1.0)
    return np.maximum(local, overall), max(local_dof, 1.0)
