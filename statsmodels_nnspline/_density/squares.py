"""The paper's problem for a histogram, which ``loss="squares"`` chooses. It minimises

    sum over the bins of (height - average of s over the bin)^2 + lam * integral of s''^2,

where the spline s is nonnegative, has unit mass, and meets any known mean or shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from .._estimation.check import Check
from .._estimation.covariance import Uncertainty
from .._estimation.estimate import Estimate
from .._estimation.least_squares import fit_squares
from .._estimation.pipeline import Problem
from .._optimization.objective import Squares
from .._splines.arrays import TINY
from .._splines.space import locate
from .constraints import density_region, without_mean
from .histogram import Histogram
from .inference.crowding import tilts_within_bins
from .pilot import cell_edges, pooled

_BIAS_SHARE = 0.25  # A least-squares fit allows for a squared bias of this share of its variance.
_MOST_GROUPS = 1000  # The covariance of a least-squares fit pools the bins into at most this many groups.


@dataclass(frozen=True, eq=False)
class DensitySquaresProblem(Problem[None]):
    """The paper's least squares between each bin's height and the spline's average over it. There is no pilot."""

    histogram: Histogram
    is_size_known: bool  # Shares without a sample size can be fitted, but not checked.

    def pilot(self) -> None:
        return None

    def solve(self, pilot: None) -> Estimate:
        histogram = self.histogram
        request = self.request
        counts = np.maximum(histogram.counts, 0)
        edges = histogram.edges
        breaks = (
            cell_edges(pooled(counts, edges, histogram.dispersions)[1]) if request.breaks is None else request.breaks
        )
        space = request.space_on(breaks)
        heights = histogram.counts / histogram.counts.sum() / np.diff(edges)
        loss = Squares(space.integrals(edges).scale_rows(1 / np.diff(edges)), heights)
        if len(counts) == 1:  # One bin says nothing of the slope, so take the density to be flat.
            loss = Squares(space.integrals(np.array([0, 0.5, 1])).scale_rows(2), np.ones(2))
        level = None
        if "unimodal" in histogram.shapes:  # The level serves only to locate the mode.
            level = np.interp(space.greville, (edges[1:] + edges[:-1]) / 2, np.maximum(heights, 0)) + 0.1
        region = density_region(space, histogram.shapes, histogram.mean, level)
        estimate = fit_squares(loss, len(loss.rows) - 1, region, request)
        return (
            replace(estimate, compute_uncertainty=partial(self._multinomial_uncertainty, estimate))
            if self.is_size_known
            else estimate
        )

    def _multinomial_uncertainty(self, estimate: Estimate) -> Uncertainty:
        """Return the sandwich covariance, with allowances for bias and for crowded bins.

        Apart from its inequalities, the fit is linear in the bins' shares p. With J the Jacobian of the coefficients
        and n the sample size, their covariance is ``J (I - p 1') diag(dispersions * p) (I - 1 p') J' / n``.
        """
        space = estimate.space
        posterior = estimate.posterior
        region = estimate.solution.region
        edges = self.histogram.edges
        counts = np.abs(self.histogram.counts)
        size = self.histogram.counts.sum()
        shares = counts / counts.sum()
        widths = np.diff(edges)

        # Column g of the Jacobian is the change in the coefficients for a unit change in the share of group g of the
        # bins. It solves the normal equations under the equality constraints.
        group = np.arange(len(counts)) * min(len(counts), _MOST_GROUPS) // len(counts)
        group_shares = np.bincount(group, shares)
        within = sparse.csr_array((shares / (group_shares[group] + TINY) / widths**2, (np.arange(len(counts)), group)))
        right_sides = (space.integrals(edges).transposed @ within).toarray()
        jacobian = 2 * posterior.factor.solve(right_sides) - posterior.equality_root @ (
            posterior.equality_root.T @ right_sides
        )
        group_variances = np.bincount(group, shares * self.histogram.dispersions) / size
        root = (jacobian - jacobian @ group_shares[:, None]) * np.sqrt(group_variances)

        # The Bayesian covariance of the penalised fit allows for bias and for the unknown shape inside a bin. It is
        # scaled by the local variance of a bin's height, dispersion * density / (n * width).
        dispersions = self.histogram.dispersions_at(space.greville)
        heights = np.maximum(estimate.solution.coef, 0) + dispersions / size
        # A fit that nearly interpolates has treated the heights as exact, and its prior is only as wide as its
        # residuals. So the factor 1 / (n * width) is capped at the residual variance.
        residual_variance = estimate.loss / max(len(counts) - 1 - posterior.edf, 1)
        variances = np.minimum(1 / (size * widths[locate(edges, space.greville)[0]]), residual_variance)
        scales = np.sqrt(_BIAS_SHARE * heights * variances * dispersions)
        crowded = tilts_within_bins(self.histogram.crowded, space.greville, space.masses * heights) * heights[:, None]
        region = without_mean(region) if self.histogram.is_mean_estimated else region
        return posterior.uncertainty(region, scales, np.hstack([root, crowded]))

    def check(self, estimate: Estimate) -> Check | None:
        return self.histogram.cells().check(estimate.space, estimate.solution.coef) if self.is_size_known else None
