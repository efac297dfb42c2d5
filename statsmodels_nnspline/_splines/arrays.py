"""Array aliases and constants that every layer shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose track of dtypes, and differently in each release, so these two only inform the reader.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)

_CHUNK = 65_536


def running_sums(*rows: Floats) -> Floats:
    """Along each row, from 0: the sum over ``start:stop`` is the difference of those two columns."""
    return np.pad(np.cumsum(rows, axis=1), ((0, 0), (1, 0)))


def run_sums(values: Floats, start: Ints, stop: Ints) -> Floats:
    """The sum over each run from ``start`` up to but not including ``stop``. No run may be empty."""
    if not len(start):
        return np.zeros(0)
    return np.add.reduceat(np.append(values, 0), np.column_stack([start, stop]).ravel())[::2]


def by_chunks(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """An elementwise function, applied a part at a time so that its temporaries stay small."""
    if values.size <= _CHUNK:
        return function(values)
    flat, answers = values.ravel(), np.empty(values.size)
    for first in range(0, len(flat), _CHUNK):
        answers[first : first + _CHUNK] = function(flat[first : first + _CHUNK])
    return answers.reshape(values.shape)
