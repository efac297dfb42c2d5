"""Validation of ``exclude``, the bands of frequency that are left out of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._base import inputs
from ..._splines.arrays import Floats

Bands = tuple[tuple[float, float], ...]


def read(exclude: Any, freqs: Floats, is_folded: bool) -> Bands:
    """Return the bands in increasing order, with any that overlap joined. A limit of None becomes infinite.

    ``freqs`` are the model's frequencies in increasing order. If they were folded to one side, so are the bands.
    """
    if exclude is None:
        return ()
    given = np.array(exclude, dtype=object)
    if given.size and (given.ndim not in (1, 2) or given.shape[-1] != 2 or any(np.ndim(each) for each in given.flat)):
        raise ValueError(f"exclude must be a list of pairs (low, high), such as [(49, 51)], not {exclude!r}")
    rows = [(-np.inf if low is None else low, np.inf if high is None else high) for low, high in given.reshape(-1, 2)]
    bands = []
    # Nyquist may lie half a step beyond the last ordinate.
    top = freqs[-1] + (freqs[-1] - freqs[-2]) / 2
    for low, high in inputs.as_floats(rows, "exclude").tolist():
        if not low < high:
            raise ValueError(f"exclude has the band ({low:g}, {high:g}): each must be (low, high), with low below high")
        if is_folded and high <= 0:
            low, high = -high, -low
        if low > top or high < freqs[0]:
            raise ValueError(
                f"exclude has the band ({low:g}, {high:g}), outside the frequencies, {freqs[0]:g} to {freqs[-1]:g}: "
                "check its units and fs"
            )
        bands.append((low, high))
    joined: list[tuple[float, float]] = []
    for low, high in sorted(bands):
        if joined and low <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], high)
        else:
            joined.append((low, high))
    return tuple(joined)
