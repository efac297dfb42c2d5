"""The two ways in which every Newton or Fisher scoring iteration here damps its steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from .._splines.arrays import Floats

StateT = TypeVar("StateT")

_MOST_STEP_HALVINGS = 30  # A step that is halved so often has shrunk by a factor of 1e9, and moves only by rounding.


def capped(step: Floats, change: float, largest_change: float) -> Floats:
    """Shorten a step that would ``change`` a fitted log mean by more than ``largest_change``.

    On a log scale, Fisher scoring overshoots a tall value by far, and then comes back by only about 1 in each step.
    """
    return step / max(change / largest_change, 1)


def backtrack(
    evaluate: Callable[[Floats], tuple[float, StateT]], start: Floats, step: Floats, cost_to_beat: float
) -> tuple[Floats, float, StateT] | None:
    """Halve the ``step`` from ``start`` until the cost is at most ``cost_to_beat``; return None if it never is.

    ``evaluate`` returns the cost of a point, and whatever else the caller wants to keep of it. The result is the point
    that was accepted, followed by those two.
    """
    for _ in range(_MOST_STEP_HALVINGS):
        cost, state = evaluate(point := start + step)
        if cost <= cost_to_beat:
            return point, cost, state
        step = step / 2
    return None
