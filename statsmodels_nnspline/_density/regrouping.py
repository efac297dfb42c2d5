"""The bins that the pilots see: wide ones split as their mass must lie, and too many pooled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._estimation.grouping import group_limits, poisson_fit
from .._splines import knots
from .._splines.arrays import Floats
from .data import Histogram
from .tails import HAZARDS, WIDE, upper_tail

_MOST_CUT_OFF = 0.2  # of a tail, by the end of its bin. If more, the data have a bound that no tail explains
_FEW = 3  # counts: a bin with fewer is a gap, or just the last of a tail
_GENTLEST_RISE = 2.0  # Beside an empty bin, the log density may rise by this much across an end bin.
_LOPSIDED = 0.2  # a known mean this near to either end of what the counts allow crowds the mass to the bins' edges
_STANDARD_ERRORS = 4  # unless it is within so many of the counts' own mean,
_MOST_TILTED = 6  # or more bins than this would make a sawtooth: such a mean is wrong, and shows as misfit
_MOST_GROUPS = 256  # the pilots' time grows with the square of this
_FEWEST_PIECES = 48  # enough for the spline to follow any pilot of a coarse table
_CLIFF = 4.1  # a ratio of neighbouring heights that one piece for each bin cannot follow
_PIECES_AT_A_CLIFF = 4


class Bins(NamedTuple):
    counts: Floats
    edges: Floats
    doubts: Floats  # a row for each bin: roots of the relative covariance of counts that were inferred

    def mirrored(self) -> Bins:
        return Bins(self.counts[::-1], -self.edges[::-1], self.doubts[::-1])


def split_wide_bins(histogram: Histogram) -> Bins:
    bins = Bins(histogram.counts, histogram.edges, np.zeros((len(histogram.counts), 0)))
    if histogram.is_periodic:
        return bins
    bins = _with_tail(bins, histogram.origin, histogram.mean)
    bins = _with_tail(bins.mirrored(), np.inf, None).mirrored()
    if histogram.mean is not None:
        return _tilted_to(bins, histogram.mean)
    return _with_ramp(_with_ramp(bins).mirrored()).mirrored()


def _with_tail(bins: Bins, origin: float, mean: float | None) -> Bins:
    counts, edges, _ = bins
    widths = np.diff(edges)
    if len(counts) < 2 or not counts[-1] or widths[-1] <= WIDE * widths[-2] * (1 + 1e-9):
        return bins
    tail = upper_tail(counts, edges, origin, mean)
    if tail is None or tail.share_beyond(widths[-1]) > _MOST_CUT_OFF:
        return bins
    cuts, shares, roots = tail.parts(widths[-1])
    if cuts[-1] < widths[-1] * (1 - 1e-6):  # the rest is empty
        cuts, shares, roots = np.append(cuts, 0), np.append(shares, 0), np.pad(roots, ((0, 1), (0, 0)))
    return _split_last(bins, cuts, shares, roots)


def _with_ramp(bins: Bins) -> Bins:
    """An end bin beyond a gap has no neighbour to go by. A log-scale fit would pile it all up against the end.

    It gets the exponential rise that its height and its neighbour's show, but only as steep a one as that neighbour's
    few counts can vouch for. The limit grows with each count, so that none of them moves the estimate much.
    """
    counts, widths = bins.counts, np.diff(bins.edges)
    if len(counts) < 3 or counts[-1] < _FEW:
        return bins
    heights, steepest = counts[-2:] / widths[-2:], _GENTLEST_RISE + counts[-2] / _FEW
    rise = np.log(heights[1] / (heights[0] + 1 / widths[-2]))
    if rise <= 0 or not (rise > steepest or (counts[-2] < _FEW and heights[1] > _CLIFF * heights[0])):
        return bins
    cuts, ratio = 1 - np.array([1, 0.6, 0.35, 0.18, 0.07, 0]), np.exp(min(rise, steepest))
    return _split_last(bins, widths[-1] * cuts, np.diff(ratio**cuts) / (ratio - 1), np.zeros((len(cuts) - 1, 0)))


def _split_last(bins: Bins, cuts: Floats, shares: Floats, roots: Floats) -> Bins:
    """``cuts`` are offsets into the bin, with a place for each of its edges."""
    counts, edges, doubts = bins
    known = np.pad(doubts[:-1], ((0, len(shares)), (0, roots.shape[1])))
    known[-len(shares) :, doubts.shape[1] :] = roots
    counts = np.append(counts[:-1], counts[-1] * shares)
    return Bins(counts, np.r_[edges[:-1], edges[-2] + cuts[1:-1], edges[-1]], known)


def _tilted_to(bins: Bins, mean: float) -> Bins:
    """If the mean is barely within reach, the least committed way to meet it: one exponential tilt inside every bin."""
    shares, widths = bins.counts / bins.counts.sum(), np.diff(bins.edges)
    place = (mean - shares @ bins.edges[:-1]) / (shares @ widths)
    lopsided = _LOPSIDED if np.count_nonzero(shares) > 1 else 0.499  # in a single bin, a tilt is all that is known
    if 1 - lopsided < place < 1:
        return _tilted_to(bins.mirrored(), -mean).mirrored()
    centres = (bins.edges[1:] + bins.edges[:-1]) / 2
    error = np.sqrt(shares @ (centres - shares @ centres) ** 2 / bins.counts.sum())
    is_sampling_error = (0.5 - place) * (shares @ widths) < _STANDARD_ERRORS * error
    if not 0 < place < lopsided or is_sampling_error or np.count_nonzero(shares) > _MOST_TILTED:
        return bins

    def excess(log_length: float) -> float:
        length = np.exp(log_length)
        return float(
            shares @ (length - widths / np.expm1(np.minimum(widths / length, 700))) / (shares @ widths) - place
        )

    length = np.exp(optimize.brentq(excess, np.log(place * (shares @ widths) / 2), np.log(100 * widths.max())))
    counts, edges, doubts = [], [], []
    for count, left, width, doubt in zip(bins.counts, bins.edges, widths, bins.doubts, strict=False):
        steps = min(length, width / 4) * HAZARDS
        cuts = steps[steps < width / 1.2] if count else np.zeros(1)
        masses = -np.diff(np.exp(-np.append(cuts, width) / length))
        masses[-1] *= len(cuts) < len(HAZARDS)  # beyond the last hazard is empty
        counts.append(count * masses / masses.sum())
        edges.append(left + cuts)
        doubts += [doubt] * len(cuts)
    return Bins(np.concatenate(counts), np.append(np.concatenate(edges), bins.edges[-1]), np.array(doubts))


def pooled(counts: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """The counts and edges, pooled if they are more than a dense pilot fit can afford."""
    if len(counts) <= _MOST_GROUPS:
        return counts, edges
    base = np.linspace(0, len(counts), _MOST_GROUPS // 2 + 1)
    limits = group_limits(counts, np.diff(edges), poisson_fit, base, _MOST_GROUPS)
    return np.add.reduceat(counts, limits[:-1]), edges[limits]


def cells_of(counts: Floats, edges: Floats) -> Floats:
    """The edges, subdivided to enough pieces, and further beside a cliff or a much narrower bin."""
    widths = np.diff(edges)
    parts = np.round(_FEWEST_PIECES * np.maximum(widths, 1 / len(widths)) + 1e-3).clip(1)
    spread = 3 * np.sqrt(counts + 1)  # so that noise makes no cliff
    low, high = (counts - spread) / widths, (counts + spread) / widths
    cliff = np.pad((low[1:] > _CLIFF * high[:-1]) | (low[:-1] > _CLIFF * high[1:]), 1)
    return knots.graded(
        knots.subdivide(edges, np.maximum(parts, _PIECES_AT_A_CLIFF * (cliff[1:] | cliff[:-1])).astype(int))
    )
