"""Pooling of many bins or periodogram ordinates into fewer groups, which are narrowest where the level changes.

The changes are found by fitting a piecewise constant level, by penalised likelihood over all dyadic partitions. Each
bin or ordinate is described by a *total* and a *size*, whose ratio estimates the level: a count and the bin's width, or
an ordinate times its gamma shape and that shape. Both add up when neighbours are pooled.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from .._splines.arrays import Floats, Ints

# A function of this type maps the total and the size of a block to twice its maximised log-likelihood under a constant
# level. It may omit terms whose sum is the same for every partition.
BlockLikelihood = Callable[[Floats, Floats], Floats]

# Each segment is cut into this many groups, because one that seems level may still hold the flank of a peak.
_GROUPS_PER_SEGMENT = 4


def poisson_block_likelihood(total: Floats, width: Floats) -> Floats:
    """The `BlockLikelihood` of Poisson counts with this ``total``, in bins of this combined ``width``."""
    return 2 * xlogy(total, total / width)


def gamma_block_likelihood(total: Floats, shape: Floats) -> Floats:
    """The `BlockLikelihood` of gamma variables whose shapes sum to ``shape``, and whose weighted sum is ``total``."""
    return -2 * shape * np.log(total / shape)


def level_changes(totals: Floats, sizes: Floats, likelihood: BlockLikelihood, most: float = np.inf) -> Ints:
    """Return at most ``most`` indices, including both ends, that bound segments of about constant level.

    The penalty for each segment is raised until there are few enough.
    """
    # Among n tries, the largest gain that noise alone gives is about 2 log(n). The 4 is a margin.
    penalty = 2 * np.log(len(totals)) + 4
    while len(segments := _best_dyadic_partition(totals, sizes, likelihood, penalty)) > most:
        penalty *= 3
    return segments


def group_limits(totals: Floats, sizes: Floats, likelihood: BlockLikelihood, base: Floats, most: int) -> Ints:
    """Return the indices that bound the groups: ``base``, and up to ``most`` more that follow the changes of level."""
    segments = level_changes(totals, sizes, likelihood, most / _GROUPS_PER_SEGMENT)
    finer = np.interp(np.arange(0, len(segments) - 1, 1 / _GROUPS_PER_SEGMENT), np.arange(len(segments)), segments)
    return np.unique(np.concatenate([base, finer, [len(totals)]]).astype(int))


def _best_dyadic_partition(totals: Floats, sizes: Floats, likelihood: BlockLikelihood, penalty: float) -> Ints:
    """Return the limits of the dyadic partition that maximises the sum over its blocks of ``likelihood - penalty``.

    The maximum is found exactly, by dynamic programming on the binary tree of blocks.
    """
    # Going up the tree, record whether each block scores better whole or split into its two best-partitioned halves.
    count = len(totals)
    splits = []
    best = likelihood(totals, sizes) - penalty
    while len(totals) > 1:
        pairs = np.arange(0, len(totals), 2)
        totals, sizes, apart = (np.add.reduceat(values, pairs) for values in (totals, sizes, best))
        whole = likelihood(totals, sizes) - penalty
        splits.append(apart > whole + 1e-9 * np.abs(whole))
        best = np.maximum(apart, whole)

    # Going down from the root, follow the blocks that were split, and collect their midpoints.
    limits = [np.array([0, count])]
    blocks = np.zeros(1, int)
    for level, split in reversed(list(enumerate(splits))):
        blocks = blocks[blocks < len(split)]
        blocks = blocks[split[blocks]]
        limits.append(np.minimum((2 * blocks + 1) << level, count))
        blocks = np.concatenate([2 * blocks, 2 * blocks + 1])
    return np.unique(np.concatenate(limits))
