"""Extrapolation of the tail inside an open or very wide end bin, from the bins before it.

The count in such a bin says nothing about where its mass lies, and a spline left to itself puts that mass almost
anywhere. We therefore fit six classic families of distributions to the last bins. Each family is represented by 80
*members*, which differ in one shape parameter. The members are weighted by their posterior probabilities, given how
well they divide the counts among those bins and meet any known mean, and their quantiles are averaged.

Everything is expressed through the cumulative hazard H(x) = -log S(x), where S(x) is the share that lies beyond x. A
tail is stored as its *offsets*: the distances from the end bin's inner edge at which H, counted from that edge, reaches
each of `HAZARDS`. The *tail index* is that of extreme value theory: 0 for an exponential tail, and 1 / a for a Pareto
tail with exponent a. A lower tail is found by mirroring the histogram.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._splines.arrays import TINY, Floats

# A tail is tabulated at these cumulative hazards, counted from the bin's inner edge. It ends at the last one, which
# leaves out exp(-10), or 0.005%, of its mass.
HAZARDS = np.array([0, 0.25, 0.6, 1.1, 1.8, 2.7, 3.9, 5.5, 7.5, 10])
WIDE_BIN_RATIO = 2.0  # An end bin holds a whole tail if it is over this many times as wide as its neighbour.

# Bins are added to the fit until the count beyond their start, times the square of their span in cumulative hazard,
# reaches this value. The tail index is then known to about 0.1.
_ENOUGH_INFORMATION = 1000
_LARGEST_TAIL_SHARE = 0.85  # Bins further back than this share of the data are not part of the tail.
_LARGEST_EFFECTIVE_COUNT = 10_000  # No family is exact, so the likelihood treats any larger count as this one.
_INDEX_PRIOR_SD = 0.35  # The prior on the tail index is normal, with mean 0 and this standard deviation.
_HEAVIEST_INDEX = 0.9  # Members with a larger tail index are dropped, since at 1 the mean is infinite.
_MEAN_ERROR = 0.005  # The mean within each closed bin is taken to be uncertain by this share of the bin's width.
_COMPONENTS = 2  # The intervals use this many principal components of the disagreement among the members.

# The members of most families differ in how far into the distribution the fitted bins start. That is measured by the
# family's own cumulative hazard there. The members of the generalised Pareto family differ in their tail index.
_START_HAZARDS = np.geomspace(1e-3, 1e3, 80)[:, None]
_PARETO_INDEXES = np.linspace(1e-3, _HEAVIEST_INDEX, 80)[:, None]
_MAKEHAM_RATIO = 0.5  # Where the fitted bins start, Makeham's constant hazard is this multiple of the growing one.

# A family maps cumulative hazards, counted from the start of the fitted bins, to quantiles in its own standard units.
# The result has a row for each member and a column for each hazard.
TailFamily = Callable[[Floats], Floats]


def _gumbel(hazards: Floats) -> Floats:
    """Return quantiles of the Gumbel distribution for minima, whose cumulative hazard is ``exp(z)``."""
    return np.log(_START_HAZARDS + hazards)


def _normal(hazards: Floats) -> Floats:
    return -special.ndtri_exp(-(_START_HAZARDS + hazards))


def _makeham(hazards: Floats) -> Floats:
    """Return quantiles under Makeham's hazard, which is Gompertz's plus a constant.

    They solve ``exp(z) + constant * z = exp(z0) + constant * z0 + hazards``, where ``exp(z0)`` is `_START_HAZARDS`.
    Wright's omega function gives the solution in closed form.
    """
    constant = _START_HAZARDS * _MAKEHAM_RATIO
    total = (_START_HAZARDS + hazards) / constant + np.log(_START_HAZARDS)
    return total - special.wrightomega(total - np.log(constant)).real


def _pareto(hazards: Floats) -> Floats:
    """Return quantiles of the generalised Pareto distribution, up to a scale factor for each member."""
    return np.expm1(_PARETO_INDEXES * hazards)


# The flag says whether the standard quantiles are linear in log x, rather than in x.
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
    """The averaged tail of an end bin, and the members that went into the average."""

    offsets: Floats  # The cumulative hazard reaches `HAZARDS` at these distances from the bin's inner edge.
    members: Floats  # Each row holds the offsets of one member.
    weights: Floats  # The members' posterior probabilities sum to 1.

    def parts(self, width: float) -> tuple[Floats, Floats, Floats]:
        """Divide an end bin of this ``width`` into parts, and share its count among them.

        Return the offsets of the parts' edges, the share of each part, and a root of the covariance of the shares'
        relative errors, with a row for each part. The parts stop short of ``width`` if the tail does.
        """
        # An offset close to the end of the bin is skipped, since it would leave a sliver.
        cuts = np.append(self.offsets[:-1][self.offsets[:-1] < width / 1.2], min(width, self.offsets[-1]))
        shares = _shares(self.offsets, cuts)

        # The first columns of the root are the leading principal components of the members' shares.
        by_member = np.array([_shares(row, cuts) for row in self.members])
        deviations = np.sqrt(self.weights)[:, None] * (by_member - self.weights @ by_member)
        _, singular_values, directions = np.linalg.svd(deviations / shares, full_matrices=False)
        roots = (directions.T * singular_values)[:, :_COMPONENTS]

        # The families can all be wrong about what no bin shows, so the tail index keeps the variance of its prior.
        # The last column is a central difference between tails whose index is s higher and s lower, where s is the
        # prior's standard deviation. Their cumulative hazards are log(1 + s H) / s and (exp(s H) - 1) / s.
        scaled = _INDEX_PRIOR_SD * np.interp(cuts, self.offsets, HAZARDS)
        heavier, lighter = (_shares_from_hazards(change(scaled) / _INDEX_PRIOR_SD) for change in (np.log1p, np.expm1))
        return cuts, shares, np.column_stack([roots, (heavier - lighter) / 2 / shares])

    def share_beyond(self, offset: float) -> float:
        """Return the share of the tail's mass that lies beyond this distance from the bin's inner edge."""
        return float(np.exp(-np.interp(offset, self.offsets, HAZARDS)))


def upper_tail(counts: Floats, edges: Floats, origin: float, mean: float | None) -> Tail | None:
    """Return the tail inside the last bin, or None if no closed bin before it has counts.

    The last bin must have counts. ``origin`` is the place of x = 0 in the units of ``edges``. The Weibull and lognormal
    families take logs of the distance from there, or from the first edge if that is lower. ``mean`` is the mean of the
    whole distribution, if it is known.
    """
    beyond = np.cumsum(counts[::-1])[::-1]  # Each entry counts the observations in its bin and all later ones.
    wide, near = (_first_bin_to_fit(beyond, edges, fewest) for fewest in (3, 2))
    if wide is None or near is None:
        return None
    origin = origin if origin <= edges[0] else edges[0]
    families = []
    for family, is_logged in FAMILIES.values():
        if not is_logged or -np.inf < origin < edges[wide]:
            # It takes three bins to tell the families apart, so each family's weight is its marginal likelihood on at
            # least three. Within a family, the members that extrapolate best are those fitted to the nearest two.
            wide_logs = _members(family, is_logged, edges[wide:-1], beyond[wide:], origin)[1]
            offsets, near_logs = _members(family, is_logged, edges[near:-1], beyond[near:], origin)
            if len(wide_logs) and len(near_logs):
                families.append((offsets, near_logs - special.logsumexp(near_logs) + special.logsumexp(wide_logs)))
    members, log_weights = map(np.concatenate, zip(*families, strict=True))

    # A known mean implies a mean offset in the last bin, which enters the weights through a lognormal likelihood.
    implied = _implied_mean_offset(counts, edges, mean)
    width = edges[-1] - edges[-2]
    if implied:
        target, relative_error = implied
        log_weights = log_weights - np.log(_mean_offsets(members, width) / target) ** 2 / (2 * relative_error**2)
    weights = special.softmax(log_weights)
    is_kept = weights > 1e-4
    members = members[is_kept]
    weights = weights[is_kept] / weights[is_kept].sum()

    # Take the geometric mean of the quantiles. In a mean of the densities, the heaviest member would set the far tail.
    offsets = np.append(0, np.exp(weights @ np.log(members[:, 1:])))
    if implied:
        # The members may all be too short or too long, so rescale them by the part of the miss that exceeds the error.
        miss = np.log(target / _mean_offsets(offsets, width))
        stretch = np.exp(np.sign(miss) * max(abs(miss) - relative_error, 0))
        offsets = stretch * offsets
        members = stretch * members
    return Tail(offsets, members, weights)


def _first_bin_to_fit(beyond: Floats, edges: Floats, fewest: int) -> int | None:
    """Return the index of the first bin that the tail is fitted to, or None if no bin is usable.

    A usable bin is closed, has counts and precedes the last. Going backwards, we take at least ``fewest`` of them if
    there are so many, and stop when they hold enough information or the next would reach too far into the data.
    """
    last = len(beyond) - 1
    usable = [j for j in reversed(range(last)) if np.isfinite(edges[j]) and beyond[j] > beyond[j + 1]]
    for number, first in enumerate(usable):
        if number < fewest - 1:
            continue
        if beyond[first] * np.log(beyond[first] / beyond[last]) ** 2 >= _ENOUGH_INFORMATION:
            return first
        if number + 1 < len(usable) and beyond[usable[number + 1]] > _LARGEST_TAIL_SHARE * beyond[0]:
            return first
    return usable[-1] if usable else None


def _members(family: TailFamily, is_logged: bool, x: Floats, beyond: Floats, origin: float) -> tuple[Floats, Floats]:
    """Fit a family to the counts ``beyond`` the edges ``x``, and return its usable members' offsets and log weights.

    Each member gets the location and scale that reproduce the observed cumulative hazard at the first and last edge.
    The edges in between decide its likelihood. The weights are not normalised.
    """
    hazards = np.log(beyond[0] / beyond)
    grid = np.linspace(0, hazards[-1], 64)
    observed = -np.diff(np.exp(-hazards))  # The share of each bin is relative to all that lies beyond the first edge.
    places = np.log(x - origin) if is_logged else x

    # The standard quantiles across the fitted bins give the scale, and those inside the end bin give the offsets.
    inner = family(grid)
    outer = family(hazards[-1] + HAZARDS)
    scale = (places[-1] - places[0]) / (inner[:, -1:] - inner[:, :1])
    further = scale * (outer - outer[:, :1])
    offsets = (x[-1] - origin) * np.expm1(np.minimum(further, 100)) if is_logged else further  # The cap stops overflow.

    # Invert each member's quantiles to get its cumulative hazard at the edges. The multinomial log likelihood is
    # measured from that of a perfect fit.
    fitted = np.array([np.interp(places - places[0], row, grid) for row in scale * (inner - inner[:, :1])])
    shares = np.maximum(-np.diff(np.exp(-fitted)), TINY)
    count = min(beyond[0], _LARGEST_EFFECTIVE_COUNT)
    log_likelihood = count * special.xlogy(observed, shares / (observed + TINY)).sum(axis=1)

    # A member's prior mass is the normal density of its tail index, times the spacing of the members' indexes.
    index = _tail_index(offsets)
    log_prior = np.log(np.abs(np.gradient(index)) + TINY) - (index / _INDEX_PRIOR_SD) ** 2 / 2
    is_usable = (index <= _HEAVIEST_INDEX) & np.isfinite(log_prior)  # Capped offsets can make the prior not finite.
    return offsets[is_usable], (log_likelihood + log_prior)[is_usable]


def _tail_index(offsets: Floats) -> Floats:
    """Return the tail index of each row of ``offsets``: the slope of log(dx / dH) against the cumulative hazard H.

    The slope is taken between the first and third steps of `HAZARDS`, so it describes about the first half of the mass.
    """
    scales = np.diff(offsets) / np.diff(HAZARDS)
    middles = (HAZARDS[1:] + HAZARDS[:-1]) / 2
    return np.log(scales[:, 2] / scales[:, 0]) / (middles[2] - middles[0])


def _implied_mean_offset(counts: Floats, edges: Floats, mean: float | None) -> tuple[float, float] | None:
    """Return the mean distance into the last bin that a known ``mean`` implies, and its relative error.

    The result is None if the mean is unknown, or if the first bin is open.
    """
    if mean is None or np.isinf(edges[0]):
        return None
    # The closed bins' part of the mean comes from integration by parts, as the area under a monotone interpolant of
    # their cumulative counts. Putting each count at its bin's centre would overstate the mean of a falling tail.
    area = PchipInterpolator(edges[:-1], np.append(0, np.cumsum(counts[:-1]))).integrate(edges[0], edges[-2])
    offset = float((mean - edges[-2]) * counts.sum() + area) / counts[-1]
    error = _MEAN_ERROR * counts[:-1] @ np.diff(edges[:-1]) / counts[-1]
    return (max(offset, error), error / max(offset, error) + _MEAN_ERROR)


def _mean_offsets(offsets: Floats, width: float) -> Floats:
    """Return the mean offset of each tail by the trapezoidal rule, with any mass beyond ``width`` placed there."""
    capped = np.minimum(offsets, width)
    return (capped[..., 1:] + capped[..., :-1]) / 2 @ -np.diff(np.exp(-HAZARDS))


def _shares(offsets: Floats, cuts: Floats) -> Floats:
    """Return the shares of a tail between successive ``cuts``, scaled to sum to 1."""
    return _shares_from_hazards(np.interp(cuts, offsets, HAZARDS))


def _shares_from_hazards(hazards: Floats) -> Floats:
    """Return the shares between successive cumulative ``hazards``, scaled to sum to 1."""
    masses = -np.diff(np.exp(-hazards))
    return masses / masses.sum()
