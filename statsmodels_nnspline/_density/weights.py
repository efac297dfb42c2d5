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
from scipy import linalg

from .._splines.arrays import TINY, Floats

# Bins are pooled into blocks of about this many effective entries. With fewer, the log of a ratio is biased downwards.
_BLOCK_ENTRIES = 20
_MOST_BLOCKS = 500  # The smoother's time grows with the square of the number of blocks.
# A block's log ratio has one of these variances, divided by its effective entries. The value is near 0 for weights that
# are a function of x, 1 for exponential weights, and 16 for lognormal ones whose log has the standard deviation 1.
_NOISE_VARIANCES = np.geomspace(1e-3, 1e3, 43)
# A few blocks cannot tell much noise from a true change, so variances above 1 have a half-normal prior on their log.
_LOG_PRIOR = -((np.log(np.maximum(_NOISE_VARIANCES, 1)) / 1.5) ** 2) / 2
_STEP_VARIANCES = np.geomspace(1e-6, 100, 49)  # The log dispersion's steps between blocks have one of these variances.
# The dispersion is constant unless letting it vary raises the log marginal likelihood by this much for each unit of
# the log of the number of blocks. More blocks give skewed weights more chances to look like a change.
_LEAST_GAIN = 3.0


def estimate_dispersions(sums: Floats, variances: Floats) -> Floats | None:
    """Return the dispersion of each bin, or None unless it clearly changes along x.

    The bins are pooled into blocks, whose log ratios of variance to sum are smoothed and then interpolated. Only the
    relative sizes of the ``variances`` matter. A negative sum, of signed weights, counts by its size.
    """
    used = np.flatnonzero((sums != 0) & (variances > 0))
    sizes, variances = np.abs(sums[used]), variances[used]
    # A bin with enough entries fills a block by itself.
    entries = np.minimum(sizes / variances * sizes, _BLOCK_ENTRIES)
    count = min(int(entries.sum() / _BLOCK_ENTRIES + 1e-6), _MOST_BLOCKS)
    if count < 2:
        return None
    # A bin that straddles two blocks is shared between them, so that the direction of x does not matter.
    bin_ends, block_ends = np.append(0, np.cumsum(entries)), np.linspace(0, entries.sum(), count + 1)
    cuts = np.union1d(bin_ends, block_ends)
    is_kept = np.diff(cuts) > 1e-9  # A sliver is only rounding error.
    middles, lengths = (cuts[1:] + cuts[:-1])[is_kept] / 2, np.diff(cuts)[is_kept]
    owner, block = (np.searchsorted(ends[1:-1], middles) for ends in (bin_ends, block_ends))
    block_sizes, block_variances, moments = (
        np.bincount(block, lengths / entries[owner] * values[owner]) for values in (sizes, variances, sizes * used)
    )
    ratios = block_variances / block_sizes
    logs, likelihood = _smoothed(np.log(ratios), block_sizes / ratios)
    # With skewed weights, a small block usually lacks the large ones, and so has a low ratio that seems precise. If the
    # dispersion is constant, its entries are better counted by the overall ratio, plus 1 for the block's own.
    counted = block_sizes / ratios, block_sizes * (sizes.sum() / variances.sum()) + 1
    if likelihood < max(_likelihood_of_constant(np.log(ratios), each) for each in counted) + _LEAST_GAIN * np.log(
        count
    ):
        return None
    dispersions = np.exp(np.interp(np.arange(len(sums)), moments / block_sizes, logs - logs.max()))
    return dispersions / np.average(dispersions, weights=np.abs(sums))


def _smoothed(logs: Floats, entries: Floats) -> tuple[Floats, float]:
    """Smooth the blocks' log ratios as a random walk plus noise. Return them with the log marginal likelihood.

    The variances of the steps and of the noise maximise the likelihood of the first differences, which is REML. With D
    the difference matrix, those have the covariance ``step * I + noise * D diag(1 / entries) D'``, which is diagonal in
    the eigenvectors of its second term.
    """
    spreads = 1 / entries
    eigenvalues, vectors = linalg.eigh_tridiagonal(spreads[1:] + spreads[:-1], -spreads[1:-1])
    differences, steps = np.diff(logs) @ vectors, _STEP_VARIANCES
    variances = steps[:, None, None] + _NOISE_VARIANCES[:, None] * np.maximum(eigenvalues, 1e-15 * eigenvalues.max())
    likelihoods = _LOG_PRIOR - np.sum(np.log(variances) + differences**2 / variances, axis=2) / 2
    step, noise = np.unravel_index(likelihoods.argmax(), likelihoods.shape)
    # Subtract the best linear estimate of the noise, which is noise * diag(1 / entries) D' inv(covariance) D logs.
    solved = vectors @ (differences / variances[step, noise])
    return logs + _NOISE_VARIANCES[noise] * spreads * np.diff(solved, prepend=0, append=0), float(likelihoods.max())


def _likelihood_of_constant(logs: Floats, entries: Floats) -> float:
    """Return the log marginal likelihood that `_smoothed` would give if the walk took no steps."""
    squares = entries @ (logs - np.average(logs, weights=entries)) ** 2
    log_determinants = (len(logs) - 1) * np.log(_NOISE_VARIANCES) + np.log(entries.sum()) - np.log(entries).sum()
    return float(np.max(_LOG_PRIOR - (log_determinants + squares / _NOISE_VARIANCES) / 2))


def sample_dispersions(values: Floats, weights: Floats, edges: Floats) -> Floats | None:
    """Return `estimate_dispersions` for the bins of a weighted sample. A bin's variance sums its squared weights."""
    owner, relative = np.searchsorted(edges[1:-1], values, side="right"), weights / weights.max()
    return estimate_dispersions(*(np.bincount(owner, relative**power, len(edges) - 1) for power in (1, 2)))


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
    observed, relative = counts / dispersions, shares / dispersions
    return observed, relative * (observed.sum() / max(relative.sum(), TINY))
