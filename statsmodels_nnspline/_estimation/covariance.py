"""The covariance of the coefficients and the effective degrees of freedom, kept as banded roots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._optimization.cuts import Cuts
from .._optimization.objective import Bordered, Quadratic
from .._optimization.region import Region
from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, Rows, band_of_outer, band_to_sparse, scale_band, trace_of_product
from .noise import ResidualNoise

_NEGLIGIBLE = 1e-4  # of a coefficient's variance: a direction that holds less of every one is not kept

_TOUCHING = 1e-7  # a slack, in units of the level, within which a cut that pushes holds the spline fast


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sum of three independent parts, given that the ``equalities`` hold exactly."""

    factor: Factor  # of the fit's own Hessian, which is twice its precision
    scales: Floats  # of that part, by coefficient
    pilot_root: Floats  # a root of what comes from the pilots, with a few dense columns
    patch_root: Rows  # a root of what comes from patches
    equalities: Floats

    def scaled(self, factors: Floats) -> Covariance:
        pilot_root, patch_root = self.pilot_root * factors[:, None], self.patch_root.scale_rows(factors)
        return replace(self, scales=self.scales * factors, pilot_root=pilot_root, patch_root=patch_root)

    def band(self, inverse_band: Floats) -> Floats:
        """From the band of the inverse Hessian."""
        width = inverse_band.shape[1]
        band = scale_band(inverse_band, np.sqrt(2) * self.scales) + band_of_outer(self.pilot_root, width)
        root = self.patch_root.matrix
        for offset in range(width if self.patch_root.values.any() else 0):
            band[: len(band) - offset, offset] += (root[offset:] * root[: len(band) - offset]).sum(axis=1)
        return band - band_of_outer(self._equality_parts[0], width)

    def matrix(self) -> Floats:
        root = self._whitened(self._free_part(np.eye(len(self.scales))))
        return root @ root.T

    def errors(self, functionals: Floats) -> Floats:
        """The standard error of each row's product with the coefficients."""
        return np.linalg.norm(self._whitened(self._free_part(functionals)), axis=1)

    def sample(self, rng: np.random.Generator | np.random.RandomState) -> Floats:
        equality_root, tests = self._equality_parts
        change = self._coloured(rng.standard_normal((self._rank, 1)))[:, 0]
        return change - equality_root @ (tests @ change)

    @property
    def _rank(self) -> int:
        return len(self.scales) + self.pilot_root.shape[1] + self.patch_root.size

    def _whitened(self, functionals: Floats) -> Floats:
        """The rows times the root of the sum."""
        own = np.sqrt(2) * self.factor.solve_lower((functionals * self.scales).T).T
        return np.hstack([own, functionals @ self.pilot_root, (self.patch_root.transposed @ functionals.T).T])

    def _coloured(self, white: Floats) -> Floats:
        """The root of the sum times the columns."""
        own, pilot_root, patch_root = np.split(white, [len(self.scales), len(white) - self.patch_root.size])
        own = np.sqrt(2) * self.scales[:, None] * self.factor.solve_lower(own, transposed=True)
        return own + self.pilot_root @ pilot_root + self.patch_root.matrix @ patch_root

    def _free_part(self, functionals: Floats) -> Floats:
        """Each less what the equalities tell of it. Unlike a difference of variances, this keeps its digits."""
        equality_root, tests = self._equality_parts
        return functionals - functionals @ equality_root @ tests

    @cached_property
    def _equality_parts(self) -> tuple[Floats, Floats]:
        """The coefficients' covariances with ``tests``: uncorrelated blends of the equalities, of variance 1."""
        if not len(self.equalities):
            return self.equalities.T, self.equalities
        white = self._whitened(self.equalities)
        norms = np.linalg.norm(white, axis=1, keepdims=True) + TINY
        blends, sizes, directions = np.linalg.svd(white / norms, full_matrices=False)
        kept = sizes > 1e-7
        return self._coloured(directions[kept].T), (blends[:, kept] / sizes[kept]).T @ (self.equalities / norms)


def no_patches(size: int) -> Rows:
    return Rows(np.zeros(size, np.intp), np.zeros((size, 1)), 1)


def compressed(root: Floats) -> Floats:
    """A root of nearly the same matrix, with fewer columns."""
    if not root.shape[1]:
        return root
    relative = root / (np.linalg.norm(root, axis=1, keepdims=True) + TINY)
    directions = np.linalg.eigh(relative.T @ relative)[1]
    return root @ directions[:, np.max((relative @ directions) ** 2, axis=0) > _NEGLIGIBLE]


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a result keeps of its posterior. Files of format 1 lack the last three."""

    covariance: Floats  # the band
    edf: float
    noise: ResidualNoise = field(default_factory=ResidualNoise)  # what a curve's residuals showed
    full_covariance: Covariance | None = None
    region: Region | None = None  # in which draws must lie
    of_slopes: Floats | None = None  # a band for the derivatives, if they have their own


@dataclass(frozen=True, eq=False)
class Posterior:
    """The Bayesian reading of a penalised fit (Wahba), at unit noise variance and ignoring the inequalities."""

    factor: Factor  # of the Hessian, which is twice the precision
    information: Floats
    equality_root: Floats  # the equalities take ``pinned @ pinned.T`` off the covariance
    pilot_roots: Callable[[], tuple[Floats, Floats]] | None = None  # of a pilot's covariance within and between fits,
    patch_root: Rows | None = None  # a root of that of its patches, and
    pilot_edf: float = 0.0  # the degrees of freedom of both

    @classmethod
    def of(cls, objective: Quadratic, equalities: Floats) -> Posterior:
        equality_root = np.sqrt(2) * Bordered(objective.factor, equalities).equality_root()
        return cls(objective.factor, objective.loss.gram, equality_root)

    def uncertainty(self, region: Region, scales: Floats | None = None, more: Floats | None = None) -> Uncertainty:
        """``scales`` multiply the fit's own errors by coefficient, and the columns of ``more`` are further errors."""
        size = region.space.size
        scales = np.ones(size) if scales is None else scales
        pilot_root = compressed(self._kept[0] if more is None else np.hstack([self._kept[0], more]))
        full_covariance = Covariance(
            self.factor, scales, pilot_root, self.patch_root or no_patches(size), region.equalities
        )
        return Uncertainty(full_covariance.band(self._inverse_band), self.edf, ResidualNoise(), full_covariance, region)

    def edf_within(self, cuts: Cuts, coef: Floats, equalities: Floats) -> float:
        """What is left of `edf` where these cuts bind: each is a spring as stiff as its multiplier over its slack."""
        if not cuts.multipliers.any():
            return self.edf
        stiffness = np.maximum(cuts.multipliers, 0) / (np.maximum(cuts.slack(coef), 0) + _TOUCHING)
        factor = self.factor.with_rows(cuts.rows.scale_rows(np.sqrt(stiffness)))
        equality_root = np.sqrt(2) * Bordered(factor, equalities).equality_root()
        return min(replace(self, factor=factor, equality_root=equality_root).edf, self.edf)

    @cached_property
    def covariance(self) -> Floats:
        """The band of the fit's own part."""
        return 2 * self._inverse_band - band_of_outer(self.equality_root, self.factor.band.shape[1])

    @cached_property
    def edf(self) -> float:
        return max(trace_of_product(self.covariance, self.information) + self._kept[1] * self.pilot_edf, 0.0)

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
        held = kept[:, own] + self.equality_root @ (self.equality_root.T @ informed[:, own])
        share = np.sum(informed[:, own] * held) / (np.sum(informed[:, own] * within) + TINY)
        return kept, float(np.clip(share, 0, 1))
