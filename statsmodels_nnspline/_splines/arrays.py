"""Array aliases and constants that every layer shares."""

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


def in_chunks(values: Floats) -> list[Floats]:
    """Views of a vector, so that the temporaries of work on it stay small."""
    return np.array_split(values, len(values) // _CHUNK + 1)
