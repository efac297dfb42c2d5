"""From a pilot's values at its nodes to spline coefficients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from .._splines import knots
from .._splines.arrays import Floats, Mask
from .._splines.banded import Factor
from .._splines.space import SplineSpace
from .guided import Guide
from .patches import Correction
from .pilots import Ensemble, Pilot

Roughness = Callable[["Projection", Floats], Mask]  # from the pilot's values at the projection's x, by piece

_MOST_HALVINGS, _FINEST = 24, 1e-10  # the latter as a share of x, which is what rounding goes by
_MOST_PIECES = 10_000  # the time of a fit grows in proportion


class PilotCurve(Protocol):
    """A model's pilot as a function of x on [0, 1]. Its ensemble knows it only at the candidates' nodes."""

    @property
    def ensemble(self) -> Ensemble: ...

    def at(self, average: Pilot, x: Floats) -> Floats:
        """The density or the spectrum that this average of the candidates stands for."""

    def roots(self, average: Pilot, x: Floats) -> tuple[Floats, Floats]:
        """The roots of its covariance at ``x``: that within the candidates, and that between them."""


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
        pilot: PilotCurve,
        stiffening: float,
        correction: Correction,
        size_of: Callable[[Floats], Floats],
        further_errors: Callable[[Floats], Floats] | None = None,
    ) -> Guide:
        """The pilot times ``exp(correction)`` as a spline, with the roots of its covariance.

        Both callables take that curve's values at `x`. ``size_of`` returns the size of the noise there, and
        ``further_errors`` any columns to add to the root of the covariance between the candidates.
        """
        average, factor = pilot.ensemble.smoothed(stiffening), np.exp(correction(self.x))
        values = pilot.at(average, self.x) * factor
        size = size_of(values)

        def roots() -> tuple[Floats, Floats]:
            within, between = (root * factor[:, None] for root in pilot.roots(average, self.x))
            columns = [within, between, *([further_errors(values)] if further_errors else [])]
            both = self.coefficients(np.hstack(columns), size)
            return both[:, : within.shape[1]], both[:, within.shape[1] :]

        coef = self.coefficients(values[:, None], size)[:, 0]
        patched = correction.root(self.space.greville).scale_rows(coef) if correction else None
        return Guide(coef, roots, patched, average.edf + correction.edf, average.weights, average.notes)

    def error(self, values: Floats, size: Floats) -> Floats:
        """The largest on each piece, over ``size``."""
        fitted = self.design @ self.coefficients(values[:, None], size)[:, 0]
        return self.piece_maximum(np.abs(fitted - values) / size)

    def piece_maximum(self, values: Floats) -> Floats:
        return values.reshape(self.space.pieces, -1).max(axis=1)


def interpolate_rows(x: Floats, nodes: Floats, matrix: Floats) -> Floats:
    """Linear interpolation of every column, constant beyond the nodes."""
    if len(nodes) == 1 or not matrix.size:
        return np.repeat(matrix[:1], len(x), axis=0)
    return make_interp_spline(nodes, matrix, k=1, check_finite=False)(x.clip(nodes[0], nodes[-1]))


def knots_for(
    pilot: Callable[[Floats], Floats], breaks: Floats, degree: int, is_rough: Roughness, most: int = _MOST_PIECES
) -> Floats:
    """``breaks``, with pieces halved until ``is_rough`` finds none on which a spline fails to follow the pilot."""

    def halved_where_rough(breaks: Floats) -> Floats | None:
        projection = Projection(SplineSpace(breaks, degree))
        rough = is_rough(projection, pilot(projection.x)) & (np.diff(breaks) > _FINEST * breaks[1:])
        if not rough.any() or len(breaks) + rough.sum() > min(most, _MOST_PIECES):
            return None
        return knots.graded(knots.subdivide(breaks, 1 + rough))

    return knots.add_while_needed(breaks, halved_where_rough, lambda finer: finer, _MOST_HALVINGS)
