"""The pilot: a weighted average of candidate fits, and its projection onto the spline space."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import make_interp_spline

from .._splines import knots
from .._splines.arrays import TINY, Floats, Mask
from .._splines.banded import Factor
from .._splines.space import SplineSpace
from .candidates import Candidate
from .penalized_likelihood import PilotSpline
from .refinement import Correction

_TEMPERATURE = 3.0  # softer than Akaike's 2: near-ties are mostly noise, and averaging them helps
_LEAST_ODDS = 1e-3  # taken off every candidate's, so that poor ones drop out without a jump
_LARGEST_VARIANCE_RATIO = 100.0  # its spread over the usual one: beyond that it has gone astray, and counts for no more
_LARGEST_RELATIVE_ERROR = 0.4  # the same for its relative error: a few bins leave some candidates all but free
_MOST_RUNNERS_UP = 5  # with fewer, the intervals of real quantiles are too narrow

Roughness = Callable[["Projection", Floats], Mask]  # from the pilot's values at the projection's x, by piece

_MOST_HALVINGS, _FINEST = 24, 1e-10  # the latter as a share of x, which is what rounding goes by
_MOST_PIECES = 10_000  # the time of a fit grows in proportion


@dataclass(frozen=True)
class ModelAverage:
    values: Floats  # at the nodes
    covariance_weights: list[tuple[float, Candidate]]  # each with its weight in the covariance
    edf: float
    weights: dict[str, float]
    notes: list[str]
    share_oversmoothed: float = 0.0  # This is the weight that went to the smoothest spline: see `Ensemble.smoothed`.

    def roots(self) -> tuple[Floats, Floats]:
        """Of the covariance of the values: within the candidates, and between them."""
        within = np.hstack([np.sqrt(weight) * fit.root for weight, fit in self.covariance_weights])
        return within, np.column_stack(
            [np.sqrt(weight) * (fit.values - self.values) for weight, fit in self.covariance_weights]
        )


class RunnersUp(NamedTuple):
    """The candidates that share in the covariance, however far behind they are."""

    names: Collection[str]
    metric: Floats  # the weight of a squared error at each node


class Ensemble:
    """The candidates for one pilot, and their average at each amount of smoothing.

    ``fit_smoothest`` fits the spline that the pilot tends to under heavy smoothing. It takes a ``lam``, or None to
    choose one by REML.
    """

    def __init__(
        self,
        candidates: dict[str, Candidate],
        fit_smoothest: Callable[[float | None], Candidate],
        runners_up: RunnersUp | None = None,
    ) -> None:
        self._candidates, self._fit_smoothest = candidates, fit_smoothest
        self.automatic = average(candidates, runners_up=runners_up)

    def smoothed(self, oversmoothing: float) -> ModelAverage:
        """The average when the user asks for ``oversmoothing`` times the automatic ``lam``.

        The candidates keep the share ``1 / stiffening`` of the weight, and the smoothest spline takes the rest.
        """
        if oversmoothing == 1:
            return self.automatic
        return average(
            self._candidates, self._fit_smoothest(oversmoothing * self._automatic_lam), 1 - 1 / oversmoothing
        )

    @cached_property
    def _automatic_lam(self) -> float:
        return self._fit_smoothest(None).lam


def average(
    candidates: dict[str, Candidate],
    oversmoothed: Candidate | None = None,
    share: float = 0.0,
    runners_up: RunnersUp | None = None,
) -> ModelAverage:
    """Weight candidates by their scores, then hand ``share`` of the weight to an ``oversmoothed`` one.

    Those that did not converge are dropped, unless none did. The best may be lucky, so the covariance gives half
    of its weight in equal parts to the leading ``runners_up``.
    """
    candidates = {name: fit for name, fit in candidates.items() if fit.converged} or candidates
    scores = np.nan_to_num([candidate.score for candidate in candidates.values()], nan=np.inf, posinf=np.inf)
    odds = np.maximum(np.exp((scores.min() - scores) / _TEMPERATURE) - _LEAST_ODDS, 0)
    weights = dict(zip(candidates, (1 - share) * odds / odds.sum(), strict=True))
    ranked = [name for score, name in sorted(zip(scores, candidates, strict=True)) if score < np.inf]
    if oversmoothed:
        candidates, weights["oversmoothed"] = {**candidates, "oversmoothed": oversmoothed}, share
    weights = {name: float(weight) for name, weight in weights.items() if weight > 0}
    values = np.sum([weight * candidates[name].values for name, weight in weights.items()], axis=0)
    covariance_weights = _shared_with(runners_up, weights, ranked, candidates, values) if runners_up else weights
    edf = sum(weight * candidates[name].edf for name, weight in weights.items())
    unsettled = ", ".join(name for name in weights if not candidates[name].converged)
    notes = (
        [f"These first estimates did not converge, and were used for want of others: {unsettled}."] if unsettled else []
    )
    return ModelAverage(
        values, [(weight, candidates[name]) for name, weight in covariance_weights.items()], edf, weights, notes, share
    )


def _shared_with(
    runners_up: RunnersUp,
    weights: dict[str, float],
    ranked: list[str],
    candidates: dict[str, Candidate],
    values: Floats,
) -> dict[str, float]:
    """The weights in the covariance."""
    leaders = [name for name in ranked if name in runners_up.names][:_MOST_RUNNERS_UP]
    covariance_weights = {name: weights.get(name, 0.0) / (1 + bool(leaders)) for name in [*weights, *leaders]}
    spreads = {
        name: float(_squared_errors(candidates[name], values) @ runners_up.metric) for name in covariance_weights
    }
    usual = sum(weight * spreads[name] for name, weight in weights.items())
    allowed = min(_LARGEST_VARIANCE_RATIO * usual, _LARGEST_RELATIVE_ERROR**2 * float(values**2 @ runners_up.metric))
    for name in leaders:
        covariance_weights[name] += 0.5 / len(leaders) * allowed / max(spreads[name], allowed, TINY)
    return covariance_weights


def _squared_errors(candidate: Candidate, values: Floats) -> Floats:
    return np.einsum("ij,ij->i", candidate.root, candidate.root) + (candidate.values - values) ** 2


class PilotCurve(Protocol):
    """A model's pilot as a function of x on [0, 1]. Its ensemble knows it only at the candidates' nodes."""

    @property
    def ensemble(self) -> Ensemble: ...

    def at(self, average: ModelAverage, x: Floats) -> Floats:
        """The density or the spectrum that this average of the candidates stands for."""

    def roots(self, average: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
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

    def pilot_spline(
        self,
        pilot: PilotCurve,
        oversmoothing: float,
        correction: Correction,
        size_of: Callable[[Floats], Floats],
        further_errors: Callable[[Floats], Floats] | None = None,
    ) -> PilotSpline:
        """The pilot times ``exp(correction)`` as a spline, with the roots of its covariance.

        Both callables take that curve's values at `x`. ``size_of`` returns the size of the noise there, and
        ``further_errors`` any columns to add to the root of the covariance between the candidates.
        """
        average, factor = pilot.ensemble.smoothed(oversmoothing), np.exp(correction(self.x))
        values = pilot.at(average, self.x) * factor
        size = size_of(values)

        def roots() -> tuple[Floats, Floats]:
            within, between = (root * factor[:, None] for root in pilot.roots(average, self.x))
            columns = [within, between, *([further_errors(values)] if further_errors else [])]
            both = self.coefficients(np.hstack(columns), size)
            return both[:, : within.shape[1]], both[:, within.shape[1] :]

        coef = self.coefficients(values[:, None], size)[:, 0]
        patch_root = correction.root(self.space.greville).scale_rows(coef) if correction else None
        return PilotSpline(coef, roots, patch_root, average.edf + correction.edf, average.weights, average.notes)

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
