"""The options of a solve, the history of its rounds, and its solution."""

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

# `Solution.failure` has this value if the solve stopped early on purpose. See `Options.to_beat`.
STOPPED_EARLY = "it was solved only as far as a Newton step needs"


def out_of_rounds(maxiter: int, rounds: str) -> str:
    """Return the failure message for reaching ``maxiter``. ``rounds`` is the plural noun for what was counted."""
    return f"maxiter={maxiter} {rounds} were not enough"


def is_out_of_rounds(failure: str) -> bool:
    """Tell from its message whether a solve reached ``maxiter``. A saved result keeps only the message."""
    return failure.startswith("maxiter=")


class Round(NamedTuple):
    """The record of one round of a method, or of one Newton step of a likelihood fit."""

    cost: float
    cuts: int  # The number of cuts.
    kkt: KKT
    seconds: float
    inner: tuple[Round, ...] = ()  # For a Newton step, these are the rounds of its quadratic program.


@dataclass(frozen=True)
class Options:
    """The settings of one solve."""

    method: str = "cutting-plane"
    solver: str = "banded"
    numeric_roots: bool = False  # Whether to find minima by companion matrices even where a closed form exists.
    published_cuts: bool = False  # Whether to run the paper's loop, with none of our accelerations.
    tol: float = 1e-9  # A violation up to this size, in units of the site's level, is left to the final lift.
    maxiter: int = 200
    # It is called after each round, with its index and record.
    on_round: Callable[[int, Round], None] | None = None
    # For a Newton step, this is the cost at its start. The solve may stop once its gap is small compared with the
    # decrease from this cost.
    to_beat: float = -np.inf

    @property
    def is_banded(self) -> bool:
        """Whether the solver is the banded one, which alone starts from its last answer and can improve on it."""
        return self.solver == "banded"


@dataclass
class History:
    """The rounds so far. Each is timed from the end of the previous one, and reported to ``options.on_round``."""

    options: Options
    rounds: list[Round] = field(default_factory=list)
    _clock: float = field(default_factory=perf_counter)

    def record(self, cost: float, cuts: int, kkt: KKT, inner: tuple[Round, ...] = ()) -> None:
        now = perf_counter()
        self.rounds.append(Round(cost, cuts, kkt, now - self._clock, inner))
        self._clock = now
        if self.options.on_round:
            self.options.on_round(len(self.rounds) - 1, self.rounds[-1])


@dataclass(frozen=True)
class Solution:
    """The coefficients that a solve found, with its final cuts, its certificate and its history."""

    region: Region
    coef: Floats
    cuts: Cuts
    certificate: Certificate
    rounds: list[Round]
    solver: str  # The last QP solver that ran, or an empty string if none did.
    failure: str  # Why the solve did not converge, or an empty string if it did.
