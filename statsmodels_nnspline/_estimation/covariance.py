"""The covariance of the spline's coefficients, and the effective degrees of freedom.

In Wahba's Bayesian view the penalty is a Gaussian prior. At unit noise variance, the posterior covariance is then
``2 H^-1``, where H is the Hessian of ``loss + lam * penalty``. The variances of the pilot and of its patches are added,
and the sum is conditioned on the equality constraints.

The full matrix is dense, so it is formed only on request. What is stored is its *band*, the diagonals nearest the main
one, which suffice for pointwise standard errors; and *roots*, matrices R such that R R' is a covariance.
"""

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

# A column is dropped from a root if it holds no more than this share of any coefficient's variance.
_NEGLIGIBLE_SHARE = 1e-4

# A cut with a positive multiplier counts as fully binding within about this slack, in units of the local level.
_BINDING_SLACK = 1e-7


@dataclass(frozen=True, eq=False)
class Covariance:
    """The full covariance of the coefficients, as a sum of three independent parts conditioned on the ``equalities``.

    Before the conditioning it is ``2 D H^-1 D + P P' + Q Q'``, where D is ``diag(scales)``, P is ``pilot_root`` and Q
    is ``patch_root``. With ``H = L L'``, this sum has the root ``R = [sqrt(2) D L'^-1, P, Q]``.
    """

    factor: Factor  # L is the Cholesky factor of the fit's Hessian, which is twice its precision matrix.
    scales: Floats  # These multiply the fit's own errors, with one factor for each coefficient.
    pilot_root: Floats  # The root of the pilot's covariance has a few dense columns.
    patch_root: Rows  # The root of the patches' covariance is sparse, with one row for each coefficient.
    equalities: Floats

    def scaled(self, factors: Floats) -> Covariance:
        """Return a copy in which the error of each coefficient is multiplied by its factor, before the conditioning."""
        return replace(
            self,
            scales=self.scales * factors,
            pilot_root=self.pilot_root * factors[:, None],
            patch_root=self.patch_root.scale_rows(factors),
        )

    def band(self, inverse_band: Floats) -> Floats:
        """Return the band of the covariance, given the band of the inverse Hessian."""
        width = inverse_band.shape[1]
        band = scale_band(inverse_band, np.sqrt(2) * self.scales) + band_of_outer(self.pilot_root, width)
        for offset in range(width if self.patch_root.values.any() else 0):
            root = self.patch_root.matrix
            band[: len(band) - offset, offset] += (root[offset:] * root[: len(band) - offset]).sum(axis=1)
        return band - band_of_outer(self._equality_parts[0], width)

    def matrix(self) -> Floats:
        """Return the covariance as a dense matrix."""
        root = self._times_root(self._free_part(np.eye(len(self.scales))))
        return root @ root.T

    def errors(self, functionals: Floats) -> Floats:
        """Return the standard error of ``a @ coef`` for each row a of ``functionals``."""
        return np.linalg.norm(self._times_root(self._free_part(functionals)), axis=1)

    def sample(self, rng: np.random.Generator | np.random.RandomState) -> Floats:
        """Draw a normal vector with mean 0 and this covariance. Adding it to the fit preserves the equalities."""
        equality_root, standardised = self._equality_parts
        change = self._root_times(rng.standard_normal((self._root_width, 1)))[:, 0]
        return change - equality_root @ (standardised @ change)

    @property
    def _root_width(self) -> int:
        """The number of columns of the root R."""
        return len(self.scales) + self.pilot_root.shape[1] + self.patch_root.size

    def _times_root(self, functionals: Floats) -> Floats:
        """Return ``functionals @ R``."""
        own = np.sqrt(2) * self.factor.solve_lower((functionals * self.scales).T).T
        of_patches = (self.patch_root.transposed @ functionals.T).T
        return np.hstack([own, functionals @ self.pilot_root, of_patches])

    def _root_times(self, columns: Floats) -> Floats:
        """Return ``R @ columns``."""
        own, for_pilot, for_patches = np.split(columns, [len(self.scales), len(columns) - self.patch_root.size])
        own = np.sqrt(2) * self.scales[:, None] * self.factor.solve_lower(own, transposed=True)
        return own + self.pilot_root @ for_pilot + self.patch_root.matrix @ for_patches

    def _free_part(self, functionals: Floats) -> Floats:
        """Remove from each functional the part that the equality constraints fix.

        Subtracting the two variances instead would lose precision.
        """
        equality_root, standardised = self._equality_parts
        return functionals - functionals @ equality_root @ standardised

    @cached_property
    def _equality_parts(self) -> tuple[Floats, Floats]:
        """The matrices G and T that condition on the equalities, by taking ``G G'`` off the covariance.

        The rows of T are linear combinations of the equalities, such that the entries of ``T c`` are uncorrelated and
        have variance 1. Redundant combinations are dropped. G is the covariance of c with ``T c``.
        """
        if not len(self.equalities):
            return self.equalities.T, self.equalities
        root = self._times_root(self.equalities)
        norms = np.linalg.norm(root, axis=1, keepdims=True) + TINY
        left, singular_values, right = np.linalg.svd(root / norms, full_matrices=False)
        kept = singular_values > 1e-7
        return self._root_times(right[kept].T), (left[:, kept] / singular_values[kept]).T @ (self.equalities / norms)


def no_patches(size: int) -> Rows:
    """Return the ``patch_root`` of a fit without patches: one column of zeros, for ``size`` coefficients."""
    return Rows(np.zeros(size, np.intp), np.zeros((size, 1)), 1)


def compressed(root: Floats) -> Floats:
    """Return a root of nearly the same covariance, with fewer columns.

    The columns are rotated to the principal components of the correlation matrix, and the negligible ones are dropped.
    """
    if not root.shape[1]:
        return root
    sizes = np.linalg.norm(root, axis=1, keepdims=True) + TINY
    relative = root / sizes
    if root.shape[1] <= root.shape[0]:
        components = relative @ np.linalg.eigh(relative.T @ relative)[1]
    else:  # The correlation matrix is the smaller product, and gives the same components.
        variances, directions = np.linalg.eigh(relative @ relative.T)
        components = directions * np.sqrt(np.maximum(variances, 0))
    # A saved root comes back in C order. In that order here too, it gives the very same draws.
    return np.ascontiguousarray(sizes * components[:, np.max(components**2, axis=0) > _NEGLIGIBLE_SHARE])


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a result keeps for its standard errors and draws. Saved files of format 1 lack the last three fields."""

    covariance: Floats  # Only the band of the coefficients' covariance is stored here.
    edf: float
    noise: ResidualNoise = field(default_factory=ResidualNoise)
    full_covariance: Covariance | None = None
    region: Region | None = None  # Draws must lie in this feasible region.
    of_slopes: Floats | None = None  # If this band is given, derivatives use it in place of ``covariance``.


@dataclass(frozen=True, eq=False)
class Posterior:
    """Wahba's Gaussian posterior for a penalised fit, at unit noise variance and ignoring the inequalities."""

    factor: Factor  # The Hessian H, which is twice the precision matrix, is kept as its Cholesky factor.
    information: Floats  # The Fisher information X' W X is kept as a band.
    equality_root: Floats  # The equality constraints take ``equality_root @ equality_root.T`` off the covariance.
    # This function returns two roots of the pilot's covariance: within the candidates, and between them.
    pilot_roots: Callable[[], tuple[Floats, Floats]] | None = None
    patch_root: Rows | None = None  # The covariance of the pilot's patches has this root.
    pilot_edf: float = 0.0  # The pilot and its patches together have these degrees of freedom.

    @classmethod
    def of(cls, objective: Quadratic, equalities: Floats) -> Posterior:
        equality_root = np.sqrt(2) * Bordered(objective.factor, equalities).equality_root()
        return cls(objective.factor, objective.loss.gram, equality_root)

    def uncertainty(self, region: Region, scales: Floats | None = None, more: Floats | None = None) -> Uncertainty:
        """Assemble the covariance that a result keeps, conditioned on the equalities of the ``region``.

        ``scales`` multiply the errors of the fit itself, with one factor for each coefficient. ``more`` is a root of
        any further covariance, which is added to the pilot's.
        """
        size = region.space.size
        scales = np.ones(size) if scales is None else scales
        pilot_root = compressed(self._from_pilot[0] if more is None else np.hstack([self._from_pilot[0], more]))
        full_covariance = Covariance(
            self.factor, scales, pilot_root, self.patch_root or no_patches(size), region.equalities
        )
        return Uncertainty(full_covariance.band(self.inverse_band), self.edf, ResidualNoise(), full_covariance, region)

    def edf_given_cuts(self, cuts: Cuts, coef: Floats, equalities: Floats) -> float:
        """Return the effective degrees of freedom that are left when the cuts that bind at ``coef`` are allowed for.

        As in an interior-point method, a cut with row a adds ``(multiplier / slack) a a'`` to the Hessian. A cut that
        binds then acts almost as an equality constraint.
        """
        if not cuts.multipliers.any():
            return self.edf
        cut_weights = np.maximum(cuts.multipliers, 0) / (np.maximum(cuts.slack(coef), 0) + _BINDING_SLACK)
        factor = self.factor.with_rows(cuts.rows.scale_rows(np.sqrt(cut_weights)))
        equality_root = np.sqrt(2) * Bordered(factor, equalities).equality_root()
        return min(replace(self, factor=factor, equality_root=equality_root).edf, self.edf)

    @cached_property
    def covariance(self) -> Floats:
        """The band of the posterior covariance given the equalities, without the variance of the pilot or patches."""
        return 2 * self.inverse_band - band_of_outer(self.equality_root, self.factor.band.shape[1])

    @cached_property
    def edf(self) -> float:
        """The trace of the hat matrix, plus the share of the pilot's degrees of freedom that the fit retains."""
        return max(trace_of_product(self.covariance, self.information) + self._from_pilot[1] * self.pilot_edf, 0.0)

    @cached_property
    def inverse_band(self) -> Floats:
        """The band of the inverse Hessian."""
        return self.factor.inverse_band()

    @cached_property
    def _from_pilot(self) -> tuple[Floats, float]:
        """A root of the pilot's covariance as it reaches the fit, and the share of the pilot's edf that does so.

        The penalty is centred on the pilot, and the data correct a part of the pilot's error. With F the information,
        an error e in the pilot moves the fit by ``(I - 2 H^-1 F) e``. The share is the part of the errors within
        candidates that remains, in the inner product that F defines and under the equality constraints.
        """
        if not self.pilot_roots:
            return np.zeros((len(self.information), 0)), 1.0
        within, between = self.pilot_roots()
        root = np.hstack([within, between])
        within_columns = slice(within.shape[1])
        weighted = band_to_sparse(self.information) @ root
        retained = root - 2 * self.factor.solve(weighted)
        weighted_within = weighted[:, within_columns]
        constrained = retained[:, within_columns] + self.equality_root @ (self.equality_root.T @ weighted_within)
        share = np.sum(weighted_within * constrained) / (np.sum(weighted_within * within) + TINY)
        return retained, float(np.clip(share, 0, 1))
