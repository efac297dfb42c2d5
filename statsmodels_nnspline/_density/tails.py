"""The tail inside an open or very wide end bin, carried on from the bins before it.

The count in such a bin says nothing of where its mass lies, and a spline left to itself puts it almost anywhere. So
members of six classic families are matched to the last bins, and averaged by how well they divide them.
All that follows is in terms of the cumulative hazard, minus the log of the share that lies beyond.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._splines.arrays import TINY, Floats

# The cumulative hazards, from the bin's edge, at which a tail is given. It ends at the last: 0.005% of it lies beyond.
HAZARDS = np.array([0, 0.25, 0.6, 1.1, 1.8, 2.7, 3.9, 5.5, 7.5, 10])
WIDE = 2.0  # An end bin that is over so many times as wide as its neighbour holds a whole tail.

_INFORMATION = 1000  # bins are added until their count times their squared span of hazard gives the index to 0.1
_MOST_SHARE = 0.85  # of the data: further back is no tail
_TRUSTED_COUNT = 10_000  # no family is exact, so a larger count in those bins weighs as this one
_INDEX_DEVIATION = 0.35  # of the prior on the tail index, which is 0 for an exponential, and 1 / a for Pareto's
_HEAVIEST_INDEX = 0.9  # at 1 the mean is infinite
_MEAN_DOUBT = 0.005  # of the other bins' widths: the error of their means
_COMPONENTS = 2  # of the disagreement among the members, for the intervals

_PLACES = np.geomspace(1e-3, 1e3, 80)[:, None]  # of a member: the family's own hazard where the bins start
_INDEXES = np.linspace(1e-3, _HEAVIEST_INDEX, 80)[:, None]
_MAKEHAM_SHARE = 0.5  # the constant hazard over the growing one, where the bins start
TailFamily = Callable[[Floats], Floats]  # from hazards beyond that start to standard variates, a row for each member


def _gumbel(hazards: Floats) -> Floats:
    return np.log(_PLACES + hazards)


def _normal(hazards: Floats) -> Floats:
    return -special.ndtri_exp(-(_PLACES + hazards))


def _makeham(hazards: Floats) -> Floats:
    """Solves ``exp(z) + constant * z = exp(z0) + constant * z0 + hazards``: Gompertz's hazard on a constant one."""
    constant = _PLACES * _MAKEHAM_SHARE
    total = (_PLACES + hazards) / constant + np.log(_PLACES)
    return total - special.wrightomega(total - np.log(constant)).real


def _pareto(hazards: Floats) -> Floats:
    return np.expm1(_INDEXES * hazards)


# Whether each is linear in log x, rather than in x.
FAMILIES: dict[str, tuple[TailFamily, bool]] = {
    "Gompertz": (_gumbel, False),
    "Makeham": (_makeham, False),
    "normal": (_normal, False),
    "Weibull": (_gumbel, True),
    "lognormal": (_normal, True),
    "Pareto": (_pareto, False),
}


@dataclass(frozen=True)
class Tail:
    offsets: Floats  # from the bin's edge, at `HAZARDS`
    members: Floats  # the same for each member, a row each
    weights: Floats

    def parts(self, width: float) -> tuple[Floats, Floats, Floats]:
        """Offsets that cut a bin of this width, the share of each part, and roots of their relative covariance."""
        cuts = np.append(self.offsets[:-1][self.offsets[:-1] < width / 1.2], min(width, self.offsets[-1]))
        shares, by_member = _shares(self.offsets, cuts), np.array([_shares(row, cuts) for row in self.members])
        deviations = np.sqrt(self.weights)[:, None] * (by_member - self.weights @ by_member)
        _, sizes, directions = np.linalg.svd(deviations / shares, full_matrices=False)
        roots = (directions.T * sizes)[:, :_COMPONENTS]
        # The families can all be wrong about what no bin shows, so the index keeps the doubt of its prior.
        bent = _INDEX_DEVIATION * np.interp(cuts, self.offsets, HAZARDS)
        heavier, lighter = (_shares_between(change(bent) / _INDEX_DEVIATION) for change in (np.log1p, np.expm1))
        return cuts, shares, np.column_stack([roots, (heavier - lighter) / 2 / shares])

    def share_beyond(self, offset: float) -> float:
        return float(np.exp(-np.interp(offset, self.offsets, HAZARDS)))


def upper_tail(counts: Floats, edges: Floats, origin: float, mean: float | None) -> Tail | None:
    """That of the last bin, which has counts; None if no closed bin before it has. ``origin`` is where x is zero."""
    beyond = np.cumsum(counts[::-1])[::-1]
    wide, near = (_first_bin(beyond, edges, fewest) for fewest in (3, 2))
    if wide is None or near is None:
        return None
    origin = origin if origin <= edges[0] else edges[0]
    families = []
    for family, is_logged in FAMILIES.values():
        if not is_logged or -np.inf < origin < edges[wide]:
            # Telling families apart takes three bins. The member that goes on best is that of the nearest two.
            evidence = _members(family, is_logged, edges[wide:-1], beyond[wide:], origin)[1]
            offsets, logs = _members(family, is_logged, edges[near:-1], beyond[near:], origin)
            if len(evidence) and len(logs):
                families.append((offsets, logs - special.logsumexp(logs) + special.logsumexp(evidence)))
    members, log_weights = map(np.concatenate, zip(*families, strict=True))
    wanted, width = _mean_offset(counts, edges, mean), edges[-1] - edges[-2]
    if wanted:
        log_weights = log_weights - np.log(_means(members, width) / wanted[0]) ** 2 / (2 * wanted[1] ** 2)
    weights = special.softmax(log_weights)
    members, weights = members[weights > 1e-4], weights[weights > 1e-4] / weights[weights > 1e-4].sum()
    # Averaging quantiles, unlike densities, does not hand the far tail to the heaviest member.
    offsets = np.append(0, np.exp(weights @ np.log(members[:, 1:])))
    if wanted:  # the members may all be too short or too long
        error = np.log(wanted[0] / _means(offsets, width))
        stretch = np.exp(np.sign(error) * max(abs(error) - wanted[1], 0))
        offsets, members = stretch * offsets, stretch * members
    return Tail(offsets, members, weights)


def _first_bin(beyond: Floats, edges: Floats, fewest: int) -> int | None:
    last = len(beyond) - 1
    usable = [j for j in reversed(range(last)) if np.isfinite(edges[j]) and beyond[j] > beyond[j + 1]]
    for number, first in enumerate(usable):
        if number >= fewest - 1 and beyond[first] * np.log(beyond[first] / beyond[last]) ** 2 >= _INFORMATION:
            return first
        if number >= fewest - 1 and number + 1 < len(usable) and beyond[usable[number + 1]] > _MOST_SHARE * beyond[0]:
            return first
    return usable[-1] if usable else None


def _members(family: TailFamily, is_logged: bool, x: Floats, beyond: Floats, origin: float) -> tuple[Floats, Floats]:
    """Their offsets and log weights, given the counts ``beyond`` each x. All pass through the first and last."""
    hazards = np.log(beyond[0] / beyond)
    grid, seen = np.linspace(0, hazards[-1], 64), -np.diff(np.exp(-hazards))
    places, inner, outer = np.log(x - origin) if is_logged else x, family(grid), family(hazards[-1] + HAZARDS)
    scale = (places[-1] - places[0]) / (inner[:, -1:] - inner[:, :1])
    further = scale * (outer - outer[:, :1])
    offsets = (x[-1] - origin) * np.expm1(np.minimum(further, 100)) if is_logged else further
    fitted = np.array([np.interp(places - places[0], row, grid) for row in scale * (inner - inner[:, :1])])
    shares = np.maximum(-np.diff(np.exp(-fitted)), TINY)
    log_likelihood = min(beyond[0], _TRUSTED_COUNT) * special.xlogy(seen, shares / (seen + TINY)).sum(axis=1)
    index = _tail_index(offsets)
    log_prior = np.log(np.abs(np.gradient(index)) + TINY) - (index / _INDEX_DEVIATION) ** 2 / 2
    is_usable = (index <= _HEAVIEST_INDEX) & np.isfinite(log_prior)  # which it is not where the offsets were capped
    return offsets[is_usable], (log_likelihood + log_prior)[is_usable]


def _tail_index(offsets: Floats) -> Floats:
    """How fast the log of the tail's local scale grows with the hazard, over its first half."""
    scales, middles = np.diff(offsets) / np.diff(HAZARDS), (HAZARDS[1:] + HAZARDS[:-1]) / 2
    return np.log(scales[:, 2] / scales[:, 0]) / (middles[2] - middles[0])


def _mean_offset(counts: Floats, edges: Floats, mean: float | None) -> tuple[float, float] | None:
    """The mean distance into the last bin that a known mean implies, and its relative error."""
    if mean is None or np.isinf(edges[0]):
        return None
    # By parts, from the area under a monotone cdf of the closed bins. Their centres would overstate a falling tail.
    area = PchipInterpolator(edges[:-1], np.append(0, np.cumsum(counts[:-1]))).integrate(edges[0], edges[-2])
    offset = float((mean - edges[-2]) * counts.sum() + area) / counts[-1]
    doubt = _MEAN_DOUBT * counts[:-1] @ np.diff(edges[:-1]) / counts[-1]
    return (max(offset, doubt), doubt / max(offset, doubt) + _MEAN_DOUBT)


def _means(offsets: Floats, width: float) -> Floats:
    """Of each tail, with what lies beyond ``width`` counted there."""
    held = np.minimum(offsets, width)
    return (held[..., 1:] + held[..., :-1]) / 2 @ -np.diff(np.exp(-HAZARDS))


def _shares(offsets: Floats, cuts: Floats) -> Floats:
    return _shares_between(np.interp(cuts, offsets, HAZARDS))


def _shares_between(hazards: Floats) -> Floats:
    masses = -np.diff(np.exp(-hazards))
    return masses / masses.sum()
