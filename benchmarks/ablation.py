"""What each mechanism is worth: the error without it, over the error with it.

python -m benchmarks.ablation curve|density|spectrum [PATTERN]
python -m benchmarks.ablation scenarios

In the first form, the columns are geometric means over the known truths, the real data and the awkward input; then
come the scenario that the mechanism is kept for, and the one that loses most. One that buys under about 1% and rescues
nothing must go. The second form is far quicker, and gives only the scenario that each is kept for.
"""

import re
import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import accuracy, awkward, real, trials
from benchmarks.mechanisms import MECHANISMS

REAL_TASKS = {"curve": [], "density": ["tables", "histograms", "samples"], "spectrum": ["stretches"]}


def suites(job):
    truths = {name: runs for suite in accuracy.suites(job, range(2)).values() for name, runs in suite.items()}
    columns = {f"{task} {name}": runs for task in REAL_TASKS[job] for name, runs in real.suite(task).items()}
    every = {"truths": truths, "real": columns, "awkward": awkward.suite(job, range(4))}
    return {name: suite for name, suite in every.items() if suite}


def measure_without(job, name, make):
    with MECHANISMS[job][name].taken_out():
        try:
            return trials.measure(make, with_peers=False)
        except (ValueError, ArithmeticError):  # the mechanism was needed to get an answer at all
            return {"error": np.inf}


def errors(job, measure):
    return pd.concat({group: trials.run(suite, measure)["error"] for group, suite in suites(job).items()})


def scenario_error(job, mechanism):
    """The mean error on the scenario that the mechanism is kept for."""
    scenario, seeds = mechanism.rescues, range(mechanism.seeds)
    every = [*accuracy.suites(job, seeds).values(), awkward.suite(job, seeds)]
    (repeats,) = (suite[scenario] for suite in every if scenario in suite)
    return np.mean([trials.measure(make, with_peers=False)["error"] for make in repeats])


def gain(job, mechanism):
    with_it = scenario_error(job, mechanism)
    with mechanism.taken_out():
        return scenario_error(job, mechanism) / with_it


def report_scenarios():
    for job, table in MECHANISMS.items():
        print(job)
        for name, mechanism in table.items():
            ratio = gain(job, mechanism)
            shown = f"{ratio:.1f}" if ratio < 100 else "over 100"
            print(f"| {name} | {mechanism.rescues.replace(',)', ')')} | {shown} |", flush=True)


def report(job, pattern=""):
    whole = errors(job, partial(trials.measure, with_peers=False))
    for name, mechanism in MECHANISMS[job].items():
        if re.search(pattern, name):
            ratios = errors(job, partial(measure_without, job, name)) / whole
            means = "  ".join(f"{key} {value:.3f}" for key, value in ratios.groupby(level=0).agg(stats.gmean).items())
            by_scenario = ratios.droplevel(0)
            kept_for = f"{mechanism.rescues} {by_scenario[mechanism.rescues]:.2f}"
            print(f"{name:38}{means} | {kept_for} | {by_scenario.idxmax()} {by_scenario.max():.2f}", flush=True)


if __name__ == "__main__":
    report_scenarios() if sys.argv[1:] == ["scenarios"] else report(*sys.argv[1:])
