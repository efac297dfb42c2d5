"""What the accuracy benchmarks share: a trial, suites of them, and a table of their errors.

A suite maps the name of each scenario to its repeats, and a repeat is a function that makes a `Trial`.
"""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import joblib
import numpy as np
import pandas as pd
from scipy import stats


@dataclass
class Trial:
    model: object
    error: Callable  # of the default fit's results
    peers: dict[str, Callable] = field(default_factory=dict)  # each gives that estimator's error
    checks: Callable = lambda results: {}  # other figures, which are averaged


def generator(name, *numbers):
    return np.random.default_rng([zlib.crc32(name.encode()), *numbers])


def was_refined(results):
    return len(results._record.refined) > 0


def measure(make, with_peers=True):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trial = make()
        results = trial.model.fit(solver="banded")
        peers = {f"/ {name}": error() for name, error in trial.peers.items()} if with_peers else {}
        status = {"converged": results.converged, "misfit": len(results.misfits) > 0, "refined": was_refined(results)}
        return {"error": trial.error(results), **peers, **trial.checks(results), **status}


def run(suite, measure=measure):
    """A row for each scenario: the mean over its repeats. A column "/ peer" is our error over that peer's."""
    names, makers = zip(*((name, make) for name, repeats in suite.items() for make in repeats), strict=True)
    rows = joblib.Parallel(-1)(joblib.delayed(measure)(make) for make in makers)
    table = pd.DataFrame(rows, dtype=float).groupby(list(names), sort=False).mean()
    for peer in table.filter(like="/ "):
        table[peer] = table["error"] / table[peer]
    return table


def report(title, suite):
    show(title, run(suite).drop(columns="error"))


def show(title, table):
    """Print every scenario, the losses too; then geometric means of the ratios, and means of the rest."""
    overall = table.apply(lambda column: stats.gmean(column) if column.name.startswith("/") else column.mean())
    print(title, pd.concat([table, overall.to_frame("OVERALL").T]).round(3).to_string(), "", sep="\n", flush=True)
