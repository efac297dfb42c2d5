"""The certificate of an answer: its KKT residuals, a lower bound on the optimum, and whether it converged.

For cuts ``G c >= h`` with multipliers ``z >= 0``, and equalities ``E c = e`` with multipliers ``nu``, the Lagrangian is

    L(c) = cost(c) - z' (G c - h) - nu' (E c - e).

By weak duality its minimum over ``c`` is a lower bound on the optimum, whatever the multipliers are. The *gap* is the
cost of the answer minus that bound.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._splines.arrays import EPS, TINY, Floats
from .._splines.banded import Factor, add_bands, band_to_sparse
from .cuts import Cuts
from .objective import Bordered, Quadratic
from .region import Region

TIGHT_GAP = 1e-9  # The methods aim for a gap of this share of the cost.
ACCEPTED_GAP = 1e-4  # An answer whose gap exceeds this share of the cost has not converged.

# `Certificate.resolution` is a typical rounding error, and the worst is taken to be this many times larger.
_WORST_ROUNDING_FACTOR = 30
# A gap of this many times `Quadratic.negligible` is always accepted. A spline that passes through the data has a cost
# near 0, and no share of that cost can be resolved.
_NEGLIGIBLE_GAP_FACTOR = 1e6
# A solve fails if the resolution exceeds this share of the cost, since the allowance for rounding would then be about
# as large as the accepted gap.
_MOST_ROUNDING = 0.03 * ACCEPTED_GAP
# An exact fit has almost no cost, so that limit is raised by this share of the fitted values' sum of squares.
_MOST_ROUNDING_EXACT_FIT = 1e-12


class KKT(NamedTuple):
    """Residuals of the Karush-Kuhn-Tucker conditions. All are free of units, and zero at the optimum.

    Attributes
    ----------
    stationarity : float
        The Lagrangian's gradient in the inverse-Hessian norm, relative to the square root of the cost.
    primal : float
        The worst violation of an inequality at any x, relative to the curve's level.
    equality : float
        The worst residual of an equality (unit mass, known mean), relative to the size of its terms.
    dual : float
        The most negative multiplier, relative to the largest.
    complementarity : float
        The sum of ``|multiplier * slack|``, relative to the cost.
    """

    stationarity: float
    primal: float
    equality: float
    dual: float
    complementarity: float


@dataclass(frozen=True)
class Certificate:
    """The cost of a point, a lower bound on the optimum, and the quantities behind that bound."""

    cost: float
    lower_bound: float
    kkt: KKT
    gradient: Floats  # The gradient of the cost at the point.
    step: Floats  # The Newton step from the point to the minimum of the Lagrangian.
    decrement: float  # That step lowers the Lagrangian by this much.
    resolution: float  # A difference in cost below this may be rounding error.

    @property
    def gap(self) -> float:
        return self.cost - self.lower_bound


def certify(
    objective: Quadratic, region: Region, system: Bordered, cuts: Cuts, coef: Floats, worst: float
) -> Certificate:
    """Certify any coefficients and multipliers, however inaccurately they were found.

    ``worst`` is the worst violation of ``coef``. The Lagrangian is quadratic, so one Newton step reaches its exact
    minimum, which is the lower bound. Negative multipliers are replaced by 0, as weak duality requires.
    """
    cost = objective.value(coef)
    z = cuts.multipliers
    slack = cuts.slack(coef)
    shortfall = region.shortfall(coef)
    nonnegative_z = np.maximum(z, 0)
    gradient = objective.gradient(coef)
    residual = gradient - cuts.rows.combine(nonnegative_z)
    step, nu = system.step(-residual, shortfall)
    decrement = max(float(step @ (nu @ region.equalities - residual)) / 2, 0)
    resolution = objective.resolution(coef) + 8 * EPS * float(nonnegative_z @ (np.abs(slack) + 1))
    scale = abs(cost) + 1e9 * resolution + TINY
    terms = np.abs(region.equalities) @ np.abs(coef) + np.abs(region.targets) + TINY
    kkt = KKT(
        stationarity=float(np.sqrt(decrement / scale)),
        primal=worst,
        equality=float((np.abs(shortfall) / terms).max(initial=0)),
        dual=float((nonnegative_z - z).max(initial=0) / (np.abs(z).max(initial=0) + TINY)),
        complementarity=float(np.abs(z) @ np.abs(slack) / scale),
    )
    # Far from the optimum the terms of the bound are huge and cancel, so the bound is lowered by their possible error.
    allowance = 16 * EPS * (abs(cost) + nonnegative_z @ np.abs(slack)) + resolution + 1e-4 * decrement
    bound = float(cost - nonnegative_z @ slack + nu @ shortfall - decrement - allowance)
    return Certificate(cost, bound, kkt, gradient, step, decrement, resolution)


def strong_convexity(factor: Factor, metric: Floats) -> float:
    """Return the smallest ``gamma`` with ``H v = gamma M v``, from the factor of ``H`` and the band of ``M``.

    Subspace iteration gives an upper bound. Bisection on whether ``H - gamma M`` has a Cholesky factor then gives a
    value just below the eigenvalue. If the smoothing is too heavy for Cholesky factorisation, the eigenvalues of the
    few smooth eigenvectors lie so far below the rest that the upper bound is exact. It is then returned, less 0.1%.
    """
    matrix = band_to_sparse(metric)
    vectors = np.cos(np.pi * np.outer(np.linspace(0, 1, len(metric)), np.arange(4)))
    for _ in range(20):
        vectors = np.linalg.qr(factor.solve(matrix @ vectors))[0]
    metric_vectors = matrix @ vectors
    upper_bound = float(
        1 / linalg.eigvalsh(metric_vectors.T @ factor.solve(metric_vectors), vectors.T @ metric_vectors)[-1]
    )
    hessian = factor.as_rows().gram()
    if factor.rounding_errors(hessian[:, 0]) > 1e-3:
        return upper_bound * (1 - 1e-3)
    low, high = EPS * upper_bound, upper_bound
    while high > low * (1 + 1e-8):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if Factor.cholesky(add_bands(hessian, -middle * metric)) else (low, middle)
    return float(low)


def gap_is_within(certificate: Certificate, share: float) -> bool:
    """Return whether the gap is at most this share of the cost, allowing for rounding."""
    return abs(certificate.gap) <= share * abs(certificate.cost) + _WORST_ROUNDING_FACTOR * certificate.resolution


def verdict(
    objective: Quadratic, coef: Floats, certificate: Certificate, stopped: str, open_gap: str, excused: float = 0.0
) -> tuple[Certificate, str]:
    """Return the certificate to report, and the reason why the solve failed, which is empty if it converged.

    ``stopped`` is the reason why the method stopped early, if it did. ``open_gap`` is the reason to give if the gap is
    too wide. ``excused`` is the part of the gap that the caller accepted by choosing a loose tolerance.
    """
    rounding = _WORST_ROUNDING_FACTOR * certificate.resolution + _NEGLIGIBLE_GAP_FACTOR * objective.negligible
    if certificate.gap < -(rounding + TIGHT_GAP * abs(certificate.cost)):
        # A feasible point costs less than the bound, so the bound is invalid. Fall back on the trivial bound, that no
        # cost is negative.
        trivial = replace(certificate, lower_bound=min(certificate.cost, 0.0))
        return trivial, stopped or "its lower bound exceeded its cost, so the proof was lost to rounding"

    fitted = objective.loss.rows @ coef
    most_rounding = (
        _MOST_ROUNDING * abs(certificate.cost) + _MOST_ROUNDING_EXACT_FIT * (fitted @ fitted) + 2 * objective.negligible
    )
    failure = stopped
    if not certificate.gap <= ACCEPTED_GAP * abs(certificate.cost) + rounding + excused:
        failure = failure or open_gap
    if certificate.resolution > most_rounding:
        failure = failure or "some knots are so close that rounding swamps the penalty"
    # A gap that is smaller than the resolution is reported as the resolution, since nothing finer is proved.
    proved = max(abs(certificate.gap), certificate.resolution)
    return replace(certificate, lower_bound=certificate.cost - proved), failure
