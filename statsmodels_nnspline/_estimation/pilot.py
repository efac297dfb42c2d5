"""The pilot of a density or a spectrum: a weighted average of candidates, and its projection onto the spline space.

A candidate's weight is about proportional to ``exp(-score / 3)``, like an Akaike weight. The pilot's covariance is that
of a mixture: the weighted covariances within the candidates, plus the covariance of their values about the average.

`Ensemble` and `average` form the average at the candidates' nodes. `knots_for` finds knots on which a spline can follow
it, and `Projection` turns it into that spline.
"""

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

# The weights go as exp(-score / this). Akaike's divisor is 2, but near-ties are mostly noise, and averaging them helps.
_TEMPERATURE = 3.0
# These odds are taken off every candidate's odds against the best, so that poor candidates drop out without a jump.
_LEAST_ODDS = 1e-3
# The cap on a runner-up's mean squared error, as a multiple of the pilot's variance. A candidate beyond it has
# diverged, and adds no more to the covariance than one at the cap.
_LARGEST_VARIANCE_RATIO = 100.0
# A second cap, on a runner-up's root mean squared error relative to the pilot's values. A few bins leave some
# candidates almost undetermined.
_LARGEST_RELATIVE_ERROR = 0.4
# The number of runners-up that share in the covariance. With fewer, the intervals for quantiles of real data are too
# narrow.
_MOST_RUNNERS_UP = 5

# `knots_for` halves pieces in at most this many rounds.
_MOST_HALVINGS = 24
# A piece is not halved once its width is below this share of x at its right end, since rounding is relative to x.
_NARROWEST_PIECE = 1e-10
# The most pieces that halving may produce. The time of a fit grows in proportion to their number.
_MOST_PIECES = 10_000

# A test that takes a projection and the pilot's values at its points, and marks the pieces that need halving.
RoughnessTest = Callable[["Projection", Floats], Mask]


@dataclass(frozen=True)
class ModelAverage:
    """A weighted average of candidates."""

    values: Floats  # The average at the nodes.
    covariance_weights: list[tuple[float, Candidate]]  # The candidates in the covariance, each with its weight there.
    edf: float
    weights: dict[str, float]  # The weight of each candidate in the values, by name.
    notes: list[str]
    share_oversmoothed: float = 0.0  # The weight that went to the smoothest spline: see `Ensemble.smoothed`.

    def roots(self) -> tuple[Floats, Floats]:
        """Return the roots of the two parts of the values' covariance: within the candidates, and between them."""
        within = np.hstack([np.sqrt(weight) * fit.root for weight, fit in self.covariance_weights])
        return within, np.column_stack(
            [np.sqrt(weight) * (fit.values - self.values) for weight, fit in self.covariance_weights]
        )


class RunnersUp(NamedTuple):
    """The candidates that may share in the pilot's covariance, however little weight they have in its values."""

    names: Collection[str]
    metric: Floats  # The weight of a squared error at each node.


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
        self._candidates = candidates
        self._fit_smoothest = fit_smoothest
        self.automatic = average(candidates, runners_up=runners_up)

    def smoothed(self, oversmoothing: float) -> ModelAverage:
        """Return the average when the user asks for ``oversmoothing`` times the automatic ``lam``.

        The candidates keep the share ``1 / oversmoothing`` of the weight, and the smoothest spline takes the rest.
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
    """Weight the candidates by their scores, then give ``share`` of the weight to the ``oversmoothed`` one.

    Candidates that did not converge are dropped, unless none did. The best candidate may have won by chance, so the
    covariance gives half of its weight in equal parts to the leading ``runners_up``.
    """
    candidates = {name: fit for name, fit in candidates.items() if fit.converged} or candidates
    scores = np.nan_to_num([candidate.score for candidate in candidates.values()], nan=np.inf, posinf=np.inf)
    odds = np.maximum(np.exp((scores.min() - scores) / _TEMPERATURE) - _LEAST_ODDS, 0)
    weights = dict(zip(candidates, (1 - share) * odds / odds.sum(), strict=True))
    ranked = [name for score, name in sorted(zip(scores, candidates, strict=True)) if score < np.inf]
    if oversmoothed:
        candidates = {**candidates, "oversmoothed": oversmoothed}
        weights["oversmoothed"] = share
    weights = {name: float(weight) for name, weight in weights.items() if weight > 0}
    values = np.sum([weight * candidates[name].values for name, weight in weights.items()], axis=0)
    covariance_weights = _covariance_weights(runners_up, weights, ranked, candidates, values) if runners_up else weights
    edf = sum(weight * candidates[name].edf for name, weight in weights.items())
    unconverged = ", ".join(name for name in weights if not candidates[name].converged)
    notes = (
        [f"These first estimates did not converge, but were used because there were no others: {unconverged}."]
        if unconverged
        else []
    )
    return ModelAverage(
        values, [(weight, candidates[name]) for name, weight in covariance_weights.items()], edf, weights, notes, share
    )


def _covariance_weights(
    runners_up: RunnersUp,
    weights: dict[str, float],
    ranked: list[str],
    candidates: dict[str, Candidate],
    values: Floats,
) -> dict[str, float]:
    """Return each candidate's weight in the covariance: half its own weight, plus a share if it is a runner-up.

    ``ranked`` lists the names from the best score to the worst, and ``values`` is the average. The leading runners-up
    share the other half equally, except that the share of one whose mean squared error exceeds the cap is scaled down
    by ``cap / error``. If there are no runners-up, the weights are unchanged.
    """
    leaders = [name for name in ranked if name in runners_up.names][:_MOST_RUNNERS_UP]
    if not leaders:
        return weights
    covariance_weights = {name: weights.get(name, 0.0) / 2 for name in [*weights, *leaders]}
    errors = {name: float(_squared_errors(candidates[name], values) @ runners_up.metric) for name in covariance_weights}
    pilot_variance = sum(weight * errors[name] for name, weight in weights.items())
    cap = min(
        _LARGEST_VARIANCE_RATIO * pilot_variance, _LARGEST_RELATIVE_ERROR**2 * float(values**2 @ runners_up.metric)
    )
    for name in leaders:
        covariance_weights[name] += 0.5 / len(leaders) * cap / max(errors[name], cap, TINY)
    return covariance_weights


def _squared_errors(candidate: Candidate, values: Floats) -> Floats:
    """Return the candidate's variance at each node, plus its squared distance from ``values``."""
    return np.einsum("ij,ij->i", candidate.root, candidate.root) + (candidate.values - values) ** 2


class PilotCurve(Protocol):
    """A model's pilot as a function of x on [0, 1]. Its ensemble knows it only at the candidates' nodes."""

    @property
    def ensemble(self) -> Ensemble: ...

    def at(self, average: ModelAverage, x: Floats) -> Floats:
        """Evaluate at ``x`` the density or the spectrum that this average of the candidates stands for."""

    def roots(self, average: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
        """Return the roots of the curve's covariance at ``x``: within the candidates, and between them."""


class Projection:
    """The weighted least-squares projection of a curve onto a spline space.

    The curve is given by its values at ``x``, which holds ``degree + 1`` quadrature nodes in each piece. Each error is
    divided by a local ``size``, which the caller gives at the same points.
    """

    def __init__(self, space: SplineSpace) -> None:
        self.space = space
        self.x = space.quadrature(space.breaks, space.degree + 1)[0].ravel()
        self.design = space.design(self.x)

    def coefficients(self, columns: Floats, size: Floats) -> Floats:
        """Project each of the ``columns`` of values at `x`, and return a column of coefficients for each."""
        rows = self.design.scale_rows(1 / size)
        gram = rows.gram()
        gram[:, 0] *= 1 + 1e-13  # This raises the diagonal, to keep the matrix positive definite after rounding.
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
        """Return the pilot times ``exp(correction)`` as a spline, with the roots of its covariance.

        Both callables take that curve's values at `x`. ``size_of`` returns the size of the noise there, and
        ``further_errors`` any columns to add to the root of the covariance between the candidates.
        """
        average = pilot.ensemble.smoothed(oversmoothing)
        factor = np.exp(correction(self.x))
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
        """Return the largest error of the projection of ``values`` on each piece, relative to ``size``."""
        fitted = self.design @ self.coefficients(values[:, None], size)[:, 0]
        return self.piece_maximum(np.abs(fitted - values) / size)

    def piece_maximum(self, values: Floats) -> Floats:
        """Return the largest of the ``values`` at `x` on each piece."""
        return values.reshape(self.space.pieces, -1).max(axis=1)


def interpolate_rows(x: Floats, nodes: Floats, matrix: Floats) -> Floats:
    """Interpolate every column of ``matrix`` linearly from the ``nodes`` to ``x``, and hold it level beyond them."""
    if len(nodes) == 1 or not matrix.size:
        return np.repeat(matrix[:1], len(x), axis=0)
    return make_interp_spline(nodes, matrix, k=1, check_finite=False)(x.clip(nodes[0], nodes[-1]))


def knots_for(
    pilot: Callable[[Floats], Floats], breaks: Floats, degree: int, is_rough: RoughnessTest, most: int = _MOST_PIECES
) -> Floats:
    """Refine ``breaks`` until a spline on them can follow the ``pilot``.

    Each round halves the pieces that ``is_rough`` marks, and then any that are much wider than a neighbour. The rounds
    stop early if the marked pieces would take the number of breakpoints above ``most``.
    """

    def halved_where_rough(breaks: Floats) -> Floats | None:
        projection = Projection(SplineSpace(breaks, degree))
        rough = is_rough(projection, pilot(projection.x)) & (np.diff(breaks) > _NARROWEST_PIECE * breaks[1:])
        if not rough.any() or len(breaks) + rough.sum() > min(most, _MOST_PIECES):
            return None
        return knots.graded(knots.subdivide(breaks, np.where(rough, 2, 1)))

    return knots.add_while_needed(breaks, halved_where_rough, lambda finer: finer, _MOST_HALVINGS)
