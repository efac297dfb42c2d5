"""The robustness weights of ``robust=True``: a redescending M-estimate, by iterative reweighting from a running median.

A row's weight is a function of its residual in standard deviations, which under a family is the deviance residual. The
weight is exactly 1 up to 4 standard deviations, so that clean data keep their ordinary fit, and falls smoothly to 0 at
6. The residuals are first taken from a repeated running median of five rows, which follows any feature three rows
wide. They are then taken from the spline through the other rows, in the standard deviations of a prediction, which are
large where the curve is sharp.

Weights only rise from one round to the next. A row is therefore discounted only if it is far from both the median and
the spline, and the rounds cannot wear a peak down from its tip.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.ndimage import convolve1d, median_filter, percentile_filter

from ..._estimation.estimate import Request
from ..._splines import knots
from ..._splines.arrays import TINY, Floats, Ints, slice_sums
from ..rows import NEGLIGIBLE_ERROR, CurveRows
from .preliminary import preliminary_fit

# These two limits are in standard deviations.
FULL_WEIGHT_WITHIN = 4.0
_NO_WEIGHT_BEYOND = 6.0

_MEDIAN_ROWS = 5  # The running median spans this many rows, and so ignores up to two mistakes in a row.
_MEDIAN_PASSES = 3  # It is repeated, as Tukey does, so that three mistakes with good rows between them go too.
# The median cuts the tip off a peak. A row may therefore lie beyond it by this multiple of the median's own bulge,
# which is its height over the chord between the rows just outside its window.
_TIP_PER_BULGE = 2.0
# The first scale comes from this quantile of the absolute residuals. Their median would be too low, since many rows
# are their own running median.
_SCALE_QUANTILE = 0.75
_NEIGHBOURS = 15  # The local noise comes from this many rows on each side.
_MOST_ROUNDS = 10  # The spline is fitted at most this often.
_TOLERANCE = 0.01  # The rounds stop once no weight rises by more than this.


def first_weights(rows: CurveRows, is_periodic: bool) -> Floats:
    """Return each row's robustness weight, judged by its residual from the running median."""
    weights = np.ones(len(rows.x))
    # Neither of two outcomes can be far from the curve.
    if len(weights) < _MEDIAN_ROWS or rows.are_binary or not np.ptp(rows.y):
        return weights
    medians, tips = _running_median(rows, is_periodic)
    scales = _first_scales(rows, np.abs(rows.residuals(medians)), is_periodic)
    nearest = np.clip(rows.y, np.minimum(medians, tips), np.maximum(medians, tips))
    found = _weight_function(np.abs(rows.residuals(nearest)) / np.maximum(scales, _least_scale(rows, medians)))
    return found if len(knots.distinct(rows.x[found > 0])[0]) > 1 else weights  # A curve needs two x.


def final_weights(rows: CurveRows, request: Request, weights: Floats) -> Floats:
    """Raise the `first_weights` of the rows that the spline through the other rows can explain."""
    for _ in range(_MOST_ROUNDS):
        if weights.min() == 1:
            break
        mean, variance = preliminary_fit(rows.discounted(weights), request, rows.x)
        # With v the fit's variance over the row's, the leverage is h = weight * v. Leaving the row out divides both its
        # residual and v by 1 - h, and the variance of that residual is 1 plus the new v.
        relative = variance * rows.precisions(mean)
        rest = np.maximum(1 - weights * relative, 1e-9)
        residuals = rows.residuals(mean) / np.sqrt(rest * (rest + relative))
        found = _weights_at_own_scale(rows, residuals, _least_scale(rows, mean), request.is_periodic)
        rise = np.max(found - weights)
        weights = np.maximum(weights, found)
        if rise < _TOLERANCE:
            break
    return weights


def _weights_at_own_scale(rows: CurveRows, residuals: Floats, least: Floats | float, is_periodic: bool) -> Floats:
    """Return the weights of these residuals, at the scale that those same weights give, which is at least ``least``.

    The scale does not use the fit's weights. A run of mistakes that the fit has kept would raise it, and hide the rest.
    """
    sizes = np.abs(residuals)
    weights = _weight_function(sizes / np.maximum(_first_scales(rows, sizes, is_periodic), least))
    for _ in range(_MOST_ROUNDS):
        last = weights
        weights = _weight_function(sizes / np.maximum(_scales(rows, residuals, weights), least))
        if np.abs(weights - last).max() < _TOLERANCE:
            break
    return weights


def _weight_function(sizes: Floats) -> Floats:
    """Return Tukey's biweight of the part of each size that lies beyond `FULL_WEIGHT_WITHIN`."""
    excess = (sizes - FULL_WEIGHT_WITHIN) / (_NO_WEIGHT_BEYOND - FULL_WEIGHT_WITHIN)
    return (1 - excess.clip(0, 1) ** 2) ** 2


def _running_median(rows: CurveRows, is_periodic: bool) -> tuple[Floats, Floats]:
    """Return the running median at each row, and how far the tip of a peak or a trough could reach there.

    Without a period the rows are mirrored at each end, so that a steep start counts as half of a peak.
    """
    cells = _Cells.of(rows.x)
    reach = _MEDIAN_ROWS // 2 + 1
    mode = "wrap" if is_periodic else "mirror"
    medians = cells.medians_in_order(rows.y, is_periodic)
    for _ in range(_MEDIAN_PASSES):
        medians = median_filter(medians, _MEDIAN_ROWS, mode=mode)
    chords = convolve1d(medians, np.r_[0.5, np.zeros(2 * reach - 1), 0.5], mode=mode)
    return cells.shared_by_ties(medians), cells.shared_by_ties(medians + _TIP_PER_BULGE * (medians - chords))


def _first_scales(rows: CurveRows, sizes: Floats, is_periodic: bool) -> Floats:
    """Return each row's standard deviation, from a quantile of the ``sizes``: overall, or nearby if that is larger."""
    cells = _Cells.of(rows.x)
    mode = "wrap" if is_periodic else "mirror"
    window = min(2 * _NEIGHBOURS + 1, (len(sizes) - 1) | 1)
    # A window may end among tied rows. They are taken in both orders, so that the direction of x does not matter.
    nearby = np.maximum(
        *(percentile_filter(each, 100 * _SCALE_QUANTILE, window, mode=mode) for each in cells.sizes_in_order(sizes))
    )
    overall = np.quantile(sizes[rows.y != 0], _SCALE_QUANTILE)  # As in `_scales`, zeros do not count.
    return np.maximum(cells.shared_by_ties(nearby), overall) / special.ndtri((1 + _SCALE_QUANTILE) / 2)


def _scales(rows: CurveRows, residuals: Floats, weights: Floats) -> Floats:
    """Return the standard deviation for each row: the larger of two weighted root mean squares of the other residuals.

    One is over the nearby rows, which allows for uneven noise. The other is over all the residuals of the same sign,
    which allows for the long tail of skewed noise.
    """
    weights = weights * (rows.y != 0)  # Amounts that are mostly zero must be compared with each other.
    cell, firsts, counts, _ = _Cells.of(rows.x)
    # The window holds whole cells, so that the order of tied rows does not matter.
    start = np.searchsorted(firsts + counts, firsts - _NEIGHBOURS, "right")
    stop = np.searchsorted(firsts, firsts + counts + _NEIGHBOURS)
    side = (residuals > 0).astype(int)

    def sums_of_others(values: Floats) -> Floats:
        nearby = slice_sums(np.bincount(cell, values), start, stop)[cell]
        return np.maximum(np.array([nearby, np.bincount(side, values)[side]]) - values, 0)

    return np.sqrt(np.max(sums_of_others(weights * residuals**2) / (sums_of_others(weights) + 1e-9), axis=0))


def _least_scale(rows: CurveRows, mean: Floats) -> Floats | float:
    """Return a floor for the standard deviation of the residuals: 1 if it is known, or else that of the rounding."""
    if rows.is_noise_known or rows.are_counts:
        return 1.0
    # Rounded data may be nearly all equal. Two distinct values alone do not show a step of rounding.
    steps = np.diff(np.unique(rows.y))
    rounding = max(steps.min() / np.sqrt(12) if len(steps) > 1 else 0.0, 1e-12 * np.abs(mean).max())
    negligible = NEGLIGIBLE_ERROR * (np.ptp(mean) if rows.is_normal else mean)
    return np.maximum(rounding, negligible) * np.sqrt(rows.precisions(mean)) + TINY


class _Cells(NamedTuple):
    """The sorted rows, grouped by their distinct x so that no running statistic depends on the order of ties."""

    cell: Ints  # Each row's x has this rank among the distinct x.
    firsts: Ints  # So many rows come before each distinct x.
    counts: Ints  # So many rows lie at it.
    middles: Ints  # The two rows of this array hold the lower and the upper middle row at each x.

    @classmethod
    def of(cls, x: Floats) -> _Cells:
        firsts = knots.distinct(x)[1]
        counts = np.diff(firsts, append=len(x))
        middles = firsts + np.array([counts - 1, counts]) // 2
        return cls(np.repeat(np.arange(len(firsts)), counts), firsts, counts, middles)

    def sizes_in_order(self, sizes: Floats) -> tuple[Floats, Floats]:
        """Return the rows' ``sizes`` in order of x, with those of tied rows rising, and again with them falling.

        Tied rows all get their `_SCALE_QUANTILE`, if they are so many that it owes nothing to the largest. Among fewer,
        that would spread one mistake over them all.
        """
        rising, falling = (sizes[np.lexsort((sign * sizes, self.cell))] for sign in (1, -1))
        ranks = _SCALE_QUANTILE * (self.counts - 1)
        quantiles = np.repeat(np.interp(self.firsts + ranks, np.arange(len(sizes)), rising), self.counts)
        are_many = np.repeat(ranks <= self.counts - 2, self.counts)
        return np.where(are_many, quantiles, rising), np.where(are_many, quantiles, falling)

    def medians_in_order(self, values: Floats, is_periodic: bool) -> Floats:
        """Return the rows' ``values`` in order of x. Those of tied rows become their median.

        Any value between the two middle rows of an even number is a median. Their mean would turn one mistake in a pair
        into two, so the value is taken that is nearest to the median of the middle rows at the x on either side.
        """
        middles = values[np.lexsort((values, self.cell))][self.middles]
        padded = np.pad(middles, ((0, 0), (1, 1)), "wrap" if is_periodic else "reflect")
        around = np.median(np.vstack([padded[:, :-2], padded[:, 2:]]), axis=0)
        return np.repeat(np.clip(around, *middles), self.counts)

    def shared_by_ties(self, in_order: Floats) -> Floats:
        """Give each of the tied rows the value at their middle."""
        return in_order[self.middles].mean(axis=0)[self.cell]
