"""The covariance of a spline's coefficients, kept as roots so that it is never formed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._splines.arrays import TINY, Floats
from .._splines.banded import Factor, band_of_outer, scale_band
from .._splines.rows import Rows

_NEGLIGIBLE = 1e-4  # of a coefficient's variance: a direction that holds less of every one is not kept


@dataclass(frozen=True, eq=False)
class Covariance:
    """The sum of three independent parts, given that the ``equalities`` hold exactly."""

    factor: Factor  # of the fit's own Hessian, which is twice its precision
    scales: Floats  # of that part, by coefficient
    inherited: Floats  # a root of what comes from the pilots, with a few dense columns
    patched: Rows  # a root of what comes from patches
    equalities: Floats

    def scaled(self, factors: Floats) -> Covariance:
        inherited, patched = self.inherited * factors[:, None], self.patched.scale_rows(factors)
        return replace(self, scales=self.scales * factors, inherited=inherited, patched=patched)

    def band(self, inverse_band: Floats) -> Floats:
        """From the band of the inverse Hessian."""
        width = inverse_band.shape[1]
        band = scale_band(inverse_band, np.sqrt(2) * self.scales) + band_of_outer(self.inherited, width)
        root = self.patched.matrix
        for offset in range(width if self.patched.values.any() else 0):
            band[: len(band) - offset, offset] += (root[offset:] * root[: len(band) - offset]).sum(axis=1)
        return band - band_of_outer(self._pinned[0], width)

    def matrix(self) -> Floats:
        root = self._whitened(self._free_part(np.eye(len(self.scales))))
        return root @ root.T

    def errors(self, functionals: Floats) -> Floats:
        """The standard error of each row's product with the coefficients."""
        return np.linalg.norm(self._whitened(self._free_part(functionals)), axis=1)

    def sample(self, rng: np.random.Generator | np.random.RandomState) -> Floats:
        pinned, tests = self._pinned
        change = self._coloured(rng.standard_normal((self._rank, 1)))[:, 0]
        return change - pinned @ (tests @ change)

    @property
    def _rank(self) -> int:
        return len(self.scales) + self.inherited.shape[1] + self.patched.size

    def _whitened(self, functionals: Floats) -> Floats:
        """The rows times the root of the sum."""
        own = np.sqrt(2) * self.factor.solve_lower((functionals * self.scales).T).T
        return np.hstack([own, functionals @ self.inherited, (self.patched.transposed @ functionals.T).T])

    def _coloured(self, white: Floats) -> Floats:
        """The root of the sum times the columns."""
        own, inherited, patched = np.split(white, [len(self.scales), len(white) - self.patched.size])
        own = np.sqrt(2) * self.scales[:, None] * self.factor.solve_lower(own, transposed=True)
        return own + self.inherited @ inherited + self.patched.matrix @ patched

    def _free_part(self, functionals: Floats) -> Floats:
        """Each less what the equalities tell of it. Unlike a difference of variances, this keeps its digits."""
        pinned, tests = self._pinned
        return functionals - functionals @ pinned @ tests

    @cached_property
    def _pinned(self) -> tuple[Floats, Floats]:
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
