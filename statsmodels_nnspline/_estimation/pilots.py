"""The pilot: a weighted average of candidate fits, which centres the penalty of a likelihood fit."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._splines.arrays import TINY, Floats
from .candidates import Candidate

_TEMPERATURE = 3.0  # softer than Akaike's 2: near-ties are mostly noise, and averaging them helps
_LEAST_ODDS = 1e-3  # taken off every candidate's, so that poor ones drop out without a jump
_WILDEST_RIVAL = 100.0  # its spread over the usual one: beyond that it has gone astray, and counts for no more
_LOOSEST_RIVAL = 0.4  # the same for its relative error: a few bins leave some candidates all but free
_MOST_RIVALS = 5  # with fewer, the intervals of real quantiles are too narrow


@dataclass(frozen=True)
class Pilot:
    values: Floats  # at the nodes
    doubts: list[tuple[float, Candidate]]  # each with its weight in the covariance
    edf: float
    weights: dict[str, float]
    notes: list[str]
    share_oversmoothed: float = 0.0  # This is the weight that went to the smoothest spline: see `Ensemble.smoothed`.

    def roots(self) -> tuple[Floats, Floats]:
        """Of the covariance of the values: within the candidates, and between them."""
        within = np.hstack([np.sqrt(doubt) * fit.root for doubt, fit in self.doubts])
        return within, np.column_stack([np.sqrt(doubt) * (fit.values - self.values) for doubt, fit in self.doubts])


class Rivals(NamedTuple):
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
        rivals: Rivals | None = None,
    ) -> None:
        self._candidates, self._fit_smoothest = candidates, fit_smoothest
        self.automatic = average(candidates, rivals=rivals)

    def smoothed(self, stiffening: float) -> Pilot:
        """The average when the user asks for ``stiffening`` times the automatic ``lam``.

        The candidates keep the share ``1 / stiffening`` of the weight, and the smoothest spline takes the rest.
        """
        if stiffening == 1:
            return self.automatic
        return average(self._candidates, self._fit_smoothest(stiffening * self._automatic_lam), 1 - 1 / stiffening)

    @cached_property
    def _automatic_lam(self) -> float:
        return self._fit_smoothest(None).lam


def average(
    candidates: dict[str, Candidate],
    oversmoothed: Candidate | None = None,
    share: float = 0.0,
    rivals: Rivals | None = None,
) -> Pilot:
    """Weight candidates by their scores, then hand ``share`` of the weight to an ``oversmoothed`` one.

    Those that did not converge are dropped, unless none did. The best may be lucky, so the covariance gives half
    of its weight in equal parts to the leading ``rivals``.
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
    doubts = _shared_with(rivals, weights, ranked, candidates, values) if rivals else weights
    edf = sum(weight * candidates[name].edf for name, weight in weights.items())
    unsettled = ", ".join(name for name in weights if not candidates[name].converged)
    notes = (
        [f"These first estimates did not converge, and were used for want of others: {unsettled}."] if unsettled else []
    )
    return Pilot(values, [(doubt, candidates[name]) for name, doubt in doubts.items()], edf, weights, notes, share)


def _shared_with(
    rivals: Rivals, weights: dict[str, float], ranked: list[str], candidates: dict[str, Candidate], values: Floats
) -> dict[str, float]:
    """The weights in the covariance."""
    leaders = [name for name in ranked if name in rivals.names][:_MOST_RIVALS]
    doubts = {name: weights.get(name, 0.0) / (1 + bool(leaders)) for name in [*weights, *leaders]}
    spreads = {name: float(_squared_errors(candidates[name], values) @ rivals.metric) for name in doubts}
    usual = sum(weight * spreads[name] for name, weight in weights.items())
    allowed = min(_WILDEST_RIVAL * usual, _LOOSEST_RIVAL**2 * float(values**2 @ rivals.metric))
    for name in leaders:
        doubts[name] += 0.5 / len(leaders) * allowed / max(spreads[name], allowed, TINY)
    return doubts


def _squared_errors(candidate: Candidate, values: Floats) -> Floats:
    return np.einsum("ij,ij->i", candidate.root, candidate.root) + (candidate.values - values) ** 2
