"""Conversion of a raw sample to its atoms and a histogram of the remaining values.

An atom is a single value that holds a share of the mass, such as exact zeros. The bins are fine enough to lose nothing
that a smooth density could show. They are even over the bulk of the sample, halved where it is dense, and wider towards
outliers. If the values were rounded to a grid, the inner edges lie halfway between its points, so that no *cell* (the
interval that rounds to one point) is cut. The atoms and the grid are detected in `ties`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._base.axis import DURATION_CLOCK, Clock, format_place
from ..._splines.arrays import Floats, Mask
from ..dispersion.weights import sample_dispersions, sums_in_bins
from .histograms import Binned, narrowest_widths
from .ties import Grid, are_zeros_exact, common_step, grid_of, heaps_of, piles, snapped

_CORE_BINS = 48  # The bulk of a sample of up to `_LARGE_SAMPLE` values gets this many bins. More would only cost time.
# Above this sample size, the number of bins grows as the fourth root of the size. That is a little faster than the
# effective degrees of freedom of a smooth fit grow.
_LARGE_SAMPLE = 10_000
_FENCE = 3  # The bulk ends this many interquartile ranges beyond the quartiles, at Tukey's "far out" fences.
_TAIL_GROWTH = 1.4  # Beyond the bulk, each bin is this many times as wide as the last, so a far outlier adds few bins.
# A bin is halved while it holds both more than this share of the sample and more than this number of observations.
_LARGEST_SHARE = 0.04
_LARGEST_COUNT = 20
_MOST_HALVINGS = 100  # This many halvings span about 30 orders of magnitude.

MOST_MEAN_REPEATS = 10  # Whole weights whose mean is at most this are always read as numbers of repeats.
_SMALL_MEAN = 4  # Counts are small if the mean of the values outside the atoms is under this many grid steps.
# A rounding step of over this many standard deviations gets a note, since half of it moves the cdf by about 2% or more.
_COARSE_STEP = 0.1

# The remaining constants decide how far the density extends beyond the extreme values. See `_upper_end`.
_EXTREMES = 24  # The tail's index and scale are estimated from this many gaps between the most extreme values.
_TAIL_INDEXES = np.linspace(-1, 0.6, 17)  # They run from a hard edge, through an exponential tail at 0, to a heavy one.
_INDEX_ERROR = 0.3  # The estimated index is raised by about its standard error, to allow for a heavier tail.
_MASS_BEYOND = 0.002  # This share of one observation's mass may lie beyond each end.
# The extension is at most this multiple of the extreme value's distance from the median, since an outlier makes any
# tail look heavy.
_LONGEST_EXTENSION = 2


def are_repeats(sample: Floats, weights: Floats) -> bool:
    """Return whether the weights count how often each value occurred.

    Survey weights are often whole numbers too, but they are large and fall on arbitrary values. Large whole weights
    therefore count as repeats only in a frequency table: distinct values on a grid, mostly one step apart.
    """
    if np.any(weights != np.round(weights)):
        return False
    if weights.mean() <= MOST_MEAN_REPEATS:
        return True
    values = np.unique(sample)
    return bool(len(values) == len(sample) and common_step(values) > np.median(np.diff(values)) / 2)


def bin_sample(
    sample: Floats, weights: Floats, support: tuple[float, float], is_periodic: bool, clock: Clock | None = None
) -> Binned:
    """Split a weighted sample into atoms and a histogram.

    An unknown bound of ``support`` is infinite. If the values are days on a ``clock``, the notes speak of times.
    """
    if sample.max() <= 0 and not is_periodic:  # Mirroring lets the rules for a floor at zero serve for a ceiling.
        binned = _mirrored(_binned(-sample, weights, (-support[1], -support[0]), False, clock))
    else:
        binned = _binned(sample, weights, support, is_periodic, clock)
    binned = _with_narrow_bins_merged(binned)
    if are_repeats(sample, weights):
        return binned
    return replace(binned, dispersions=sample_dispersions(binned.sample[0], binned.sample[1], binned.edges))


def _mirrored(binned: Binned) -> Binned:
    """Return the same data with the sign of every value reversed."""
    sample = binned.sample[:, ::-1] * [[-1], [1]] + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    atoms = binned.atoms[::-1] * [-1, 1] + 0.0
    return replace(binned, counts=binned.counts[::-1], edges=0.0 - binned.edges[::-1], sample=sample, atoms=atoms)


def _binned(
    sample: Floats, weights: Floats, support: tuple[float, float], is_periodic: bool, clock: Clock | None
) -> Binned:
    """Do the work of `bin_sample`, apart from mirroring the sample and merging bins that are too narrow."""
    # 1. Count the ties, which are the observations at each distinct value. Weights count only if they are repeats.
    values, value_index = np.unique(sample, return_inverse=True)
    is_repeated = are_repeats(sample, weights)
    ties = np.bincount(value_index, weights if is_repeated else None).astype(float)
    if is_repeated:  # Keep one row for each value, so that repeated rows and weights give the same result.
        sample = values
        weights = ties
        value_index = np.arange(len(values))

    # 2. Find the atoms, and the grid that the values were rounded to, if there is one.
    is_atom, grid = _atoms_and_grid(values, ties)
    leaves_a_density = not is_atom[1:].all()
    if grid and not is_periodic and leaves_a_density and are_zeros_exact(sample, weights, grid):
        is_atom[0] = True

    # 3. Set the atoms aside. Only the rest of the sample is binned.
    atoms = np.column_stack([values, np.bincount(value_index, weights)])[is_atom]
    is_rest = ~is_atom[value_index]
    rest = sample[is_rest]
    rest_weights = weights[is_rest]
    rest_size = float(ties[~is_atom].sum())
    if not grid and np.ptp(rest) == 0:  # A lone value gets a cell as wide as its distance from the nearest atom.
        grid = Grid(float(np.abs(atoms[:, 0] - rest[0]).min()), float(rest[0]))

    # 4. Describe the rounding for the summary.
    is_partly_rounded = bool(grid and not grid.holds(rest).all())
    notes = rounding_notes(sample, grid, is_partly_rounded, clock) if grid else []

    # 5. Sort the rest. On a circle, first share the cell on the seam between the two ends of the period.
    if is_periodic and grid:
        rest, rest_weights = _split_at_seam(rest, rest_weights, grid, support)
    rest, rest_weights = np.array([rest, rest_weights])[:, np.argsort(rest, kind="stable")]

    # 6. Find the limits that the density may not pass. If an atom lies on the lower limit and the rest starts at the
    # next grid point, the atom's cell is empty only because the atom was removed. The density then starts above that
    # cell, even if the user's support starts at the atom.
    limits = _hard_limits(values, is_atom, support)
    if grid and is_atom[0] and values[0] == limits[0] and rest[0] - values[0] < 1.5 * grid.step:
        limits = values[0] + grid.step / 2, limits[1]
        support = -np.inf, support[1]

    # 7. Choose the edges and fill the bins. A partly rounded sample is first rounded in full. The edges depend on
    # numbers of observations, so for them the weights are scaled to sum to that number.
    to_bin = rest
    bin_weights = rest_weights
    if grid and is_partly_rounded:
        to_bin, bin_weights = _fully_rounded(rest, rest_weights, grid, limits)
    sizes = bin_weights * (rest_size / rest_weights.sum())
    edges = edges_for_sample(to_bin, sizes, grid, support, limits)
    if not is_repeated and sample_dispersions(to_bin, bin_weights, edges) is not None:
        # Many light values can show detail where there is little mass, so the bins follow the rows as well as the mass.
        edges = edges_for_sample(to_bin, (sizes + rest_size / len(sizes)) / 2, grid, support, limits)
    counts = sums_in_bins(to_bin, bin_weights, edges)

    # 8. Flag small counts with an atom at zero, so that the model can keep their mean.
    are_small_counts = bool(
        grid and is_atom[0] and values[0] == 0 and rest @ rest_weights < _SMALL_MEAN * grid.step * rest_weights.sum()
    )
    kept_sample = np.array([rest.clip(*edges[[0, -1]]), rest_weights])
    return Binned(counts, edges, atoms, notes, sample=kept_sample, are_small_counts=are_small_counts)


def _atoms_and_grid(values: Floats, ties: Floats) -> tuple[Mask, Grid | None]:
    """Return which of the sorted distinct values are piles, and the grid that some or all values were rounded to."""
    is_atom = piles(values, ties)
    # A pile that lies off the heaps' grid would hide that grid, so the second search leaves the piles out.
    if heaps := heaps_of(values, ties) or heaps_of(values[~is_atom], ties[~is_atom]):
        grid, heap_count = heaps
        return piles(values, ties, heap_count), grid  # A pile must now stand far above the heaps as well.
    if np.sum(~is_atom) > 1:
        return is_atom, grid_of(values[~is_atom], ties[~is_atom])
    return is_atom, grid_of(values, ties)


def rounding_notes(sample: Floats, grid: Grid, is_partly_rounded: bool, clock: Clock | None) -> list[str]:
    """Return the summary's notes on rounding that is partial, or coarse enough to matter to the cdf."""
    notes = []
    step, half = (format_place(length, clock and DURATION_CLOCK) for length in (grid.step, grid.step / 2))
    if is_partly_rounded:
        notes.append(f"The sample is partly rounded to steps of {step}, so all of it was read at that step.")
    if grid.step > _COARSE_STEP * np.std(sample):
        notes.append(
            f"The values were read as rounded to steps of {step}, so the share up to and including a value v "
            f"is cdf(v + {half})."
        )
    return notes


def _split_at_seam(sample: Floats, weights: Floats, grid: Grid, support: tuple[float, float]) -> tuple[Floats, Floats]:
    """Replace each value on the seam of a period by one at each end of ``support``, with half of the weight each."""
    on_seam = np.minimum(sample - support[0], support[1] - sample) < grid.step / 100
    return (
        np.r_[sample[~on_seam], np.repeat(support, on_seam.sum())],
        np.r_[weights[~on_seam], np.tile(weights[on_seam] / 2, 2)],
    )


def _fully_rounded(sample: Floats, weights: Floats, grid: Grid, limits: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return the values rounded to the grid, clipped to the ``limits`` and sorted, and their weights."""
    rounded, weights = snapped(sample, weights, grid)
    rounded, weights = np.array([rounded.clip(*limits), weights])[:, np.argsort(rounded)]
    return rounded, weights


def _hard_limits(values: Floats, is_atom: Mask, support: tuple[float, float]) -> tuple[float, float]:
    """Return the lower and upper limits that the density may not pass, which may be infinite.

    A known bound of ``support`` comes first. Without one, an atom at an extreme value marks a floor or a cap. Failing
    that, data of one sign do not cross zero.
    """
    low = values[0] if is_atom[0] else 0.0 if values[0] >= 0 else -np.inf
    high = values[-1] if is_atom[-1] else 0.0 if values[-1] <= 0 else np.inf
    return support[0] if np.isfinite(support[0]) else low, support[1] if np.isfinite(support[1]) else high


def edges_for_sample(
    sample: Floats, counts: Floats, grid: Grid | None, support: tuple[float, float], limits: tuple[float, float]
) -> Floats:
    """Return the edges of bins that are even over the bulk, halved where it is dense, and wider towards outliers.

    ``sample`` is sorted, and ``counts`` holds the number of observations that each of its values stands for. The outer
    edges are the bounds of ``support`` where those are finite. Otherwise they are estimated, within the ``limits``.
    """
    values, firsts = np.unique(sample, return_index=True)
    ties = np.add.reduceat(counts, firsts)
    step = grid.step if grid else 0.0
    cumulative = np.append(0, np.cumsum(ties))
    low = support[0] if np.isfinite(support[0]) else max(-_upper_end(-values[::-1], ties[::-1], step), limits[0])
    high = support[1] if np.isfinite(support[1]) else min(_upper_end(values, ties, step), limits[1])

    # The core lies between Tukey's fences. If ties make the quartiles equal, those of the distinct values are used.
    quartile_ranks = np.array([0.25, 0.75]) * cumulative[-1] * (1 - 1e-12)
    lower_quartile, upper_quartile = values[np.searchsorted(cumulative[1:], quartile_ranks)]
    if lower_quartile == upper_quartile:
        lower_quartile, upper_quartile = np.quantile(values, [0.25, 0.75]) if len(values) > 1 else (low, high)
    margin = _FENCE * (upper_quartile - lower_quartile)
    core = max(low, lower_quartile - margin), min(high, upper_quartile + margin)
    edges = np.linspace(*core, int(_CORE_BINS * np.clip(cumulative[-1] / _LARGE_SAMPLE, 1, 1e4) ** 0.25) + 1)

    # The bins widen geometrically from the core to each end.
    width = edges[1] - edges[0]
    lower_tail = core[0] - _widening_offsets(core[0] - low, width)[::-1]
    upper_tail = core[1] + _widening_offsets(high - core[1], width)
    edges = np.concatenate([lower_tail, edges, upper_tail])
    edges[[0, -1]] = low, high

    # Halve each bin that holds too much, unless it has only one distinct value or is near the limit of floating point.
    for _ in range(_MOST_HALVINGS):
        first_in_bin = np.append(np.searchsorted(values, edges[:-1]), len(values))
        is_too_full = np.diff(cumulative[first_in_bin]) > max(_LARGEST_SHARE * cumulative[-1], _LARGEST_COUNT)
        least_widths = np.maximum(1e-10 * (edges[1:] - low), 1e-14 * np.abs(edges[1:]) + 1e-35 * (high - low))
        is_halved = is_too_full & (np.diff(first_in_bin) > 1) & (np.diff(edges) > least_widths)
        if not is_halved.any():
            break
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[is_halved] / 2)

    # Move the inner edges to the boundaries of the cells. An edge inside a cell would give all of it to one side.
    if grid:
        inner = grid.cell_edges(edges[1:-1])
        edges = np.concatenate([[low], inner[(inner > low + step / 100) & (inner < high - step / 100)], [high]])
    return edges


def _upper_end(values: Floats, ties: Floats, step: float) -> float:
    """Return the place where the density ends, beyond the largest of the sorted distinct ``values``.

    The extension goes by the tail's own scale, which at a hard edge is about the spacing of the values. The model is
    that the i-th gap from the top, times i, is exponential with the mean ``scale * i**-index``, where ``index`` is the
    tail index. ``step`` is the rounding step, or 0 if there is none.
    """
    # List the largest observations, from the top down. Ties are spread evenly over their cell; without a grid, each
    # distinct value counts once.
    repeats = np.ceil(ties[-_EXTREMES - 1 :] - 1e-9)[::-1] if step else np.ones(min(len(values), _EXTREMES + 1))
    ranks = np.arange(min(repeats.sum(), _EXTREMES + 1)) + 0.5
    value_index = np.searchsorted(np.cumsum(repeats), ranks)
    place_in_cell = (np.cumsum(repeats)[value_index] - ranks) / repeats[value_index] - 0.5
    extremes = values[::-1][value_index] + step * place_in_cell
    gaps = np.maximum(-np.diff(extremes), 0)
    order = np.arange(1, len(extremes))
    if not gaps.any():
        return float(values[-1] + step / 2)

    # For each index, the maximum likelihood scale is a mean. The best index maximises the profile likelihood.
    scales = np.mean(gaps * order ** (1 + _TAIL_INDEXES[:, None]), axis=1)
    best = int(np.argmin(np.log(scales) - _TAIL_INDEXES * np.log(order).mean()))
    index = _TAIL_INDEXES[best] + _INDEX_ERROR + 1e-6  # The 1e-6 avoids a division by zero below.

    # Go on to the generalised Pareto quantile that leaves `_MASS_BEYOND`, but by at least twice the scale.
    end = extremes[0] + scales[best] * max(np.expm1(-index * np.log(_MASS_BEYOND)) / index, 2)
    median = values[np.searchsorted(np.cumsum(ties), ties.sum() / 2)]
    end = min(end, values[-1] + _LONGEST_EXTENSION * max(values[-1] - median, np.ptp(values) / 10))
    if not step:
        return float(end)
    # End on the nearest boundary of a cell above the largest value.
    return float(values[-1] + step * (0.5 + max(round((end - values[-1]) / step - 0.5), 0)))


def _widening_offsets(length: float, width: float) -> Floats:
    """Return the offsets of edges that start about ``width`` apart, widen geometrically, and end at ``length``.

    There are none if ``length`` is under a tenth of ``width``.
    """
    if length < width / 10:
        return np.zeros(0)
    count = int(np.ceil(np.log1p(length / width * (_TAIL_GROWTH - 1)) / np.log(_TAIL_GROWTH)))
    offsets = np.cumsum(_TAIL_GROWTH ** np.arange(count))
    return offsets * length / offsets[-1]


def _with_narrow_bins_merged(binned: Binned) -> Binned:
    """Merge the bins that are too narrow for floating point at their place in the range, and warn if there are any."""
    edges = binned.edges
    least = 2 * narrowest_widths(binned.edges)
    kept = [0]
    for index in range(1, len(edges) - 1):
        if min(edges[index] - edges[kept[-1]], edges[-1] - edges[index]) >= least[index]:
            kept.append(index)
    if len(kept) == len(binned.counts):
        return binned
    warning = (
        "sample spans too many orders of magnitude for one spline, so its closest values share a bin and their "
        "quantiles are unreliable: fit the logs of their sizes."
    )
    return replace(binned, counts=np.add.reduceat(binned.counts, kept), edges=edges[[*kept, -1]], warnings=[warning])
