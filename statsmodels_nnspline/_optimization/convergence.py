"""The one place that decides whether a solve converged, and how much rounding is forgiven."""

from __future__ import annotations

from dataclasses import replace

from .._splines.arrays import Floats
from .certificate import Certificate
from .objective import Quadratic

TIGHT_GAP = 1e-9  # the share of the cost that the methods aim for
ACCEPTED_GAP = 1e-4  # beyond this share, an answer does not count as converged

_RESOLUTIONS = 30  # `Certificate.resolution` is a typical rounding error; the worst is this many times larger
_NEGLIGIBLES = 1e6  # data that the spline passes through leave a cost near 0, of which no share can be resolved
_SWAMPED = 0.03 * ACCEPTED_GAP  # from this share of the cost on, the rounding allowance would exceed the accepted gap
_SWAMPED_FIT = 1e-12  # the same for an exact fit, as a share of the fitted values' sum of squares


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
