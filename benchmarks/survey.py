"""A long run of the property test, which counts failures instead of stopping at the first.

python -m benchmarks.survey [CASES] [FIRST_SEED] [SECONDS]

A case that takes longer than SECONDS is broken off, and counted apart.
"""

import signal
import sys
import time
import traceback
from collections import Counter

import joblib

from tests import problems
from tests.properties import fit_and_check

# The share of each, larger for the quick ones.
KINDS = {"plain_curve": 190, "curve": 50, "table": 75, "sample": 59, "spectrum": 125, "shaped_on_many_knots": 1}


class TooSlow(BaseException):
    """Not an Exception, which the code under test might catch."""


def break_off(*_):
    raise TooSlow


def outcome(kind, seed, limit):
    start = time.perf_counter()
    signal.signal(signal.SIGALRM, break_off)
    signal.alarm(limit)
    try:
        results = fit_and_check(getattr(problems, kind), seed)
        verdict = "ok" if results.converged else f"not converged: {results._record.failure}"
    except TooSlow:
        verdict = "too slow"
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        verdict = f"failed: {error!r:.100} in {place.name}, line {place.lineno}"
    signal.alarm(0)
    return kind, seed, verdict, time.perf_counter() - start


def survey(cases=50_000, first=0, limit=20):
    cycle = [kind for kind, share in KINDS.items() for _ in range(share)]
    jobs = (joblib.delayed(outcome)(cycle[seed * 7 % len(cycle)], seed, limit) for seed in range(first, first + cases))
    counts, seconds = Counter(), Counter()
    for kind, seed, verdict, taken in joblib.Parallel(-1, return_as="generator_unordered", batch_size=10)(jobs):
        counts[kind, verdict.partition(":")[0]] += 1
        seconds[kind] += taken
        if verdict != "ok":
            print(kind, seed, verdict, f"({taken:.1f} s)", flush=True)
    for kind in KINDS:
        print(
            kind,
            {verdict: count for (name, verdict), count in counts.items() if name == kind},
            f"{seconds[kind]:.0f} s",
        )


if __name__ == "__main__":
    survey(*map(int, sys.argv[1:]))
