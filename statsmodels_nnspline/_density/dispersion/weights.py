"""The noise in sums of weights, where the size of the weights changes along x.

A bin's sum of weights is taken to be a scaled Poisson variable: its variance is its mean times the bin's *dispersion*.
The sum over the dispersion is the bin's *effective count*, and the effective counts are like a sample from the density
over the dispersion. In the terms of a generalised linear model, a bin's prior weight is 1 / dispersion.

The sums are scaled to add up to the effective sample size, so the dispersions average 1 over the data. They are all 1
for plain counts, and for weights that do not depend on x.

A bin's own ratio of variance to sum estimates its dispersion, but is undefined if the bin is empty, and follows the
bin's own error if it has few entries. `estimate_dispersions` therefore smooths the ratios.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from ..._estimation.noise import squared_differences
from ..._splines.arrays import TINY, Floats

# Bins are pooled into blocks of about this many effective entries. With fewer, the log of a ratio is biased downwards.
_BLOCK_ENTRIES = 20
_MOST_BLOCKS = 500  # The smoother's time grows with the square of the number of blocks.
_STEP_VARIANCES = np.geomspace(1e-6, 100, 49)  # The log dispersion's steps between blocks have one of these variances.
# The dispersion is constant unless a chi-square test rejects that at this level. Skewed weights give the log ratios
# long tails, so the statistic is first divided by the margin.
_LEVEL = 1e-3
_MARGIN = 3.0
# The test takes the ratios' noise to be at least this, so that it ignores changes too small to matter to the fit.
_LEAST_NOISE = 0.5
_MOST_JUMPS = 2  # The estimate of the ratios' noise ignores this many jumps, as many as one narrow peak makes.


def estimate_dispersions(sums: Floats, variances: Floats) -> Floats | None:
    """Return the dispersion of each bin, or None unless it clearly changes along x.

    The bins are pooled into blocks, whose log ratios of variance to sum are smoothed and then interpolated. Only the
    relative sizes of the ``variances`` matter. A negative sum, of signed weights, counts by its size.
    """
    used = np.flatnonzero((sums != 0) & (variances > 0))
    sizes = np.abs(sums[used])
    variances = variances[used]
    # A bin with enough entries fills a block by itself.
    entries = np.minimum(sizes / variances * sizes, _BLOCK_ENTRIES)
    count = min(int(entries.sum() / _BLOCK_ENTRIES + 1e-6), _MOST_BLOCKS)
    if count < 2:
        return None
    # A bin that straddles two blocks is shared between them, so that the direction of x does not matter.
    bin_ends = np.append(0, np.cumsum(entries))
    block_ends = np.linspace(0, entries.sum(), count + 1)
    cuts = np.union1d(bin_ends, block_ends)
    is_kept = np.diff(cuts) > 1e-9  # A sliver is only rounding error.
    middles = (cuts[1:] + cuts[:-1])[is_kept] / 2
    lengths = np.diff(cuts)[is_kept]
    owner, block = (np.searchsorted(ends[1:-1], middles) for ends in (bin_ends, block_ends))
    block_sizes, block_variances, moments = (
        np.bincount(block, lengths / entries[owner] * values[owner]) for values in (sizes, variances, sizes * used)
    )
    ratios = block_variances / block_sizes
    logs = np.log(ratios)
    entries = block_sizes / ratios
    # With skewed weights, a small block usually lacks the large ones, and so has a low ratio that seems precise. The
    # test therefore counts no more entries than the overall ratio implies, plus 1.
    sure = np.minimum(entries, block_sizes * (sizes.sum() / variances.sum()) + 1)
    statistic = sure @ (logs - np.average(logs, weights=sure)) ** 2 / max(_noise(logs, sure), _LEAST_NOISE)
    if statistic < _MARGIN * special.chdtri(count - 1, _LEVEL):
        return None
    logs = _smoothed(logs, _noise(logs, entries) / entries)
    dispersions = np.exp(np.interp(np.arange(len(sums)), moments / block_sizes, logs - logs.max()))
    return dispersions / np.average(dispersions, weights=np.abs(sums))


def _noise(logs: Floats, entries: Floats) -> float:
    """Estimate the variance of a block's log ratio, times its effective entries, from the differences of neighbours.

    The value is near 0 for weights that are a function of x, and 1 for exponential weights. The largest differences are
    left out, as they may be jumps. The estimate is capped at half the number of blocks, since a few blocks cannot tell
    much noise from a true change.
    """
    squares = np.sort(squared_differences(logs, 1 / entries, 1))
    return min(float(squares[: len(squares) - min(_MOST_JUMPS, len(squares) // 4)].mean()), len(logs) / 2)


def _smoothed(logs: Floats, variances: Floats) -> Floats:
    """Smooth the blocks' log ratios as a random walk plus noise of these ``variances``.

    The variance of the steps maximises the likelihood of the first differences, which is REML. With D the difference
    matrix, those have the covariance ``step * I + D diag(variances) D'``, which is diagonal in the eigenvectors of its
    second term.
    """
    eigenvalues, vectors = linalg.eigh_tridiagonal(variances[1:] + variances[:-1], -variances[1:-1])
    differences = np.diff(logs) @ vectors
    totals = _STEP_VARIANCES[:, None] + np.maximum(eigenvalues, 0)
    best = totals[np.argmin(np.sum(np.log(totals) + differences**2 / totals, axis=1))]
    # Subtract the best linear estimate of the noise, which is diag(variances) D' inv(covariance) D logs.
    return logs + variances * np.diff(vectors @ (differences / best), prepend=0, append=0)


def sample_dispersions(values: Floats, weights: Floats, edges: Floats) -> Floats | None:
    """Return `estimate_dispersions` for the bins of a weighted sample. A bin's variance sums its squared weights."""
    relative = weights / weights.max()
    return estimate_dispersions(sums_in_bins(values, relative, edges), sums_in_bins(values, relative**2, edges))


def sums_in_bins(values: Floats, weights: Floats, edges: Floats) -> Floats:
    """Sum the weights of the values in each bin. A value beyond the edges counts in the nearest bin.

    NumPy's histogram takes differences of running totals, which would lose tiny weights that follow large ones.
    """
    return np.bincount(np.searchsorted(edges[1:-1], values, side="right"), weights, len(edges) - 1)


def in_bins(dispersions: Floats | None, edges: Floats, new_edges: Floats) -> Floats:
    """Return, for each new bin, the dispersion of the bin in which it starts, or of the nearest bin. None means 1."""
    if dispersions is None:
        return np.ones(len(new_edges) - 1)
    return dispersions[np.searchsorted(edges[1:-1], new_edges[:-1], side="right")]


def effective_counts(counts: Floats, shares: Floats, dispersions: Floats | None) -> tuple[Floats, Floats]:
    """Return the effective counts, and their expectations if the density gives the bins these ``shares``.

    The expectations are scaled to the same total, which is the maximum likelihood estimate of the overall size.
    """
    if dispersions is None:
        return counts, counts.sum() * shares
    observed = counts / dispersions
    relative = shares / dispersions
    return observed, relative * (observed.sum() / max(relative.sum(), TINY))
