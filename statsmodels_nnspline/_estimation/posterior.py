"""The covariance of the coefficients and the effective degrees of freedom, on demand and within the band."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._optimization.cuts import Cuts
from .._optimization.objective import Bordered, Quadratic
from .._optimization.region import Region
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, band_of_outer, band_to_sparse, trace_of_product
from .._splines.rows import Rows
from .covariance import Covariance, compressed, no_patches
from .noise import ResidualNoise

_TOUCHING = 1e-7  # a slack, in units of the level, within which a cut that pushes holds the spline fast


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a result keeps of its posterior. Files of format 1 lack the last three."""

    covariance: Floats  # the band
    edf: float
    noise: ResidualNoise = field(default_factory=ResidualNoise)  # what a curve's residuals showed
    whole: Covariance | None = None
    region: Region | None = None  # in which draws must lie
    of_slopes: Floats | None = None  # a band for the derivatives, if they have their own


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Bayesian reading of a penalised fit (Wahba), at unit noise variance and ignoring the inequalities."""

    factor: Factor  # of the Hessian, which is twice the precision
    information: Floats
    pinned: Floats  # the equalities take ``pinned @ pinned.T`` off the covariance
    pilot_roots: Callable[[], tuple[Floats, Floats]] | None = None  # of a pilot's covariance within and between fits,
    patched: Rows | None = None  # a root of that of its patches, and
    inherited_edf: float = 0.0  # the degrees of freedom of both

    @classmethod
    def of(cls, objective: Quadratic, equalities: Floats) -> Posterior:
        pinned = np.sqrt(2) * Bordered(objective.factor, equalities).pinned_root()
        return cls(objective.factor, objective.loss.gram, pinned)

    def uncertainty(self, region: Region, scales: Floats | None = None, more: Floats | None = None) -> Uncertainty:
        """``scales`` multiply the fit's own errors by coefficient, and the columns of ``more`` are further errors."""
        size = region.space.size
        scales = np.ones(size) if scales is None else scales
        inherited = compressed(self._kept[0] if more is None else np.hstack([self._kept[0], more]))
        whole = Covariance(self.factor, scales, inherited, self.patched or no_patches(size), region.equalities)
        return Uncertainty(whole.band(self._inverse_band), self.edf, ResidualNoise(), whole, region)

    def edf_within(self, cuts: Cuts, coef: Floats, equalities: Floats) -> float:
        """What is left of `edf` where these cuts bind: each is a spring as stiff as its multiplier over its slack."""
        if not cuts.multipliers.any():
            return self.edf
        stiffness = np.maximum(cuts.multipliers, 0) / (np.maximum(cuts.slack(coef), 0) + _TOUCHING)
        factor = self.factor.with_rows(cuts.rows.scale_rows(np.sqrt(stiffness)))
        pinned = np.sqrt(2) * Bordered(factor, equalities).pinned_root()
        return min(replace(self, factor=factor, pinned=pinned).edf, self.edf)

    @cached_property
    def covariance(self) -> Floats:
        """The band of the fit's own part."""
        return 2 * self._inverse_band - band_of_outer(self.pinned, self.factor.band.shape[1])

    @cached_property
    def edf(self) -> float:
        return max(trace_of_product(self.covariance, self.information) + self._kept[1] * self.inherited_edf, 0.0)

    @cached_property
    def _inverse_band(self) -> Floats:
        return self.factor.inverse_band()

    @cached_property
    def _kept(self) -> tuple[Floats, float]:
        """What the fit keeps of its pilot: a root of the covariance, and a share of the degrees of freedom."""
        if not self.pilot_roots:
            return np.zeros((len(self.information), 0)), 1.0
        within, between = self.pilot_roots()
        root, own = np.hstack([within, between]), slice(within.shape[1])
        informed = band_to_sparse(self.information) @ root
        kept = root - 2 * self.factor.solve(informed)
        held = kept[:, own] + self.pinned @ (self.pinned.T @ informed[:, own])
        share = np.sum(informed[:, own] * held) / (np.sum(informed[:, own] * within) + TINY)
        return kept, float(np.clip(share, 0, 1))
