"""What to try when a solve fails for rounding: the nearest problems that are better conditioned."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from .._estimation.estimate import Estimate, Request
from .._optimization.outcome import is_out_of_rounds
from .._splines.knots import thinned

_CROWDED = 1e-3, 0.05  # of the mean spacing of the knots
_HEAVIER = 1e3, 1e6  # times the least lam, where that stands in for 0


def retries(failed: Estimate, request: Request, may_drop_knots: bool) -> Iterator[tuple[Request, list[str]]]:
    """Each with its notes for the summary. None if the solve only ran out of the rounds that the caller allowed."""
    if not failed.solution.failure or is_out_of_rounds(failed.solution.failure):
        return
    breaks = kept = failed.space.breaks
    notes: list[str] = []
    for share in _CROWDED if may_drop_knots else ():
        fewer = thinned(breaks, share)
        if len(fewer) < len(kept):
            kept, dropped = fewer, len(breaks) - len(fewer)
            request = replace(request, breaks=kept)
            notes = [f"{dropped} knots lay too close to the one before for the solve, and were left out."]
            yield request, notes
    if not isinstance(request.lam, str) and request.lam < failed.choice.lam:
        for factor in _HEAVIER:
            yield replace(request, lam=factor * failed.choice.lam), notes
