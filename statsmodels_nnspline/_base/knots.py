"""The user's argument ``knots``: its validation, the axis that it implies, and its breakpoints on [0, 1]."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._splines.arrays import Floats
from .._splines.knots import TIE_TOLERANCE
from . import inputs
from .axis import Axis, Clock, format_place

Knots = str | int | Floats  # Knots are "auto", "data", a count, or an increasing array in which times are days.

# The user's knots may give the roughness matrix at most this many entries. It has degree ** 2 - 1 for each piece.
_MOST_ROUGHNESS_ENTRIES = 33_000_000
# Pieces beyond one for each data value need the slower QR factorisation, so their entries have a lower limit.
_MOST_SURPLUS_ENTRIES = 15_000_000
# A density, or a spectrum under Whittle's likelihood, may be given at most this many pieces.
MOST_PIECES_WITH_PILOT = 10_000


def read_degree(degree: Any) -> int:
    return inputs.integer(degree, "degree", 3, 10)


def read_knots(knots: Any, clock: Clock | None = None) -> Knots:
    """Validate the argument ``knots``. The ``clock`` converts any times to days."""
    if isinstance(knots, str):
        return inputs.one_of(knots, "knots, unless it is a count or an array,", ("auto", "data"))
    if np.ndim(knots) == 0:
        return inputs.integer(knots, "knots, as a count,", 2)
    given = inputs.finite_vector(clock.to_days(knots, "knots") if clock else knots, "knots")
    if len(given) < 2 or np.diff(given).min() <= TIE_TOLERANCE * np.ptp(given):
        raise ValueError("knots must be at least two strictly increasing values: sort them and drop repeats")
    return given


def are_automatic(knots: Knots) -> bool:
    return isinstance(knots, str) and knots == "auto"


def axis_covering(
    low: float, high: float, knots: Knots, name: str, clock: Clock | None = None, is_periodic: bool = False
) -> Axis:
    """Return the axis over the data's range, or over given knots that reach beyond it. ``name`` is that of x."""
    if not 1e-100 < high - low < 1e100:  # The units of lam involve the cube of the range.
        raise ValueError(f"{name} spans {high - low:g}, too large or too small to be cubed: rescale it")
    if not isinstance(knots, np.ndarray):
        return Axis(float(low), float(high), is_periodic)
    if max(knots[0] - low, high - knots[-1]) > TIE_TOLERANCE * (high - low):
        ends = (format_place(end, clock) for end in (low, high))
        raise ValueError(f"knots must cover the data: include both ends, {' and '.join(ends)}")
    return Axis(float(min(knots[0], low)), float(max(knots[-1], high)), is_periodic)


def most_pieces(degree: int, values: int) -> int:
    """Return how many pieces a fit without a pilot may be given, if it has this many data ``values``."""
    entries_per_piece = degree**2 - 1
    return min(_MOST_ROUGHNESS_ENTRIES // entries_per_piece, values + _MOST_SURPLUS_ENTRIES // entries_per_piece)


def require_few_pieces(knots: Knots, data_knots: Floats, most: int) -> None:
    """Refuse knots that give more than ``most`` pieces."""
    if are_automatic(knots):
        return
    count = knots if isinstance(knots, int) else len(data_knots if isinstance(knots, str) else knots)
    if count - 1 > most:
        raise ValueError(
            f"knots gives {count - 1:,} pieces, over this model's limit of {most:,}: "
            "use knots='auto' or a smaller count"
        )


def unit_breaks(knots: Knots, data_knots: Floats, axis: Axis) -> Floats | None:
    """Return the breakpoints that the user asked for, on [0, 1], or None if the fit is to choose them."""
    if are_automatic(knots):
        return None
    breaks = axis.to_unit(knots if isinstance(knots, np.ndarray) else data_knots)
    breaks[[0, -1]] = 0, 1
    if not isinstance(knots, int):
        return breaks
    # A count of knots is spaced evenly in the average of position and rank among the data's knots. That is a compromise
    # between equal widths and quantiles.
    return np.interp(np.linspace(0, 1, knots), (breaks + np.linspace(0, 1, len(breaks))) / 2, breaks)


def in_user_units(breaks: Floats, knots: Knots, data_knots: Floats, axis: Axis) -> Floats:
    """Convert breakpoints from [0, 1]. One that came from a given knot or from the data gets that very number back."""
    exact = knots if isinstance(knots, np.ndarray) else data_knots
    unit = axis.to_unit(exact)
    nearest = np.minimum(np.searchsorted(unit, breaks), len(unit) - 1)
    places = np.where(unit[nearest] == breaks, exact[nearest], axis.from_unit(breaks))
    places[[0, -1]] = axis.low, axis.high
    return places
