"""Pooling of long runs of bins or ordinates into fewer groups, finest where the data change."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import xlogy

from .._splines.arrays import Floats, Ints

Fit = Callable[[Floats, Floats], Floats]  # twice the log-likelihood of a constant level, from a total and its size
_GROUPS_PER_SEGMENT = 4  # a stretch that passes for level may still hold the flank of a peak


def poisson_fit(total: Floats, width: Floats) -> Floats:
    return 2 * xlogy(total, total / width)


def gamma_fit(total: Floats, shape: Floats) -> Floats:
    return -2 * shape * np.log(total / shape)


def level_changes(totals: Floats, sizes: Floats, fit: Fit, most: float = np.inf) -> Ints:
    """Indexes that bound at most ``most`` stretches of about constant level."""
    price = 2 * np.log(len(totals)) + 4  # the largest gain that noise gives in so many tries, and a margin
    while len(segments := _segments(totals, sizes, fit, price)) > most:
        price *= 3
    return segments


def group_limits(totals: Floats, sizes: Floats, fit: Fit, base: Floats, most: int) -> Ints:
    """Indexes that bound the groups: ``base``, and up to ``most`` more that follow the changes of level."""
    segments = level_changes(totals, sizes, fit, most / _GROUPS_PER_SEGMENT)
    finer = np.interp(np.arange(0, len(segments) - 1, 1 / _GROUPS_PER_SEGMENT), np.arange(len(segments)), segments)
    return np.unique(np.concatenate([base, finer, [len(totals)]]).astype(int))


def _segments(totals: Floats, sizes: Floats, fit: Fit, price: float) -> Ints:
    """The best partition into dyadic blocks of constant level, at a price for each block."""
    count, splits = len(totals), []
    best = fit(totals, sizes) - price
    while len(totals) > 1:
        pairs = np.arange(0, len(totals), 2)
        totals, sizes, apart = (np.add.reduceat(values, pairs) for values in (totals, sizes, best))
        whole = fit(totals, sizes) - price
        splits.append(apart > whole + 1e-9 * np.abs(whole))
        best = np.maximum(apart, whole)
    limits, blocks = [np.array([0, count])], np.zeros(1, int)
    for level, split in reversed(list(enumerate(splits))):
        blocks = blocks[blocks < len(split)]
        blocks = blocks[split[blocks]]
        limits.append(np.minimum((2 * blocks + 1) << level, count))
        blocks = np.concatenate([2 * blocks, 2 * blocks + 1])
    return np.unique(np.concatenate(limits))
