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
