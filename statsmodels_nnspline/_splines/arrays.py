"""Array type aliases, floating-point constants and small array helpers that every layer shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's type stubs lose track of dtypes, and differently in each release, so Floats and Ints only inform the reader.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)

_CHUNK = 65_536  # `by_chunks` handles this many values at a time.


def running_sums(*rows: Floats) -> Floats:
    """Return the cumulative sums along each row, after a first column of zeros.

    The sum of row ``i`` over ``start:stop`` is then ``sums[i, stop] - sums[i, start]``.
    """
    return np.pad(np.cumsum(rows, axis=1), ((0, 0), (1, 0)))


def slice_sums(values: Floats, start: Ints, stop: Ints) -> Floats:
    """Return ``values[start[i]:stop[i]].sum()`` for each ``i``. None of these slices may be empty."""
    if not len(start):
        return np.zeros(0)
    return np.add.reduceat(np.append(values, 0), np.column_stack([start, stop]).ravel())[::2]


def by_chunks(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Apply an elementwise function to one chunk of the values at a time, so that its temporary arrays stay small."""
    if values.size <= _CHUNK:
        return function(values)
    flat = values.ravel()
    answers = np.empty(values.size)
    for first in range(0, len(flat), _CHUNK):
        answers[first : first + _CHUNK] = function(flat[first : first + _CHUNK])
    return answers.reshape(values.shape)
