"""Overdispersion, measured by how much neighbouring counts scatter.

`_by_differences` estimates the variance of the counts over the Poisson variance, from the counts alone. The fit acts on
that estimate only if the scatter is large and general: see `dispersion_of_counts`. The same estimate on runs of bins,
`long_run_dispersion`, tells heaps, which cancel within a run, from sums of weights, which do not.

The check and refinement must also allow for scatter that is mild, or confined to some heaps, or they would take each
heap for a peak. From the counts alone such scatter cannot be told from a steep or narrow feature, so
`dispersion_about_fit` divides out the fitted curve first. It is capped by `_by_differences`.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..._estimation.noise import robust_variance, squared_differences
from ..._splines.arrays import TINY, Floats, running_sums
from ..tails import WIDE_BIN_RATIO

_FEWEST_BINS = 16  # Without a fit, it takes this many occupied bins to tell noise from structure.
_LOW_ORDER, _HIGH_ORDER = 2, 6  # The dispersion is estimated from differences of these two orders.
_LEAST_DISPERSION = 2.5  # Above this dispersion, a fit would follow the noise.
# Noise gives both orders the same estimate, to within this factor. Smooth peaks raise that of the low order more.
_LARGEST_ORDER_RATIO = 2.5
_FEWEST_TRIPLES = 8  # An estimate needs this many triples of adjacent cells, or runs of bins.
_MANY_BINS = 40  # It takes this many bins to tell sums of weights from heaps, or slight scatter from a few real steps.
# In fewer bins, the scatter must be at least this share of a typical count. Life tables show up to 4%, from large and
# small cohorts, and heaps over 10%.
_LEAST_RELATIVE_SCATTER = 0.07
_LEAST_PERSISTENCE = 0.4  # Sums of weights keep at least this share of their dispersion in runs of every length.
# At most this many triples are trimmed from the dispersion about a fit: as many as two narrow peaks would disturb.
# Roughness that recurs more often is heaping or overdispersion.
_MOST_TRIMMED = 6


def _by_differences(counts: Floats, widths: Floats, order: int) -> tuple[float, Floats]:
    """Estimate the dispersion from the standardised squared differences of the square roots of the heights.

    Return their mean, weighted by the counts, and those of them that involve any count.
    """
    squares = squared_differences(np.sqrt(counts / widths), 1 / (4 * widths), order)
    nearby_counts = np.convolve(counts, np.ones(order + 1), "valid")
    return float(np.average(squares, weights=nearby_counts + TINY)), squares[nearby_counts > 0]


def dispersion_of_counts(counts: Floats, edges: Floats, dispersions: Floats) -> float:
    """Estimate the factor by which the counts scatter more than their known ``dispersions`` explain.

    The result is 1 unless the roughness is general, which the median must show, and looks like noise, which gives low
    and high orders of differences about the same estimate. In a short table one real step disturbs most of the
    differences, so there the roughness must also be large beside the counts.
    """
    counts, widths = _effective(counts, edges, dispersions)
    if np.count_nonzero(counts) < _FEWEST_BINS:
        return 1.0
    by_low_order = _by_differences(counts, widths, _LOW_ORDER)[0]
    by_high_order, squares = _by_differences(counts, widths, _HIGH_ORDER)
    if len(counts) < _MANY_BINS and by_high_order * counts.sum() < _LEAST_RELATIVE_SCATTER**2 * (counts @ counts):
        return 1.0
    is_general = robust_variance(squares) > _LEAST_DISPERSION and by_low_order < _LARGEST_ORDER_RATIO * by_high_order
    return max(by_high_order, 1.0) if is_general else 1.0


def long_run_dispersion(counts: Floats, widths: Floats) -> float:
    """Return the least dispersion of the sums over runs of bins, of any length tried, and at least 1."""
    estimates = []
    for length in np.unique(np.geomspace(1, max(len(counts) // _FEWEST_TRIPLES, 1), 40).round().astype(int)):
        sums, spans = (running[length:] - running[:-length] for running in running_sums(counts, widths))
        # Runs that do not overlap are independent. The estimate is averaged over a few places for the first of them.
        starts = range(0, length, 1 + length // _FEWEST_TRIPLES)
        estimates.append(
            np.mean([_by_differences(sums[at::length], spans[at::length], _LOW_ORDER)[0] for at in starts])
        )
    return max(float(min(estimates)), 1.0)


def are_sums_of_weights(counts: Floats, edges: Floats, dispersions: Floats, dispersion: float) -> bool:
    """Whether weights or clustered sampling, rather than heaps, explain this `dispersion_of_counts`.

    The scatter must persist in long runs, and the sample that it implies must have a value for each occupied bin.
    """
    counts, widths = _effective(counts, edges, dispersions)
    if len(counts) < _MANY_BINS or counts.sum() / dispersion < np.count_nonzero(counts):
        return False
    return long_run_dispersion(counts, widths) > _LEAST_PERSISTENCE * dispersion


def dispersion_about_fit(counts: Floats, expected: Floats, widths: Floats) -> float:
    """Estimate the overdispersion of ``counts`` about ``expected``. Return 1 unless it is clearly larger.

    Given the total of three adjacent cells, the middle count is binomial, with a probability that a smooth misfit
    hardly changes. The estimate is a trimmed mean of Pearson's statistics for these binomials. Each triple is weighted
    by its total, since heaping grows with the counts.

    A curve that misses many narrow peaks would raise that estimate, and so excuse itself. The estimate is therefore
    capped by one from high differences of the counts alone, which cancel any peak that spans a few cells.
    """
    if len(counts) < _FEWEST_TRIPLES + 2:
        return 1.0
    totals, expected_totals = (np.convolve(values, np.ones(3), "valid") for values in (counts, expected))
    share = expected[1:-1] / expected_totals
    # Each term is Pearson's statistic times the triple's total.
    weighted = (counts[1:-1] - totals * share) ** 2 / np.maximum(share * (1 - share), 1e-3)
    dropped = min(_MOST_TRIMMED, int(_effective_number(np.minimum(totals, np.sort(totals)[-_MOST_TRIMMED])) / 4))
    kept = np.argpartition(-weighted, dropped)[dropped:]
    effective = _effective_number(totals[kept])
    if effective < _FEWEST_TRIPLES:
        return 1.0
    # Correct for the trimming. A chi-square on 1 degree of freedom, with the same share of its upper tail dropped, has
    # the mean F_3(cut) / F_1(cut), where F_k is the chi-square cdf on k degrees of freedom.
    cut = special.chdtri(1, dropped / (dropped + effective))
    trimmed_mean = special.chdtr(3, cut) / special.chdtr(1, cut)
    estimate = float(weighted[kept].sum() / totals[kept].sum() / trimmed_mean)
    if estimate <= 1 + 4 / np.sqrt(effective):  # The margin is two standard errors.
        return 1.0
    return float(np.clip(_by_differences(counts, widths, _HIGH_ORDER)[0] * _LARGEST_ORDER_RATIO, 1, estimate))


def _effective_number(weights: Floats) -> float:
    """Return Kish's effective sample size, ``sum(w)^2 / sum(w^2)``."""
    return float(weights.sum() ** 2 / (weights @ weights + TINY))


def inner_bins(counts: Floats, edges: Floats) -> slice:
    """Return the slice from the first occupied bin to the last.

    An end bin that is open or wide is left out, because its count is that of a whole tail.
    """
    widths = np.diff(edges)
    is_used = counts > 0
    if len(counts) > 2:
        is_used[[0, -1]] &= widths[[0, -1]] <= WIDE_BIN_RATIO * widths[[1, -2]]
    used = np.flatnonzero(is_used)
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)


def _effective(counts: Floats, edges: Floats, dispersions: Floats) -> tuple[Floats, Floats]:
    """Return the counts and widths of the `inner_bins`, both over their dispersions. Such counts are Poisson."""
    inner = inner_bins(counts, edges)
    return (counts / dispersions)[inner], (np.diff(edges) / dispersions)[inner]
