"""The pilot for a published table that describes one population: it reproduces the counts.

A table that comes with its mean is a summary of a population, not a draw from a smooth law. If it is as smooth as a
random sample would be, the two readings agree, and smoothing helps. If it is rougher, as survey weights and heaping
make it, then that roughness belongs to the population whose quantiles are wanted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, special

from .._estimation.candidates import Candidate, cubic_basis, log_axis
from .._splines.arrays import Floats
from .counts import TRACE, BinnedCounts

_FEWEST_BINS = 8  # with fewer, roughness cannot be told from the trend
_MOST_BINS = 100  # with more, it is a histogram rather than a table
_TREND_DEGREE = 4
_ROUGH_LEVEL = 0.01  # the chance of taking a random sample for a rough table, and so of reproducing its noise
_EXACT = 1e-3  # of the lam that REML chooses: the effects then take up all that the trend leaves


def as_tabulated(data: BinnedCounts) -> Candidate | None:
    """A trend times an effect for each half bin, if the table is rough and its counts allow its mean."""
    if data.mean is None or not _FEWEST_BINS <= len(data.counts) <= _MOST_BINS:
        return None
    basis, root = _trend_and_effects(data)
    shrunk = data.fit(basis, root)
    trend = np.exp(basis[:, len(root) :] @ shrunk.parameters[len(root) :])
    if not _is_rough(data.counts, data.to_counts @ trend + TRACE) or not _allows_mean(data, shrunk.values, data.mean):
        return None
    return replace(data.fit(basis, root, lam=_EXACT * shrunk.lam), root=shrunk.root)


def _trend_and_effects(data: BinnedCounts) -> tuple[Floats, Floats]:
    """The basis, effects first, and the root of a penalty that gives each effect a variance like that of a count."""
    bins = len(data.counts)
    effects = cubic_basis(data.rank, 2 * bins)
    trend = np.polynomial.legendre.legvander(2 * log_axis(*data.from_near_edge) - 1, _TREND_DEGREE)
    padded = data.counts + data.counts.mean() / 10  # so that an empty bin's effects are restrained too
    sizes = np.interp(np.arange(-1, 2 * bins + 2) / 2, np.arange(bins) + 0.5, padded)
    return np.hstack([effects, trend]), np.pad(np.diag(np.sqrt(sizes)), ((0, 0), (0, _TREND_DEGREE + 1)))


def _is_rough(counts: Floats, trend: Floats) -> bool:
    """Whether the counts zigzag about the trend by more than sampling would make them.

    Only the faster half of the residuals' cosine transform counts, which a smooth departure, such as a second mode,
    hardly reaches.
    """
    residuals = 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(trend + 3 / 8))  # Anscombe's, of variance 1
    fast = fft.dct(residuals, norm="ortho")[len(counts) // 2 :]
    return bool(special.chdtrc(len(fast), fast @ fast) < _ROUGH_LEVEL)


def _allows_mean(data: BinnedCounts, values: Floats, mean: float) -> bool:
    """Tilting each bin moves the mean by up to half the spread within bins; more takes spikes at their edges."""
    spread_within_bins = np.sqrt(data.counts @ np.diff(data.edges) ** 2 / 12 / data.counts.sum())
    return bool(abs(np.average(data.nodes, weights=values * data.weights) - mean) <= spread_within_bins / 2)
