"""What a solve is asked and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._splines.arrays import Floats
from .certificate import KKT, Certificate
from .cuts import Cuts
from .region import Region

GOOD_ENOUGH = "it was solved only as far as a Newton step needs"


def out_of_rounds(maxiter: int, rounds: str) -> str:
    return f"maxiter={maxiter} {rounds} were not enough"


def is_out_of_rounds(failure: str) -> bool:
    """Read from the words, which are all that a saved result keeps of a failure."""
    return failure.startswith("maxiter=")


class Round(NamedTuple):
    cost: float
    cuts: int
    kkt: KKT
    seconds: float
    inner: tuple[Round, ...] = ()  # for a Newton step, the rounds of its quadratic program


@dataclass(frozen=True)
class Options:
    method: str = "cutting-plane"
    solver: str = "banded"
    numeric_roots: bool = False
    published_cuts: bool = False
    tol: float = 1e-9
    maxiter: int = 200
    on_round: Callable[[int, Round], None] | None = None
    to_beat: float = -np.inf  # for a Newton step: its starting cost, beside whose fall a small gap does not matter

    @property
    def is_banded(self) -> bool:
        """The banded solver alone starts from the last answer, so only it gains from solving again."""
        return self.solver == "banded"


@dataclass
class History:
    options: Options
    rounds: list[Round] = field(default_factory=list)
    _clock: float = field(default_factory=perf_counter)

    def record(self, cost: float, cuts: int, kkt: KKT, inner: tuple[Round, ...] = ()) -> None:
        started, self._clock = self._clock, perf_counter()
        self.rounds.append(Round(cost, cuts, kkt, self._clock - started, inner))
        if self.options.on_round:
            self.options.on_round(len(self.rounds) - 1, self.rounds[-1])


@dataclass(frozen=True)
class Solution:
    region: Region
    coef: Floats
    cuts: Cuts
    certificate: Certificate
    rounds: list[Round]
    solver: str  # the last that ran; empty if none did
    failure: str  # empty if the solve converged
