"""What each rule is worth: the error without it, over the error with it.

python -m benchmarks.ablation curve|density|spectrum [PATTERN] [--quick]

Each row of the table has geometric means of that ratio over all the known truths, and over the real data. It then has
the change in the number of the field's inputs that break a law, and the ratio on the scenario that the rule is kept
for. A rule that gains under about 2% must go, unless it prevents a gross error on an input that users really have.
--quick leaves out the field.
"""

import re
import sys
from contextlib import nullcontext
from functools import cache, partial
from itertools import islice

import joblib
import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import accuracy, awkward, trials
from benchmarks.mechanisms import MECHANISMS

REAL_TASKS = {"curve": [], "density": ["tables", "histograms", "samples"], "spectrum": ["stretches"]}
FIELD_TASKS = {
    "curve": ["curves", "families"],
    "density": ["histograms", "samples", "tables"],
    "spectrum": ["series", "periodograms"],
}
SEEDS = range(1)  # Both fits of a pair see the same data, so the ratio is steady with one repeat of each scenario.
FIELD_INPUTS = 60  # The first inputs of each model's tasks are used, this many in all.


def without(job, name):
    """Return a context in which the package lacks this rule, or lacks nothing if the name is None."""
    return MECHANISMS[job][name].taken_out() if name else nullcontext()


def error_of(job, name, make):
    with without(job, name):
        try:
            return trials.measure(make, with_peers=False)
        except (ValueError, ArithmeticError):  # The rule was needed to get an answer at all.
            return {"error": np.inf}


@cache
def suites(job):
    from benchmarks import real, real_curves  # The tests use this file without the real data sets.

    truths = {name: runs for suite in accuracy.suites(job, SEEDS).values() for name, runs in suite.items()}
    columns = {f"{task} {name}": runs for task in REAL_TASKS[job] for name, runs in real.suite(task).items()}
    return {"truths": truths, "real": real_curves.suite() if job == "curve" else columns}


def errors(job, name=None):
    measure = partial(error_of, job, name)
    return pd.concat({group: trials.run(suite, measure)["error"] for group, suite in suites(job).items()})


@cache
def field_inputs(job):
    from benchmarks import field

    count = FIELD_INPUTS // len(FIELD_TASKS[job])
    return [(task, *each) for task in FIELD_TASKS[job] for each in islice(field.inputs(task, field.catalogue()), count)]


def breaks_a_law(job, name, task, label, arrays):
    from benchmarks import field

    with without(job, name):
        return field.broken_laws(pd.DataFrame([field.scored(task, label, arrays)]).set_index("input")).any(axis=None)


def breaks(job, name=None):
    return sum(joblib.Parallel(-1)(joblib.delayed(breaks_a_law)(job, name, *each) for each in field_inputs(job)))


def scenario_error(job, mechanism):
    """The mean error on the scenario that the mechanism is kept for."""
    seeds = range(mechanism.seeds)
    every = [*accuracy.suites(job, seeds).values(), awkward.suite(job, seeds)]
    (repeats,) = (suite[mechanism.rescues] for suite in every if mechanism.rescues in suite)
    return np.mean([trials.measure(make, with_peers=False)["error"] for make in repeats])


def gain(job, mechanism):
    with_it = scenario_error(job, mechanism)
    with mechanism.taken_out():
        return scenario_error(job, mechanism) / with_it


def report(job, pattern="", with_field=True):
    whole = errors(job)
    breaks_with_all = breaks(job) if with_field else None
    print(f"With every rule, {breaks_with_all} of {FIELD_INPUTS} inputs break a law." if with_field else "")
    print("| Rule or candidate | Truths | Real data | More breaks | Scenario | Gain there |\n" + "|---" * 6 + "|")
    for name, mechanism in MECHANISMS[job].items():
        if not re.search(pattern, name):
            continue
        means = (errors(job, name) / whole).groupby(level=0).agg(stats.gmean)
        cells = [f"{means[group]:.2f}" for group in ("truths", "real")]
        cells.append(f"{breaks(job, name) - breaks_with_all:+d}" if with_field else "")
        ratio = gain(job, mechanism)
        cells += [mechanism.rescues.replace(",)", ")"), f"{ratio:.1f}" if ratio < 100 else "over 100"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    report(*(word for word in sys.argv[1:] if word != "--quick"), with_field="--quick" not in sys.argv)
