"""The pilot of a density as a function on [0, 1], and the bins that its candidates see."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline

from .._estimation.grouping import group_limits, poisson_fit
from .._estimation.pilot import ModelAverage, interpolate_rows
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace, locate
from .candidates import BinnedCounts, density_ensemble
from .histogram import Histogram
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

_MARGIN = 0.5  # of the occupied range: empty bins further out stay empty, and the pilots do not see them
_FADING = 8  # the power of the distance by which the floor falls out there, so that no common moment feels it


class Bins(NamedTuple):
    counts: Floats
    edges: Floats
    error_roots: Floats  # a row for each bin: roots of the relative covariance of counts that were inferred

    def mirrored(self) -> Bins:
        return Bins(self.counts[::-1], -self.edges[::-1], self.error_roots[::-1])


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
    counts, edges, error_roots = bins
    known = np.pad(error_roots[:-1], ((0, len(shares)), (0, roots.shape[1])))
    known[-len(shares) :, error_roots.shape[1] :] = roots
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
    counts, edges, error_roots = [], [], []
    for count, left, width, error_root in zip(bins.counts, bins.edges, widths, bins.error_roots, strict=False):
        steps = min(length, width / 4) * HAZARDS
        cuts = steps[steps < width / 1.2] if count else np.zeros(1)
        masses = -np.diff(np.exp(-np.append(cuts, width) / length))
        masses[-1] *= len(cuts) < len(HAZARDS)  # beyond the last hazard is empty
        counts.append(count * masses / masses.sum())
        edges.append(left + cuts)
        error_roots += [error_root] * len(cuts)
    return Bins(np.concatenate(counts), np.append(np.concatenate(edges), bins.edges[-1]), np.array(error_roots))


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


class DensityPilot:
    """``share`` is the part of all the counts that ``histogram`` holds."""

    def __init__(self, histogram: Histogram, share: float = 1.0) -> None:
        self.bins, self.share, mean = split_wide_bins(histogram), share, histogram.mean
        counts, edges, _ = self.bins
        occupied = np.array([edges[:-1][counts > 0][0], edges[1:][counts > 0][-1]])
        occupied = np.array([min(occupied[0], mean or 1), max(occupied[1], mean or 0)])
        self._occupied, reach = occupied, occupied + _MARGIN * np.ptp(occupied) * np.array([-1, 1])
        # An end that is nearly in reach is kept, rather than cut off with a sliver.
        is_cut = np.array([reach[0], 1 - reach[1]]) > 0.1 * np.ptp(occupied)
        self._range = low, high = np.where(is_cut & (not histogram.is_periodic), reach, [0, 1])
        inner = (edges > low + 1e-6 * (high - low) * (low > 0)) & (edges < high - 1e-6 * (high - low) * (high < 1))
        kept = np.r_[low, edges[inner], high]
        counts, edges = pooled(counts[np.searchsorted(edges, (kept[1:] + kept[:-1]) / 2) - 1], self._local(kept))
        if len(counts) == 1 and mean is None:  # one bin leaves the tilt open: call it flat
            counts, edges = np.repeat(counts / 2, 2), np.array([0, 0.5, 1])
        local_mean = None if mean is None else (mean - low) / (high - low)
        self._data = BinnedCounts(counts, edges, cells_of(counts, edges), local_mean)
        self.ensemble = density_ensemble(self._data, histogram.is_periodic)
        self._automatic = self._data.interpolant(self.ensemble.automatic.values)
        self.cells = knots.graded(np.union1d([0, 1], np.append(low + (high - low) * self._data.cells[:-1], high)))

    def at(self, pilot: ModelAverage, x: Floats) -> Floats:
        curve = self._automatic if pilot is self.ensemble.automatic else self._data.interpolant(pilot.values)
        return curve(self._local(x).clip(0, 1)) * self._scale(x)

    def height(self, x: Floats) -> Floats:
        counts, edges, _ = self.bins
        return (counts / counts.sum() / np.diff(edges))[locate(edges, x)[0]]

    def roots(self, pilot: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
        """Of the covariance at ``x``: within the candidates; and between them, inside the bins and of any tail."""
        within, between = pilot.roots()
        within, between = (
            interpolate_rows(self._local(x), self._data.nodes, root) * self._scale(x)[:, None]
            for root in (within, np.column_stack([between, self._error_inside_bins(pilot)]))
        )
        of_tails = interpolate_rows(x, (self.bins.edges[1:] + self.bins.edges[:-1]) / 2, self.bins.error_roots)
        return within, np.hstack([between, of_tails * self.at(pilot, x)[:, None]])

    def floor(self, space: SplineSpace) -> Floats:
        """Coefficients too low for the data to tell from zero: a tenth of a count, or 0.1%, shared among them all."""
        low, high = self._range
        outside = np.maximum(np.maximum(low - space.greville, space.greville - high), 0) / (high - low)
        return min(0.1 / self._data.counts.sum(), 1e-3) / (space.size * space.masses) / (1 + outside) ** _FADING

    def _error_inside_bins(self, pilot: ModelAverage) -> Floats:
        """The candidates are alike, and can be wrong together.

        A plain cubic spline through the same cdf differs from them where the bins are too wide for the shape.
        """
        data = self._data
        shares = np.bincount(data.owner, data.weights * pilot.values)
        rival = CubicSpline(data.edges, np.append(0, np.cumsum(shares)))(data.nodes, 1).clip(TINY)
        return rival * (shares / np.bincount(data.owner, data.weights * rival))[data.owner] - pilot.values

    def _local(self, x: Floats) -> Floats:
        return (x - self._range[0]) / np.ptp(self._range)

    def _scale(self, x: Floats) -> Floats:
        """From the pilots' range to [0, 1]. At a cut end it fades smoothly to zero, over the margin's outer half."""
        scale = np.full(np.shape(x), self.share / np.ptp(self._range))
        for end, inner, is_cut in zip(self._range, self._occupied, self._range != [0, 1], strict=True):
            if is_cut:
                scale *= np.sin(np.pi / 2 * np.clip(2 * (x - end) / (inner - end), 0, 1)) ** 4
        return scale
