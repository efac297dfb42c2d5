"""What public methods take and give."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

Data: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | pd.Index
DataOrTimes: TypeAlias = Data | Sequence[date] | Sequence[timedelta]
Places: TypeAlias = DataOrTimes | date | timedelta | Mapping[str, Data]  # a mapping holds the columns of a formula
Support: TypeAlias = tuple[float | None, float | None]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | np.random.RandomState | None

Array: TypeAlias = NDArray[np.float64]
Column: TypeAlias = Array | pd.Series
Values: TypeAlias = np.float64 | Column  # a number for a number, an array for an array, a Series for pandas
