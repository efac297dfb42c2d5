"""From a raw sample to its atoms, and to bins for the rest: fine enough to lose nothing smooth."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._splines.arrays import Floats, Mask
from .histograms import narrowest_widths
from .ties import Grid, are_zeros_exact, common_step, grid_of, heaps_of, piles, snapped

_CORE_BINS = 48  # over the bulk of a sample of up to `_LARGE_SAMPLE`; more only cost time
_LARGE_SAMPLE = 10_000  # from which they grow as the fourth root of its size, a little faster than a smooth fit's edf
_FENCE = 3  # interquartile ranges beyond the quartiles, Tukey's "far out": there the bulk ends
_TAIL_GROWTH = 1.4  # from one bin to the next beyond it, so that a far outlier adds few bins
_LARGEST_SHARE, _CROWDED = 0.04, 20  # a bin is halved while it holds over this share, and over this count
_MOST_HALVINGS = 100  # about 30 decades
_MOST_PLAUSIBLE_REPEATS = 10
_SMALL = 4  # the mean of such counts, in steps
_COARSE = 0.1  # a step, in standard deviations, from which half of one moves the cdf by about 2%
_FURTHEST = 2  # times the extreme's distance from the median: an outlier makes any tail look heavy
_EXTREMES = 24  # values at each end that give the tail's index and scale
_INDEXES = np.linspace(-1, 0.6, 17)  # from a hard edge, through an exponential tail at 0, to a heavy one
_INDEX_DOUBT = 0.3  # about the standard error of that index: the extension allows for a tail this much heavier
_BEYOND = 0.002  # of one observation's mass: what may lie beyond each end


class Binned(NamedTuple):
    counts: Floats
    edges: Floats
    sample: Floats  # rows of the values that are no atoms, as given and sorted, and of their weights
    atoms: Floats  # a row of the value and the weight for each
    notes: list[str]
    warnings: list[str]  # These are given as warnings too.
    are_small_counts: bool  # whole steps from an atom at zero, so few that spreading them would move their mean

    def mirrored(self) -> Binned:
        sample, atoms = self.sample[:, ::-1] * [[-1], [1]] + 0.0, self.atoms[::-1] * [-1, 1] + 0.0  # Adding 0 mends -0.
        return self._replace(counts=self.counts[::-1], edges=0.0 - self.edges[::-1], sample=sample, atoms=atoms)


def are_repeats(sample: Floats, weights: Floats) -> bool:
    """Whether the weights count occurrences. Survey weights are often whole too, but large, and on any values."""
    if np.any(weights != np.round(weights)):
        return False
    if weights.mean() <= _MOST_PLAUSIBLE_REPEATS:
        return True
    values = np.unique(sample)
    return bool(len(values) == len(sample) and common_step(values) > np.median(np.diff(values)) / 2)


def bin_sample(sample: Floats, weights: Floats, support: tuple[float, float], is_periodic: bool) -> Binned:
    if sample.max() <= 0 and not is_periodic:  # The rules for a floor at zero serve for a ceiling too.
        return _resolvable(_binned(-sample, weights, (-support[1], -support[0]), False).mirrored())
    return _resolvable(_binned(sample, weights, support, is_periodic))


def _resolvable(binned: Binned) -> Binned:
    """With any bins merged that are too narrow for floating point, at their place in the range."""
    edges, least, kept = binned.edges, 2 * narrowest_widths(binned.edges), [0]
    for index in range(1, len(edges) - 1):
        if min(edges[index] - edges[kept[-1]], edges[-1] - edges[index]) >= least[index]:
            kept.append(index)
    if len(kept) == len(binned.counts):
        return binned
    warning = (
        "sample spans too many orders of magnitude for one spline, so its closest values share a bin and their "
        "quantiles are unreliable: fit the logs of their sizes."
    )
    return binned._replace(counts=np.add.reduceat(binned.counts, kept), edges=edges[[*kept, -1]], warnings=[warning])


def _binned(sample: Floats, weights: Floats, support: tuple[float, float], is_periodic: bool) -> Binned:
    values, owner = np.unique(sample, return_inverse=True)
    is_repeated = are_repeats(sample, weights)
    ties, notes = np.bincount(owner, weights if is_repeated else None).astype(float), []
    if is_repeated:  # the same, however the repeats were given
        sample, weights, owner = values, ties, np.arange(len(values))
    is_atom = piles(values, ties)
    # A pile that is off the heaps' grid would hide it.
    if heaps := heaps_of(values, ties) or heaps_of(values[~is_atom], ties[~is_atom]):
        grid: Grid | None = heaps[0]
        is_atom = piles(values, ties, heaps[1])
    else:
        grid = grid_of(values[~is_atom], ties[~is_atom]) if np.sum(~is_atom) > 1 else grid_of(values, ties)
    if grid and not is_periodic and are_zeros_exact(sample, weights, grid):
        is_atom[0] = True
    atoms = np.column_stack([values, np.bincount(owner, weights)])[is_atom]
    rest, masses, count = sample[~is_atom[owner]], weights[~is_atom[owner]], float(ties[~is_atom].sum())
    if not grid and np.ptp(rest) == 0:
        grid = Grid(float(np.abs(atoms[:, 0] - rest[0]).min()), float(rest[0]))
    limits = _hard_limits(values, is_atom, support)
    is_partly_rounded = bool(grid and not grid.holds(rest).all())
    if grid and is_partly_rounded:
        notes.append(f"The sample is partly rounded to steps of {grid.step:.6g}, so all of it was read at that step.")
    if grid and grid.step > _COARSE * np.std(sample):
        notes.append(
            f"The values were read as rounded to steps of {grid.step:.6g}, so the share up to and including a value v "
            f"is cdf(v + {grid.step / 2:.6g})."
        )
    if is_periodic and grid:  # the cell on the seam lies half at each end
        on_seam = np.minimum(rest - support[0], support[1] - rest) < grid.step / 100
        rest = np.r_[rest[~on_seam], np.repeat(support, on_seam.sum())]
        masses = np.r_[masses[~on_seam], np.tile(masses[on_seam] / 2, 2)]
    rest, masses = np.array([rest, masses])[:, np.argsort(rest, kind="stable")]
    if grid and len(atoms) and is_atom[0] and values[0] == limits[0] and rest[0] - values[0] < 1.5 * grid.step:
        limits, support = (
            (values[0] + grid.step / 2, limits[1]),
            (-np.inf, support[1]),
        )  # its cell is empty for no reason
    values_read, masses_read = rest, masses
    if grid and is_partly_rounded:
        values_read, masses_read = snapped(rest, masses, grid)
        values_read, masses_read = np.array([values_read.clip(*limits), masses_read])[:, np.argsort(values_read)]
    edges = _edges(values_read, masses_read * (count / masses.sum()), grid, support, limits)
    counts = np.bincount(np.searchsorted(edges[1:-1], values_read, side="right"), masses_read, len(edges) - 1)
    are_small_counts = bool(
        grid and is_atom[0] and values[0] == 0 and rest @ masses < _SMALL * grid.step * masses.sum()
    )
    return Binned(counts, edges, np.array([rest.clip(*edges[[0, -1]]), masses]), atoms, notes, [], are_small_counts)


def _hard_limits(values: Floats, is_atom: Mask, support: tuple[float, float]) -> tuple[float, float]:
    """The known bounds. Failing those, a pile on an extreme marks a floor or a cap, and data of one sign keep to it."""
    low = values[0] if is_atom[0] else 0.0 if values[0] >= 0 else -np.inf
    high = values[-1] if is_atom[-1] else 0.0 if values[-1] <= 0 else np.inf
    return support[0] if np.isfinite(support[0]) else low, support[1] if np.isfinite(support[1]) else high


def _edges(
    sample: Floats, counts: Floats, grid: Grid | None, support: tuple[float, float], limits: tuple[float, float]
) -> Floats:
    """Even bins over the bulk, halved where it is dense and widening towards outliers."""
    values, firsts = np.unique(sample, return_index=True)
    ties, step = np.add.reduceat(counts, firsts), grid.step if grid else 0.0
    below = np.append(0, np.cumsum(ties))
    low = support[0] if np.isfinite(support[0]) else max(-_upper_end(-values[::-1], ties[::-1], step), limits[0])
    high = support[1] if np.isfinite(support[1]) else min(_upper_end(values, ties, step), limits[1])
    first, third = values[np.searchsorted(below[1:], np.array([0.25, 0.75]) * below[-1] * (1 - 1e-12))]
    if first == third:
        first, third = np.quantile(values, [0.25, 0.75]) if len(values) > 1 else (low, high)
    core = max(low, first - _FENCE * (third - first)), min(high, third + _FENCE * (third - first))
    edges = np.linspace(*core, int(_CORE_BINS * np.clip(below[-1] / _LARGE_SAMPLE, 1, 1e4) ** 0.25) + 1)
    width = edges[1] - edges[0]
    edges = np.concatenate([core[0] - _tail(core[0] - low, width)[::-1], edges, core[1] + _tail(high - core[1], width)])
    edges[[0, -1]] = low, high
    for _ in range(_MOST_HALVINGS):
        place = np.append(np.searchsorted(values, edges[:-1]), len(values))
        crowded = (np.diff(below[place]) > max(_LARGEST_SHARE * below[-1], _CROWDED)) & (np.diff(place) > 1)
        crowded &= np.diff(edges) > np.maximum(
            1e-10 * (edges[1:] - low), 1e-14 * np.abs(edges[1:]) + 1e-35 * (high - low)
        )
        if not crowded.any():
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[crowded] / 2)
    if grid:  # an edge that cuts a rounding interval would give it to one side
        inner = grid.cell_edges(edges[1:-1])
        edges = np.concatenate([[low], inner[(inner > low + step / 100) & (inner < high - step / 100)], [high]])
    return edges


def _upper_end(values: Floats, ties: Floats, step: float) -> float:
    """Beyond the largest value by the tail's own scale, which at a hard edge is about the spacing of the values.

    The i-th gap from the top, times i, is exponential with a mean that goes as i to minus the tail's index.
    """
    repeats = np.ceil(ties[-_EXTREMES - 1 :] - 1e-9)[::-1] if step else np.ones(min(len(values), _EXTREMES + 1))
    ranks = np.arange(min(repeats.sum(), _EXTREMES + 1)) + 0.5
    owner = np.searchsorted(np.cumsum(repeats), ranks)
    within = (np.cumsum(repeats)[owner] - ranks) / repeats[owner] - 0.5  # ties spread evenly over their step
    extremes = values[::-1][owner] + step * within
    gaps, order = np.maximum(-np.diff(extremes), 0), np.arange(1, len(extremes))
    if not gaps.any():
        return float(values[-1] + step / 2)
    scales = np.mean(gaps * order ** (1 + _INDEXES[:, None]), axis=1)
    best = int(np.argmin(np.log(scales) - _INDEXES * np.log(order).mean()))
    index = _INDEXES[best] + _INDEX_DOUBT + 1e-6
    end = extremes[0] + scales[best] * max(np.expm1(-index * np.log(_BEYOND)) / index, 2)
    middle = values[np.searchsorted(np.cumsum(ties), ties.sum() / 2)]
    end = min(end, values[-1] + _FURTHEST * max(values[-1] - middle, np.ptp(values) / 10))
    if not step:
        return float(end)
    return float(values[-1] + step * (0.5 + max(round((end - values[-1]) / step - 0.5), 0)))


def _tail(length: float, width: float) -> Floats:
    """Offsets of edges that start about ``width`` apart and end at ``length``."""
    if length < width / 10:
        return np.zeros(0)
    count = int(np.ceil(np.log1p(length / width * (_TAIL_GROWTH - 1)) / np.log(_TAIL_GROWTH)))
    offsets = np.cumsum(_TAIL_GROWTH ** np.arange(count))
    return offsets * length / offsets[-1]
