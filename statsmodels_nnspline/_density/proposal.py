"""The pilot of a density, as a function on [0, 1]."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from .._estimation.pilots import Pilot
from .._estimation.projection import interpolate_rows
from .._splines import knots
from .._splines.arrays import TINY, Floats
from .._splines.space import SplineSpace, locate
from .counts import BinnedCounts
from .data import Histogram
from .pilots import density_ensemble
from .regrouping import cells_of, pooled, split_wide_bins

_MARGIN = 0.5  # of the occupied range: empty bins further out stay empty, and the pilots do not see them
_FADING = 8  # the power of the distance by which the floor falls out there, so that no common moment feels it


class Proposal:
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

    def at(self, pilot: Pilot, x: Floats) -> Floats:
        curve = self._automatic if pilot is self.ensemble.automatic else self._data.interpolant(pilot.values)
        return curve(self._local(x).clip(0, 1)) * self._scale(x)

    def height(self, x: Floats) -> Floats:
        counts, edges, _ = self.bins
        return (counts / counts.sum() / np.diff(edges))[locate(edges, x)[0]]

    def roots(self, pilot: Pilot, x: Floats) -> tuple[Floats, Floats]:
        """Of the covariance at ``x``: within the candidates; and between them, inside the bins and of any tail."""
        within, between = pilot.roots()
        within, between = (
            interpolate_rows(self._local(x), self._data.nodes, root) * self._scale(x)[:, None]
            for root in (within, np.column_stack([between, self._doubt_inside_bins(pilot)]))
        )
        of_tails = interpolate_rows(x, (self.bins.edges[1:] + self.bins.edges[:-1]) / 2, self.bins.doubts)
        return within, np.hstack([between, of_tails * self.at(pilot, x)[:, None]])

    def floor(self, space: SplineSpace) -> Floats:
        """Coefficients too low for the data to tell from zero: a tenth of a count, or 0.1%, shared among them all."""
        low, high = self._range
        outside = np.maximum(np.maximum(low - space.greville, space.greville - high), 0) / (high - low)
        return min(0.1 / self._data.counts.sum(), 1e-3) / (space.size * space.masses) / (1 + outside) ** _FADING

    def _doubt_inside_bins(self, pilot: Pilot) -> Floats:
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
