"""Counts that scatter more than a sample would, through weights, clustered sampling or heaping."""

from __future__ import annotations

import numpy as np
from scipy import fft, signal, special

from .._estimation.noise import robust_variance, squared_differences
from .._splines.arrays import TINY, Floats, running_sums

_FEWEST_TRIPLES = 8
_FEWEST_RUNS = 8  # The longest run of bins is this share of them all.
_ISOLATED = 6  # triples that two narrow peaks would upset. What recurs more often is heaping, or overdispersion
_FEWEST_BINS = 16  # It takes so many occupied bins to tell noise from structure, with no fit to go by.
_FEWEST_FOR_WEIGHTS = 40  # It takes so many to tell white noise from heaps.
_FLAT = 0.2  # The median of a white periodogram is 0.45 of its mean, and that of heaps a far smaller share.
_LOW_ORDER, _HIGH_ORDER = 2, 6  # of differences
_CLEAR = 2.5  # the dispersion from which a fit would chase the noise
_WHITE = 2.5  # noise gives both orders the same estimate, to within this factor; smooth peaks give the low one more


def dispersion_of_counts(counts: Floats, widths: Floats) -> float:
    """From the counts alone. 1 unless most neighbours clearly differ too much, and as white noise would."""
    if np.count_nonzero(counts) < _FEWEST_BINS:
        return 1.0
    roots, variances = np.sqrt(counts / widths), 1 / (4 * widths)
    estimates = []
    for order in _LOW_ORDER, _HIGH_ORDER:
        squares = squared_differences(roots, variances, order)
        around = np.convolve(counts, np.ones(order + 1), "valid")
        estimates.append(float(np.average(squares, weights=around)))
    typical = robust_variance(squares[around > 0])
    is_general = typical > _CLEAR and estimates[0] < _WHITE * estimates[1]
    return max(estimates[1], 1.0) if is_general else 1.0


def is_white(counts: Floats, widths: Floats) -> bool:
    """Whether the counts scatter at every wavelength alike, as under weights or clustered sampling.

    Heaps recur, or cancel against their neighbours, so their power lies in a few lines and at the shortest wavelengths.
    """
    if len(counts) < _FEWEST_FOR_WEIGHTS:
        return False
    power = fft.dct(np.sqrt(counts / widths) * signal.windows.hann(len(counts)))[len(counts) // 6 :] ** 2
    return bool(np.median(power[: len(power) // 2]) > _FLAT * power.mean())


def dispersion_about_fit(counts: Floats, expected: Floats) -> float:
    """From each cell's share of the three about it, which a smooth misfit hardly moves; 1 unless clearly more.

    Triples weigh by their counts, since heaping grows with them.
    """
    if len(counts) < _FEWEST_TRIPLES + 2:
        return 1.0
    totals, around = (np.convolve(values, np.ones(3), "valid") for values in (counts, expected))
    share = expected[1:-1] / around
    weighted = (counts[1:-1] - totals * share) ** 2 / np.maximum(share * (1 - share), 1e-3)  # Pearson's, times totals
    dropped = min(_ISOLATED, int(_effective(np.minimum(totals, np.sort(totals)[-_ISOLATED])) / 4))
    kept = np.argpartition(-weighted, dropped)[dropped:]
    effective = _effective(totals[kept])
    if effective < _FEWEST_TRIPLES:
        return 1.0
    cut = special.chdtri(1, dropped / (dropped + effective))
    trimmed_mean = special.chdtr(3, cut) / special.chdtr(1, cut)  # of a chi-square whose top is dropped likewise
    estimate = float(weighted[kept].sum() / totals[kept].sum() / trimmed_mean)
    return estimate if estimate > 1 + 4 / np.sqrt(effective) else 1.0  # two standard errors


def long_run_dispersion(residuals: Floats, expected: Floats) -> float:
    """The least overdispersion that sums over runs of bins show. Heaps cancel within a long run, and weights do not.

    It comes from second differences of the sums of adjacent runs, which a smooth misfit hardly moves.
    """
    sums, estimates = running_sums(residuals, expected), []
    for length in np.unique(np.geomspace(1, max(len(residuals) // _FEWEST_RUNS, 1), 40).round().astype(int)):
        runs = sums[:, length:] - sums[:, :-length]
        before, middle, after = runs[:, : -2 * length], runs[:, length:-length], runs[:, 2 * length :]
        estimates.append(np.sum((before - 2 * middle + after)[0] ** 2) / np.sum((before + 4 * middle + after)[1]))
    return max(float(min(estimates)), 1.0)


def _effective(weights: Floats) -> float:
    """Kish's number of equal weights."""
    return float(weights.sum() ** 2 / (weights @ weights + TINY))
