"""Conversion of a sample's quantiles to a histogram.

The quantiles at two levels bound a bin that holds the difference of the levels. As a function of the density, the
likelihood of a few order statistics is nearly the multinomial likelihood of those bins. The shares beyond the outer
quantiles fill open bins, and a bin of no width is an atom, unless rounding explains the tie.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base import inputs
from ..._splines.arrays import Floats
from .histograms import Binned
from .ties import common_step


def bins_between(levels: Any, values: Any, support: tuple[float, float], size: float) -> Binned:
    """Validate the quantiles, which may come in any order, and share ``size`` values among their bins."""
    levels = inputs.finite_vector(levels, "levels")
    values = inputs.finite_vector(values, "values")
    inputs.require_same_length(levels=levels, values=values)
    cure = "they are probabilities, and come before the values; divide percentages by 100"
    inputs.require_none((levels < 0) | (levels > 1), "levels", "negative or over-1", cure)
    inputs.require_none((values < support[0]) | (values > support[1]), "values", "out-of-support", "widen support")
    levels, values = np.array([levels, values])[:, np.argsort(levels)]
    if np.any(is_repeated := np.diff(levels) == 0):
        raise ValueError(f"levels holds {levels[is_repeated.argmax()]:g} more than once: give one value for each level")
    if np.any(is_falling := np.diff(values) < 0):
        first = is_falling.argmax()
        raise ValueError(
            f"values fall from the level {levels[first]:g} to {levels[first + 1]:g}, which quantiles cannot: check "
            "their order, and for shares above each value pass 1 - levels"
        )
    if values[0] == values[-1]:
        raise ValueError("values needs at least two distinct quantiles, to give the density a scale")

    # Without a known bound, values of one sign do not cross zero.
    low = support[0] if np.isfinite(support[0]) or values[0] < 0 else 0.0
    high = support[1] if np.isfinite(support[1]) or values[-1] > 0 else 0.0
    notes = []
    if (low != support[0] and levels[0] > 0) or (high != support[1] and levels[-1] < 1):
        notes.append("The quantiles have one sign, so the density stops at zero; pass support to change that.")
    merged = _without_rounding_ties(levels, values, (low, high))
    if len(merged[0]) < len(levels):
        notes.append("Quantiles that are tied through rounding were read as one, at the middle of their levels.")
    levels, values = merged
    # The levels 0 and 1 leave nothing beyond them, and their values end the support.
    shares = np.diff(levels, prepend=0, append=1)
    edges = np.r_[low, values, high]
    first, stop = int(levels[0] == 0), len(shares) - int(levels[-1] == 1)
    shares = shares[first:stop]
    edges = edges[first : stop + 1]

    is_atom = np.diff(edges) == 0
    places, owner = np.unique(edges[:-1][is_atom], return_inverse=True)
    if len(places):
        notes.append(
            "Quantiles that equal each other or a bound were read as an atom, with the least mass that they allow. "
            "Its true mass may reach to the next level on each side."
        )
    atoms = np.column_stack([places, size * np.bincount(owner, shares[is_atom])])
    return Binned(size * shares[~is_atom], np.unique(edges), atoms, notes, are_edges_quantiles=True)


def _without_rounding_ties(levels: Floats, values: Floats, bounds: tuple[float, float]) -> tuple[Floats, Floats]:
    """Replace each run of tied values that rounding explains by one quantile, at the middle of the run's levels.

    Rounding explains a tie if the values lie on a grid, and a point of the grid next to the tie is among them. A tie on
    one of the ``bounds``, or with the level 0 or 1, is left to become an atom.
    """
    distinct, first, run = np.unique(values, return_index=True, return_inverse=True)
    lowest, highest = levels[first], np.maximum.reduceat(levels, first)
    is_next = np.pad(np.diff(distinct) < 1.5 * common_step(distinct), 1)
    is_rounded = (is_next[1:] | is_next[:-1]) & ~np.isin(distinct, bounds) & (lowest > 0) & (highest < 1)
    levels, kept = np.unique(np.where(is_rounded[run], ((lowest + highest) / 2)[run], levels), return_index=True)
    return levels, values[kept]
