"""The covariance of the coefficients and the effective degrees of freedom, on demand and within the band."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._optimization.objective import Bordered, Quadratic
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, band_of_outer, band_to_sparse, trace_of_product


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

    @property
    def covariance(self) -> Floats:
        return self._own_covariance + self.inherited

    @property
    def edf(self) -> float:
        return max(trace_of_product(self._own_covariance, self.information) + self.inherited_edf, 0.0)

    @cached_property
    def _own_covariance(self) -> Floats:
        return 2 * self.factor.inverse_band() - band_of_outer(self.pinned, self.factor.band.shape[1])
