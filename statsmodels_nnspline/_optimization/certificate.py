"""What proves an answer: KKT residuals, a lower bound on the optimum, and the verdict on convergence."""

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

TIGHT_GAP = 1e-9  # the share of the cost that the methods aim for
ACCEPTED_GAP = 1e-4  # beyond this share, an answer does not count as converged

_RESOLUTIONS = 30  # `Certificate.resolution` is a typical rounding error; the worst is this many times larger
_NEGLIGIBLES = 1e6  # data that the spline passes through leave a cost near 0, of which no share can be resolved
_SWAMPED = 0.03 * ACCEPTED_GAP  # from this share of the cost on, the rounding allowance would exceed the accepted gap
_SWAMPED_FIT = 1e-12  # the same for an exact fit, as a share of the fitted values' sum of squares


class KKT(NamedTuple):
    """Residuals of the Karush-Kuhn-Tucker conditions. All are free of units, and zero at the optimum.

    Attributes
    ----------
    stationarity : float
        The Lagrangian's gradient in the inverse-Hessian norm, over the root of the cost.
    primal : float
        The worst violation of an inequality at any x, over the curve's level.
    equality : float
        The worst residual of an equality (unit mass, known mean), over the size of its terms.
    dual : float
        The most negative multiplier, over the largest.
    complementarity : float
        The sum of ``|multiplier * slack|``, over the cost.
    """

    stationarity: float
    primal: float
    equality: float
    dual: float
    complementarity: float


@dataclass(frozen=True)
class Certificate:
    cost: float
    lower_bound: float
    kkt: KKT
    gradient: Floats
    step: Floats  # to the minimum of the Lagrangian
    decrement: float  # what that step gains
    resolution: float  # differences in cost below this are rounding

    @property
    def gap(self) -> float:
        return self.cost - self.lower_bound


def certify(
    objective: Quadratic, region: Region, system: Bordered, cuts: Cuts, coef: Floats, worst: float
) -> Certificate:
    """Judge any point and multipliers, however loosely they were found; ``worst`` is the point's violation.

    The bound is the exact minimum of the Lagrangian, one Newton step away, so weak duality makes it hold.
    """
    cost, z, slack = objective.value(coef), cuts.multipliers, cuts.slack(coef)
    shortfall = region.shortfall(coef)
    usable = np.maximum(z, 0)
    gradient = objective.gradient(coef)
    residual = gradient - cuts.rows.combine(usable)
    step, nu = system.step(-residual, shortfall)
    decrement = max(float(step @ (nu @ region.equalities - residual)) / 2, 0)
    resolution = objective.resolution(coef) + 8 * EPS * float(usable @ (np.abs(slack) + 1))
    scale = abs(cost) + 1e9 * resolution + TINY
    terms = np.abs(region.equalities) @ np.abs(coef) + np.abs(region.targets) + TINY
    kkt = KKT(
        stationarity=float(np.sqrt(decrement / scale)),
        primal=worst,
        equality=float((np.abs(shortfall) / terms).max(initial=0)),
        dual=float((usable - z).max(initial=0) / (np.abs(z).max(initial=0) + TINY)),
        complementarity=float(np.abs(z) @ np.abs(slack) / scale),
    )
    # In a wild round the terms are huge and cancel, so the bound gives up what they could be wrong by.
    doubt = 16 * EPS * (abs(cost) + usable @ np.abs(slack)) + resolution + 1e-4 * decrement
    bound = float(cost - usable @ slack + nu @ shortfall - decrement - doubt)
    return Certificate(cost, bound, kkt, gradient, step, decrement, resolution)


def strong_convexity(factor: Factor, metric: Floats) -> float:
    """The smallest ``gamma`` with ``H v = gamma M v``, from the factor of ``H`` and the band of ``M``.

    Subspace iteration gives a ceiling, and bisection on whether ``H - gamma M`` has a Cholesky factor closes in from
    below. Where smoothing is too heavy for Cholesky, the few smooth modes stand so far apart that the ceiling is exact.
    """
    matrix = band_to_sparse(metric)
    vectors = np.cos(np.pi * np.outer(np.linspace(0, 1, len(metric)), np.arange(4)))
    for _ in range(20):
        vectors = np.linalg.qr(factor.solve(matrix @ vectors))[0]
    pushed = matrix @ vectors
    ceiling = float(1 / linalg.eigvalsh(pushed.T @ factor.solve(pushed), vectors.T @ pushed)[-1])
    hessian = factor.as_rows().gram()
    if factor.rounding_error(hessian[:, 0]) > 1e-3:
        return ceiling * (1 - 1e-3)
    low, high = EPS * ceiling, ceiling
    while high > low * (1 + 1e-8):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if Factor.cholesky(add_bands(hessian, -middle * metric)) else (low, middle)
    return float(low)


def gap_is_within(certificate: Certificate, share: float) -> bool:
    return abs(certificate.gap) <= share * abs(certificate.cost) + _RESOLUTIONS * certificate.resolution


def verdict(
    objective: Quadratic, coef: Floats, certificate: Certificate, stopped: str, open_gap: str, excused: float = 0.0
) -> tuple[Certificate, str]:
    """The certificate to report, and why the solve failed: empty if it converged.

    ``stopped`` says why the method broke off, if it did, and ``open_gap`` what to say of too wide a gap. ``excused``
    is a part of the gap that the caller chose, with a generous tolerance.
    """
    rounding = _RESOLUTIONS * certificate.resolution + _NEGLIGIBLES * objective.negligible
    if certificate.gap < -(rounding + TIGHT_GAP * abs(certificate.cost)):
        # A feasible point costs less than the bound, so that is void. What remains is that no cost is negative.
        void = replace(certificate, lower_bound=min(certificate.cost, 0.0))
        return void, stopped or "its lower bound exceeded its cost, so the proof was lost to rounding"

    fitted = objective.loss.rows @ coef
    harmless = _SWAMPED * abs(certificate.cost) + _SWAMPED_FIT * (fitted @ fitted) + 2 * objective.negligible
    failure = stopped
    if not certificate.gap <= ACCEPTED_GAP * abs(certificate.cost) + rounding + excused:
        failure = failure or open_gap
    if certificate.resolution > harmless:
        failure = failure or "some knots are so close that rounding swamps the penalty"
    # A gap within rounding of zero is reported as that rounding: nothing finer is proved.
    proved = max(abs(certificate.gap), certificate.resolution)
    return replace(certificate, lower_bound=certificate.cost - proved), failure
