"""The weights and the penalty of a least-squares fit, where REML may vary them along x."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._estimation.estimate import Request
from .._estimation.least_squares import Draft, draft_points
from .._estimation.patches import Correction
from .._estimation.points import Points, weighted_squares
from .._splines.space import SplineSpace
from .noise import Noise, changing_noise
from .outliers import SUSPECT, find_outliers, tamed
from .stiffness import MOST_KNOT_ROUNDS, Stiffness, StiffnessSearch, finer_where_spent

_FEWEST_POINTS = 7  # for a stiffness: with fewer, a rough end cannot be told from noise
_NOISELESS = 1e-7  # the noise over the range of y, below which interpolation is right
_REWEIGHTINGS = 2  # the level comes from a fit, which the weights improve


@dataclass(frozen=True, eq=False)
class Proposal:
    draft: Draft  # with the weights and the stiffness applied
    noise: Noise | None = None
    stiffness: Stiffness | None = None
    score: float = 0.0


def propose(points: Points, request: Request, correction: Correction, is_periodic: bool) -> Proposal:
    plain = draft_points(points, request, correction, is_periodic)
    if not request.is_by_reml:
        return Proposal(plain)
    proposal = _best_reading(plain, points, request, correction, is_periodic)
    for _ in range(MOST_KNOT_ROUNDS if request.is_automatic else 0):
        breaks = finer_where_spent(proposal.draft.space.breaks, points.x, proposal.stiffness)
        if breaks is None:
            break
        plain = Draft.on(SplineSpace(breaks, request.degree), points, request, correction, is_periodic, refining=True)
        proposal = _best_reading(plain, points, request, correction, is_periodic)
    return proposal


def _best_reading(
    plain: Draft, points: Points, request: Request, correction: Correction, is_periodic: bool
) -> Proposal:
    """A tall peak and noise that grows with the level both leave large residuals there, so both are tried."""

    def weighted(noise: Noise) -> Draft:
        return Draft.on(plain.space, points.over(noise.variances), request, correction, is_periodic)

    even = _stiffened(plain, None)
    noise = changing_noise(plain) or (changing_noise(even.draft) if even.stiffness else None)
    for _ in range(_REWEIGHTINGS):
        if not noise:
            return even
        uneven = _stiffened(weighted(noise), noise)
        noise = changing_noise(uneven.draft, noise.variances)
    is_shown_by_ties = points.shows_noise  # which the score does not count
    return uneven if noise and (not even.stiffness or is_shown_by_ties or uneven.score < even.score) else even


def _stiffened(draft: Draft, noise: Noise | None) -> Proposal:
    search, stiffness = StiffnessSearch(draft.smoother, draft.space), None
    if found := _stiffness_for(draft):
        stiffness, lam = found
        whole = replace(draft.whole, penalty=stiffness.applied_to(draft.whole.penalty))
        draft = replace(draft, whole=whole, smoother=search.stiffened(stiffness), choice=search.choose(stiffness, lam))
    of_noise = float(np.log(noise.variances).sum()) + noise.price if noise else 0.0
    return Proposal(draft, noise, stiffness, search.score(stiffness, draft.choice.lam) + of_noise)


def _stiffness_for(draft: Draft) -> tuple[Stiffness, float] | None:
    """Chosen without the outliers, each of which would get a peak of its own."""
    points, smoother, lam = draft.points, draft.smoother, draft.choice.lam
    variance = _rough_variance(points)
    if len(points.x) < _FEWEST_POINTS or variance == 0:
        return None
    is_outlier = find_outliers(points.y, draft.residuals / np.sqrt(points.weights), points.weights, SUSPECT)
    is_outlier &= points.counts == 1
    if is_outlier.any():
        loss = weighted_squares(draft.design, tamed(points.y, is_outlier), points.weights)
        smoother = replace(smoother, loss=loss, observations=len(points.x))
        lam = smoother.choose("reml", 1e-6 * lam, 10 * lam, np.log(10)).lam
    return StiffnessSearch(smoother, draft.space).best(lam, variance)


def _rough_variance(points: Points) -> float:
    """From the median fourth difference, which peaks hardly move; 0 if the data are as good as exact."""
    if len(points.x) < 5:
        return 0.0
    squares = np.diff(points.y, 4) ** 2 / np.convolve(1 / points.weights, [1, 16, 36, 16, 1], "valid")
    variance = float(np.median(squares) / special.chdtri(1, 0.5))
    return variance if variance > (_NOISELESS * np.ptp(points.y)) ** 2 * np.median(points.weights) else 0.0
