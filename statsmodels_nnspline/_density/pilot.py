"""The pilot of a density as a function on [0, 1], and the bins to which its candidates are fitted.

The candidates do not see the histogram quite as given. `split_wide_bins` first divides the bins inside which a smooth
fit would misplace the mass. `DensityPilot` then drops distant empty bins, pools the rest if they are very many, and
fits and averages the candidates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline

from .._estimation.grouping import group_limits, poisson_block_likelihood
from .._estimation.pilot import ModelAverage, interpolate_rows
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace, locate
from .candidates import BinnedCounts, density_ensemble
from .histogram import Histogram
from .tails import HAZARDS, WIDE_BIN_RATIO, upper_tail

# Largest share of a fitted tail that may lie beyond the end of its bin. If more does, the data have a bound that no
# tail explains, and the bin is not split.
_MOST_CUT_OFF = 0.2
_FEW_COUNTS = 3  # A bin with fewer counts than this is a gap, or just the end of a tail.
_JUMP_RATIO = 4.1  # An end bin that is this many times as tall as a nearly empty neighbour stands alone.
_BASE_RISE = 2.0  # Beside an empty bin, the log density may rise by this much across an end bin.
# The counts allow a range of means. A known mean within this share of either end of that range pushes the mass towards
# the bins' edges, and the bins are tilted to meet it.
_EXTREME_MEAN = 0.2
# The bins are not tilted if the known mean is within this many standard errors of the mean of their midpoints.
_STANDARD_ERRORS = 4
# At most this many occupied bins are tilted. More would make a sawtooth: such a mean is wrong, and shows as a misfit.
_MOST_TILTED = 6
_MOST_GROUPS = 256  # The candidates see at most this many bins, since their time grows with the square of it.
_FEWEST_PIECES = 48  # About this many pieces are enough for the spline to follow any pilot of a coarse table.

# The candidates see empty bins up to this share of the occupied range beyond it. Bins further out stay empty.
_MARGIN = 0.5
# Beyond that margin, the floor falls as this power of the distance, so that it affects no commonly used moment.
_FLOOR_DECAY = 8


class Bins(NamedTuple):
    """A histogram in which some bins may have been split, with the uncertainty of the counts in their parts."""

    counts: Floats
    edges: Floats
    # A root of the covariance of the relative errors of counts that were inferred, with a row for each bin. The rows of
    # observed counts are zero.
    error_roots: Floats

    def mirrored(self) -> Bins:
        """Reflect the bins about zero, so that a rule for the last bin can be applied to the first."""
        return Bins(self.counts[::-1], -self.edges[::-1], self.error_roots[::-1])


def split_wide_bins(histogram: Histogram) -> Bins:
    """Split the bins inside which the mass is likely to be far from evenly spread.

    A wide end bin gets a fitted tail. Then, if the mean is known and extreme, every bin is tilted to meet it. If no
    mean is known, an end bin beyond a gap gets an exponential rise. A periodic histogram is left as it is.
    """
    bins = Bins(histogram.counts, histogram.edges, np.zeros((len(histogram.counts), 0)))
    if histogram.is_periodic:
        return bins
    first, last = histogram.dispersions[[0, -1]]
    bins = _with_tail(bins, histogram.origin, histogram.mean, last)
    bins = _with_tail(bins.mirrored(), np.inf, None, first).mirrored()
    if histogram.mean is not None:
        return _tilted_to(bins, histogram.mean)
    return _with_exponential_rise(_with_exponential_rise(bins, last).mirrored(), first).mirrored()


def _with_tail(bins: Bins, origin: float, mean: float | None, dispersion: float) -> Bins:
    """If the last bin is wide and occupied, split it according to the tail that the bins before it show.

    ``dispersion`` is that of the last bin, and turns the counts near it into effective ones.
    """
    counts, edges, _ = bins
    widths = np.diff(edges)
    if len(counts) < 2 or not counts[-1] or widths[-1] <= WIDE_BIN_RATIO * widths[-2] * (1 + 1e-9):
        return bins
    tail = upper_tail(counts / dispersion, edges, origin, mean)
    if tail is None or tail.share_beyond(widths[-1]) > _MOST_CUT_OFF:
        return bins
    cuts, shares, roots = tail.parts(widths[-1])
    if cuts[-1] < widths[-1] * (1 - 1e-6):  # The tail ends inside the bin, so add an empty part for the rest.
        cuts = np.append(cuts, 0)
        shares = np.append(shares, 0)
        roots = np.pad(roots, ((0, 1), (0, 0)))
    return _split_last(bins, cuts, shares, roots)


def _with_exponential_rise(bins: Bins, dispersion: float) -> Bins:
    """If the last bin is much taller than a sparse neighbour, split it so that the density rises exponentially.

    Such a bin has no neighbour to go by, and a fit on the log scale would pile all its mass against the end. The rise
    across the bin is the log ratio of the two heights, capped at the steepest that the neighbour's few counts can
    support. The cap grows with each count, so that no single count moves the estimate much.
    """
    counts = bins.counts / dispersion
    widths = np.diff(bins.edges)
    if len(counts) < 3 or counts[-1] < _FEW_COUNTS:
        return bins
    heights = counts[-2:] / widths[-2:]
    steepest = _BASE_RISE + counts[-2] / _FEW_COUNTS
    rise = np.log(heights[1] / (heights[0] + 1 / widths[-2]))
    if rise <= 0 or not (rise > steepest or (counts[-2] < _FEW_COUNTS and heights[1] > _JUMP_RATIO * heights[0])):
        return bins
    # The five parts narrow towards the end, where the density is highest.
    cuts = 1 - np.array([1, 0.6, 0.35, 0.18, 0.07, 0])
    ratio = np.exp(min(rise, steepest))
    return _split_last(bins, widths[-1] * cuts, np.diff(ratio**cuts) / (ratio - 1), np.zeros((len(cuts) - 1, 0)))


def _split_last(bins: Bins, cuts: Floats, shares: Floats, roots: Floats) -> Bins:
    """Replace the last bin with parts that get these ``shares`` of its count.

    ``cuts`` has an entry for each edge of the parts, as an offset from the start of the bin. The first and last entries
    are ignored. ``roots`` has a row for each part, and adds independent columns to ``error_roots``.
    """
    counts, edges, error_roots = bins
    joined_roots = np.pad(error_roots[:-1], ((0, len(shares)), (0, roots.shape[1])))
    joined_roots[-len(shares) :, error_roots.shape[1] :] = roots
    counts = np.append(counts[:-1], counts[-1] * shares)
    return Bins(counts, np.r_[edges[:-1], edges[-2] + cuts[1:-1], edges[-1]], joined_roots)


def _tilted_to(bins: Bins, mean: float) -> Bins:
    """If the counts barely allow the known ``mean``, split every occupied bin so as to meet it.

    Inside each bin the density is made proportional to ``exp(-x / length)``, with one length for all bins. This
    exponential tilt is the way to meet the mean that assumes least. A mean near the top of its range is handled by
    reflection.
    """
    shares = bins.counts / bins.counts.sum()
    widths = np.diff(bins.edges)
    # The place of the mean is 0 if all the mass lies on the bins' left edges, and 1 if it lies on their right edges.
    place = (mean - shares @ bins.edges[:-1]) / (shares @ widths)
    # With a single occupied bin, the mean is all that is known of the shape, so almost any mean gives a tilt.
    threshold = _EXTREME_MEAN if np.count_nonzero(shares) > 1 else 0.499
    if 1 - threshold < place < 1:
        return _tilted_to(bins.mirrored(), -mean).mirrored()
    centres = (bins.edges[1:] + bins.edges[:-1]) / 2
    error = np.sqrt(shares @ (centres - shares @ centres) ** 2 / bins.counts.sum())
    is_sampling_error = (0.5 - place) * (shares @ widths) < _STANDARD_ERRORS * error
    if not 0 < place < threshold or is_sampling_error or np.count_nonzero(shares) > _MOST_TILTED:
        return bins

    def excess(log_length: float) -> float:
        """Return the place of the tilted density's mean, less the required place."""
        # An exponential of scale L, truncated at the width w, has the mean L - w / (exp(w / L) - 1).
        length = np.exp(log_length)
        return float(
            shares @ (length - widths / np.expm1(np.minimum(widths / length, 700))) / (shares @ widths) - place
        )

    length = np.exp(optimize.brentq(excess, np.log(place * (shares @ widths) / 2), np.log(100 * widths.max())))
    counts = []
    edges = []
    error_roots = []
    for count, left, width, error_root in zip(bins.counts, bins.edges, widths, bins.error_roots, strict=False):
        steps = min(length, width / 4) * HAZARDS
        cuts = steps[steps < width / 1.2] if count else np.zeros(1)
        masses = -np.diff(np.exp(-np.append(cuts, width) / length))
        if len(cuts) == len(HAZARDS):  # The part beyond the last of the hazards is left empty.
            masses[-1] = 0
        counts.append(count * masses / masses.sum())
        edges.append(left + cuts)
        error_roots += [error_root] * len(cuts)
    return Bins(np.concatenate(counts), np.append(np.concatenate(edges), bins.edges[-1]), np.array(error_roots))


def pooled(counts: Floats, edges: Floats, dispersions: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool adjacent bins if they are too many for the candidates' dense fits, and return the three arguments."""
    if len(counts) <= _MOST_GROUPS:
        return counts, edges, dispersions
    base = np.linspace(0, len(counts), _MOST_GROUPS // 2 + 1)
    limits = group_limits(
        counts / dispersions, np.diff(edges) / dispersions, poisson_block_likelihood, base, _MOST_GROUPS
    )
    # Variances add, so a group's dispersion is the average of its bins', weighted by their counts.
    variances, sizes = (np.add.reduceat((counts + TINY) * each, limits[:-1]) for each in (dispersions, 1))
    return np.add.reduceat(counts, limits[:-1]), edges[limits], variances / sizes


def cell_edges(edges: Floats) -> Floats:
    """Return the edges of cells that subdivide the bins finely enough for a spline to follow the density.

    A coarse table gets at least about `_FEWEST_PIECES` cells. There are more beside a much narrower bin.
    """
    widths = np.diff(edges)
    parts = np.round(_FEWEST_PIECES * np.maximum(widths, 1 / len(widths)) + 1e-3).clip(1)
    return knots.graded(knots.subdivide(edges, parts.astype(int)))


class DensityPilot:
    """The weighted average of the candidates for a histogram, as a function on [0, 1].

    The candidates are fitted on a range that covers the occupied bins, any known mean and a margin. The pilot is zero
    outside that range. ``share`` is the part of all the counts that ``histogram`` holds, which is below 1 if narrow
    peaks were removed. The pilot is scaled by it.

    The attribute ``bins`` holds the result of `split_wide_bins`, ``ensemble`` the fitted candidates, and ``cells`` the
    breakpoints from which the spline's knots are chosen.
    """

    def __init__(self, histogram: Histogram, share: float = 1.0) -> None:
        self.bins = split_wide_bins(histogram)
        self.share = share
        mean = histogram.mean
        counts, edges, _ = self.bins
        occupied = np.array([edges[:-1][counts > 0][0], edges[1:][counts > 0][-1]])
        occupied = np.array([min(occupied[0], mean or 1), max(occupied[1], mean or 0)])
        self._occupied = occupied
        reach = occupied + _MARGIN * np.ptp(occupied) * np.array([-1, 1])
        # An end of [0, 1] that lies just beyond the margin is kept, to avoid cutting off a sliver.
        is_cut = np.array([reach[0], 1 - reach[1]]) > 0.1 * np.ptp(occupied)
        self._range = low, high = np.where(is_cut & (not histogram.is_periodic), reach, [0, 1])
        inner = (edges > low + 1e-6 * (high - low) * (low > 0)) & (edges < high - 1e-6 * (high - low) * (high < 1))
        kept = np.r_[low, edges[inner], high]
        owner = np.searchsorted(edges, (kept[1:] + kept[:-1]) / 2) - 1
        self._dispersions_at = histogram.dispersions_at
        dispersions = histogram.dispersions_in(edges)[owner]
        counts, edges, dispersions = pooled(counts[owner], self._to_range(kept), dispersions)
        if len(counts) == 1 and mean is None:  # One bin says nothing of the slope, so take the density to be flat.
            counts = np.repeat(counts / 2, 2)
            edges = np.array([0, 0.5, 1])
            dispersions = np.repeat(dispersions, 2)
        local_mean = None if mean is None else (mean - low) / (high - low)
        runs = histogram.runs and histogram.runs.regrouped(histogram.edges, low + (high - low) * edges, counts)
        self._data = BinnedCounts(counts, edges, cell_edges(edges), local_mean, dispersions, runs)
        self.ensemble = density_ensemble(self._data, histogram.is_periodic)
        self._automatic = self._data.interpolant(self.ensemble.automatic.values)
        self.cells = knots.graded(np.union1d([0, 1], np.append(low + (high - low) * self._data.cells[:-1], high)))

    def at(self, pilot: ModelAverage, x: Floats) -> Floats:
        """Evaluate the density that this average of the candidates gives at ``x``."""
        curve = self._automatic if pilot is self.ensemble.automatic else self._data.interpolant(pilot.values)
        return curve(self._to_range(x).clip(0, 1)) * self._scale(x)

    def height(self, x: Floats) -> Floats:
        """Return the height of the normalised histogram at ``x``, after wide bins were split."""
        counts, edges, _ = self.bins
        return (counts / counts.sum() / np.diff(edges))[locate(edges, x)[0]]

    def roots(self, pilot: ModelAverage, x: Floats) -> tuple[Floats, Floats]:
        """Return two roots of the pilot's covariance, each with a row for each x.

        The first is for the variance within the candidates. The second is for the variance between them, together with
        the errors of the shape inside the bins and of any fitted tail.
        """
        within, between = pilot.roots()
        within, between = (
            interpolate_rows(self._to_range(x), self._data.nodes, root) * self._scale(x)[:, None]
            for root in (within, np.column_stack([between, self._error_inside_bins(pilot)]))
        )
        of_tails = interpolate_rows(x, (self.bins.edges[1:] + self.bins.edges[:-1]) / 2, self.bins.error_roots)
        return within, np.hstack([between, of_tails * self.at(pilot, x)[:, None]])

    def floor(self, space: SplineSpace) -> Floats:
        """Return positive coefficients that are too small for the data to tell from zero.

        Their total mass is at most a tenth of an effective count, and at most 0.1%. It is shared equally among the
        B-splines, except that the shares decay outside the candidates' range.
        """
        low, high = self._range
        outside = np.maximum(np.maximum(low - space.greville, space.greville - high), 0) / (high - low)
        mass = np.minimum(0.1 * self._dispersions_at(space.greville) / self._data.counts.sum(), 1e-3)
        return mass / (space.size * space.masses) / (1 + outside) ** _FLOOR_DECAY

    def _error_inside_bins(self, pilot: ModelAverage) -> Floats:
        """Return an estimate of the error in the pilot's shape inside the bins, at the candidates' nodes.

        The candidates are alike, and can all be wrong together. So the pilot is compared with the derivative of a cubic
        spline that interpolates its cdf at the edges, rescaled to the same mass in each bin. The two differ where the
        bins are too wide for the shape.
        """
        data = self._data
        shares = np.bincount(data.owner, data.weights * pilot.values)
        alternative = CubicSpline(data.edges, np.append(0, np.cumsum(shares)))(data.nodes, 1).clip(TINY)
        return alternative * (shares / np.bincount(data.owner, data.weights * alternative))[data.owner] - pilot.values

    def _to_range(self, x: Floats) -> Floats:
        """Map x to the candidates' coordinate, in which their range is [0, 1]."""
        return (x - self._range[0]) / np.ptp(self._range)

    def _scale(self, x: Floats) -> Floats:
        """Return the factor that turns a density on the candidates' range into the pilot at ``x``.

        Where the range stops short of 0 or 1, the factor falls smoothly to zero over the outer half of the margin.
        """
        scale = np.full(np.shape(x), self.share / np.ptp(self._range))
        for end, inner, is_cut in zip(self._range, self._occupied, self._range != [0, 1], strict=True):
            if is_cut:
                scale *= np.sin(np.pi / 2 * np.clip(2 * (x - end) / (inner - end), 0, 1)) ** 4
        return scale
