"""Bins for a raw sample: fine enough to lose nothing that a smooth density could show."""

from __future__ import annotations

import numpy as np

from .._splines.arrays import Floats

_CORE_BINS = 48  # over the bulk of a sample of up to `_LARGE_SAMPLE`; more only cost time
_LARGE_SAMPLE = 10_000  # from which they grow as the fourth root of its size, a little faster than a smooth fit's edf
_FENCE = 3  # interquartile ranges beyond the quartiles, Tukey's "far out": there the bulk ends
_TAIL_GROWTH = 1.4  # from one bin to the next beyond it, so that a far outlier adds few bins
_LARGEST_SHARE, _CROWDED = 0.04, 20  # a bin is halved while it holds over this share, and over this count
_MOST_HALVINGS = 20
_MOST_PLAUSIBLE_REPEATS = 10
_ON_GRID, _MOSTLY = 0.02, 0.95  # rounded values have gaps this close to multiples of a step, this often


def are_repeats(sample: Floats, weights: Floats) -> bool:
    """Whether the weights count occurrences. Survey weights are often whole too, but large, and on any values."""
    if np.any(weights != np.round(weights)):
        return False
    values = np.unique(sample)
    is_frequency_table = (
        len(values) == len(sample) and _rounding_step(values, weights.sum()) > np.median(np.diff(values)) / 2
    )
    return bool(is_frequency_table or weights.mean() <= _MOST_PLAUSIBLE_REPEATS)


def bin_edges(sample: Floats, weights: Floats, support: tuple[float, float]) -> Floats:
    """Even bins over the bulk, halved where it is dense and widening towards outliers."""
    values, owner = np.unique(sample, return_inverse=True)
    below = np.append(0, np.cumsum(np.bincount(owner, weights)))
    count = below[-1] if are_repeats(sample, weights) else len(sample)
    below *= count / below[-1]
    step = _rounding_step(values, count)
    low, high = _ends(values, step, support)
    first, third = values[np.searchsorted(below[1:], np.array([0.25, 0.75]) * count * (1 - 1e-12))]
    if first == third:
        first, third = np.quantile(values, [0.25, 0.75])
    core = max(low, first - _FENCE * (third - first)), min(high, third + _FENCE * (third - first))
    edges = np.linspace(*core, int(_CORE_BINS * np.clip(count / _LARGE_SAMPLE, 1, 1e4) ** 0.25) + 1)
    width = edges[1] - edges[0]
    edges = np.concatenate([core[0] - _tail(core[0] - low, width)[::-1], edges, core[1] + _tail(high - core[1], width)])
    edges[[0, -1]] = low, high
    for _ in range(_MOST_HALVINGS):
        place = np.append(np.searchsorted(values, edges[:-1]), len(values))
        crowded = (np.diff(below[place]) > max(_LARGEST_SHARE * count, _CROWDED)) & (np.diff(place) > 1)
        crowded &= np.diff(edges) > 1e-10 * (high - low)
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[crowded] / 2)
    if step:  # an edge that cuts a rounding interval would give it to one side
        inner = values[0] + step * (np.unique(np.floor((edges[1:-1] - values[0]) / step + 1e-6)) + 0.5)
        edges = np.concatenate([[low], inner[(inner > low + step / 100) & (inner < high - step / 100)], [high]])
    return edges


def _rounding_step(values: Floats, count: float) -> float:
    """The spacing of the grid that the values lie on, or 0. Without ties, rounding is too fine to matter."""
    gaps = np.diff(values)
    gaps = gaps[gaps > 1e-13 * np.abs(values[1:])]  # the others are ties but for floating point
    if len(gaps) + 1 >= count or not len(gaps):
        return 0.0
    for divisor in range(1, 6):
        multiples = gaps / gaps.min() * divisor
        near = multiples < 50
        if (
            near.sum() >= min(3, len(gaps))
            and np.mean(np.abs(multiples[near] - np.round(multiples[near])) < _ON_GRID) > _MOSTLY
        ):
            return float(gaps[near].sum() / np.round(multiples[near]).sum())
    return 0.0


def _ends(values: Floats, step: float, support: tuple[float, float]) -> tuple[float, float]:
    """The known bounds; failing those, the extremes plus their spacing, which is small at a cliff."""
    near = min(3, len(values) - 1)
    low = values[0] - (step / 2 if step else (values[near] - values[0]) / near)
    high = values[-1] + (step / 2 if step else (values[-1] - values[-1 - near]) / near)
    return support[0] if np.isfinite(support[0]) else low, support[1] if np.isfinite(support[1]) else high


def _tail(length: float, width: float) -> Floats:
    """Offsets of edges that start about ``width`` apart and end at ``length``."""
    if length < width / 10:
        return np.zeros(0)
    count = int(np.ceil(np.log1p(length / width * (_TAIL_GROWTH - 1)) / np.log(_TAIL_GROWTH)))
    offsets = np.cumsum(_TAIL_GROWTH ** np.arange(count))
    return offsets * length / offsets[-1]
