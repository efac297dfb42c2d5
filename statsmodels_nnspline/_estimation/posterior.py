"""The covariance of the coefficients and the effective degrees of freedom, on demand and within the band."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._optimization.cuts import Cuts
from .._optimization.objective import Bordered, Quadratic
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, band_of_outer, band_to_sparse, trace_of_product
from .._splines.rows import Rows

_TOUCHING = 1e-7  # a slack, in units of the level, within which a cut that pushes holds the spline fast


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a result keeps of its posterior."""

    covariance: Floats  # the band
    edf: float
    noise: dict[str, Any] = field(default_factory=dict)  # what a curve's residuals showed


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Bayesian reading of a penalised fit (Wahba), at unit noise variance and ignoring the inequalities."""

    factor: Factor  # of the Hessian, which is twice the precision
    information: Floats
    pinned: Floats  # the equalities take ``pinned @ pinned.T`` off the covariance
    inherited: Floats | float = 0.0  # the band of covariance, and
    inherited_edf: float = 0.0  # the degrees of freedom, that come from a pilot fit

    @classmethod
    def of(cls, objective: Quadratic, equalities: Floats) -> Posterior:
        pinned = np.sqrt(2) * Bordered(objective.factor, equalities).pinned_root()
        return cls(objective.factor, objective.loss.gram, pinned)

    def with_pilot(self, within: Floats, between: Floats, edf: float) -> Posterior:
        """Add what the fit keeps of its pilot's uncertainty, given as roots of covariances of the coefficients."""
        root = np.hstack([within, between])
        informed = band_to_sparse(self.information) @ root
        kept = root - 2 * self.factor.solve(informed) + self.pinned @ (self.pinned.T @ informed)
        own = slice(within.shape[1])
        edf *= float(np.clip(np.sum((informed * kept)[:, own]) / (np.sum((informed * root)[:, own]) + TINY), 0, 1))
        return Posterior(
            self.factor, self.information, self.pinned, band_of_outer(kept, self.factor.band.shape[1]), edf
        )

    def uncertainty(self) -> Uncertainty:
        return Uncertainty(self.covariance, self.edf)

    def edf_within(self, cuts: Cuts, coef: Floats, equalities: Floats) -> float:
        """What is left of `edf` where these cuts bind: each is a spring as stiff as its multiplier over its slack."""
        if not cuts.multipliers.any():
            return self.edf
        stiffness = np.maximum(cuts.multipliers, 0) / (np.maximum(cuts.slack(coef), 0) + _TOUCHING)
        factor = Factor.from_rows(Rows.stack([self.factor.as_rows(), cuts.rows.scale_rows(np.sqrt(stiffness))]))
        pinned = np.sqrt(2) * Bordered(factor, equalities).pinned_root()
        return min(replace(self, factor=factor, pinned=pinned).edf, self.edf)

    @cached_property
    def covariance(self) -> Floats:
        return self._own_covariance + self.inherited

    @cached_property
    def edf(self) -> float:
        return max(trace_of_product(self._own_covariance, self.information) + self.inherited_edf, 0.0)

    @cached_property
    def _own_covariance(self) -> Floats:
        return 2 * self.factor.inverse_band() - band_of_outer(self.pinned, self.factor.band.shape[1])
