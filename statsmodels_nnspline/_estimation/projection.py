"""From a pilot's values at its nodes to spline coefficients."""

from __future__ import annotations

import numpy as np

from .._splines.arrays import Floats
from .._splines.banded import Factor
from .._splines.space import SplineSpace


class Projection:
    """Least squares onto a spline space at the points ``x``, with errors measured relative to a local size."""

    def __init__(self, space: SplineSpace) -> None:
        self.space = space
        self.x = space.quadrature(space.breaks, space.degree + 1)[0].ravel()
        self.design = space.design(self.x)

    def coefficients(self, columns: Floats, size: Floats) -> Floats:
        rows = self.design.scale_rows(1 / size)
        factor = Factor.cholesky(rows.gram() * np.append(1 + 1e-13, np.ones(self.space.degree))) or Factor.from_rows(
            rows
        )
        return factor.solve(rows.transposed @ (columns / size[:, None]))

    def piece_maximum(self, values: Floats) -> Floats:
        return values.reshape(self.space.pieces, -1).max(axis=1)


def interpolate_rows(x: Floats, nodes: Floats, matrix: Floats) -> Floats:
    """Linear interpolation of every column, constant beyond the nodes."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    left = np.minimum(place.astype(int), len(nodes) - 2)
    share = (place - left)[:, None]
    return (1 - share) * matrix[left] + share * matrix[left + 1]
