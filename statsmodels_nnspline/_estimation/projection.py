"""From a pilot's values at its nodes to spline coefficients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.banded import Factor
from .._splines.space import SplineSpace
from .guided import Guide
from .patches import Correction
from .pilots import Pilot

Roughness = Callable[["Projection", Floats], Mask]  # from the pilot's values at the projection's x, by piece

_MOST_HALVINGS, _FINEST = 24, 1e-10  # the latter as a share of x, which is what rounding goes by
_MOST_PIECES = 10_000  # the time of a fit grows in proportion


class Projection:
    """Least squares onto a spline space at the points ``x``, with errors measured relative to a local size."""

    def __init__(self, space: SplineSpace) -> None:
        self.space = space
        self.x = space.quadrature(space.breaks, space.degree + 1)[0].ravel()
        self.design = space.design(self.x)

    def coefficients(self, columns: Floats, size: Floats) -> Floats:
        rows = self.design.scale_rows(1 / size)
        gram = rows.gram()
        gram[:, 0] *= 1 + 1e-13  # positive definite in floating point too
        factor = Factor.cholesky(gram) or Factor.from_rows(rows)
        return factor.solve(rows.transposed @ (columns / size[:, None]))

    def guide(
        self,
        pilot: Pilot,
        values: Floats,
        roots: Callable[[], tuple[Floats, Floats]],
        size: Floats,
        correction: Correction,
    ) -> Guide:
        """The pilot as a spline, from its corrected ``values`` and both ``roots`` of its covariance at ``x``."""

        def projected() -> tuple[Floats, Floats]:
            within, between = roots()
            both = self.coefficients(np.hstack([within, between]), size)
            return both[:, : within.shape[1]], both[:, within.shape[1] :]

        coef = self.coefficients(values[:, None], size)[:, 0]
        patched = correction.root(self.space.greville).scale_rows(coef) if correction else None
        return Guide(coef, projected, patched, pilot.edf + correction.edf, pilot.weights, pilot.notes)

    def error(self, values: Floats, size: Floats) -> Floats:
        """The largest on each piece, over ``size``."""
        fitted = self.design @ self.coefficients(values[:, None], size)[:, 0]
        return self.piece_maximum(np.abs(fitted - values) / size)

    def piece_maximum(self, values: Floats) -> Floats:
        return values.reshape(self.space.pieces, -1).max(axis=1)


def interpolate_rows(x: Floats, nodes: Floats, matrix: Floats) -> Floats:
    """Linear interpolation of every column, constant beyond the nodes."""
    place = np.interp(x, nodes, np.arange(len(nodes)))
    left = place.astype(int)
    share = (place - left)[:, None]
    return (1 - share) * matrix[left] + share * matrix[np.minimum(left + 1, len(nodes) - 1)]


def knots_for(
    pilot: Callable[[Floats], Floats], breaks: Floats, degree: int, is_rough: Roughness, most: int = _MOST_PIECES
) -> Floats:
    """``breaks``, with pieces halved until ``is_rough`` finds none on which a spline fails to follow the pilot."""
    for _ in range(_MOST_HALVINGS):
        projection = Projection(SplineSpace(breaks, degree))
        rough = is_rough(projection, pilot(projection.x)) & (np.diff(breaks) > _FINEST * breaks[1:])
        if not rough.any() or len(breaks) + rough.sum() > min(most, _MOST_PIECES):
            break
        breaks = knots.graded(knots.subdivide(breaks, 1 + rough))
    return breaks
