"""`from_intervals` on known truths: the error of its cdf beside nonparametric estimates, its coverage and its time.

python -m benchmarks.censoring [SEEDS]
python -m benchmarks.censoring time

The error is the mean square over the truth's quantiles from 5% to 90%, as far as the rows reach. Turnbull's estimate is
interpolated linearly within the intervals where it is undefined.
"""

import sys
import time
from functools import partial
from itertools import product

import numpy as np
from scipy import sparse, stats

from benchmarks.coverage import covers
from benchmarks.trials import Trial, generator, report
from statsmodels_nnspline import NonnegSplineDensity

LEVELS = np.linspace(0.05, 0.9, 18)
GRID = np.linspace(0, 400, 40_001)
TRUTHS = {
    "Weibull": stats.weibull_min(1.5, scale=10).cdf,
    "exponential": stats.expon(scale=10).cdf,
    "lognormal": stats.lognorm(0.8, scale=8).cdf,
    "Gompertz": stats.gompertz(0.02, scale=3).cdf,
    "two modes": lambda x: 0.4 * stats.gamma(6, scale=0.7).cdf(x) + 0.6 * stats.gamma(25, scale=0.6).cdf(x),
}


def right_censored(values, ppf, rng):
    """People enter at random, and the study ends at the 95% quantile."""
    seen_for = rng.uniform(0, ppf(0.95), len(values))
    return np.minimum(values, seen_for), np.where(values <= seen_for, values, np.inf)


def end_of_study(values, ppf, rng):
    return np.minimum(values, ppf(0.7)), np.where(values <= ppf(0.7), values, np.inf)


def visits(values, ppf, rng):
    """Each person is seen at 6 random times."""
    times = np.cumsum(rng.gamma(2, ppf(0.9) / 12, (len(values), 6)), axis=1)
    times = np.column_stack([np.zeros(len(values)), times, np.full(len(values), np.inf)])
    row, after = np.arange(len(values)), np.sum(times < values[:, None], axis=1)
    return times[row, after - 1], times[row, after]


def current_status(values, ppf, rng):
    """Each person is seen once."""
    seen_at = rng.uniform(0, ppf(0.98), len(values))
    return np.where(values <= seen_at, 0, seen_at), np.where(values <= seen_at, seen_at, np.inf)


def detection_limits(values, ppf, rng):
    limits = rng.choice(ppf(np.array([0.04, 0.2, 0.45])), len(values))
    return np.where(values < limits, 0, values), np.maximum(values, limits)


def merged_histograms(values, ppf, rng):
    """Half of the values are in even buckets, and half in buckets that double."""
    even, doubling = (
        np.r_[np.linspace(0, ppf(0.95), 6), np.inf],
        np.r_[0, ppf(0.97) / 2.0 ** np.arange(5, -1, -1), np.inf],
    )
    half = len(values) // 2
    places = [
        (edges, np.searchsorted(edges, part)) for edges, part in ((even, values[:half]), (doubling, values[half:]))
    ]
    return tuple(np.concatenate([edges[above - step] for edges, above in places]) for step in (1, 0))


SCHEMES = [right_censored, end_of_study, visits, current_status, detection_limits, merged_histograms]


def turnbull(low, high, x):
    """The nonparametric maximum likelihood estimate of the cdf, by EM on the innermost intervals (Turnbull, 1976)."""
    low = np.where(low == high, np.nextafter(low, -np.inf), low)
    ends, is_low = np.r_[high, low], np.repeat([False, True], len(low))
    order = np.lexsort((is_low, ends))
    starts = np.flatnonzero(is_low[order][:-1] & ~is_low[order][1:])
    left, right = ends[order][starts], ends[order][starts + 1]
    holds = sparse.csr_array((low[:, None] <= left) & (right <= high[:, None]), dtype=float)
    masses = np.full(len(left), 1 / len(left))
    for _ in range(500):
        masses *= holds.T @ (1 / (holds @ masses)) / len(low)
    below = np.cumsum(masses)
    return np.interp(x, np.column_stack([left, right]).ravel(), np.column_stack([below - masses, below]).ravel())


def rows_of(name, scheme, size, seed):
    rng, ppf = generator(name + scheme.__name__, size, seed), partial(np.interp, xp=TRUTHS[name](GRID), fp=GRID)
    return scheme(ppf(rng.random(size)), ppf, rng), ppf


def trial(name, scheme, size, seed):
    (low, high), ppf = rows_of(name, scheme, size, seed)
    levels = LEVELS[ppf(LEVELS) < np.max(np.where(np.isfinite(high), high, low))]
    x = ppf(levels)

    def error(cdf):
        return np.mean((cdf - levels) ** 2)

    def kaplan_meier():
        return error(stats.ecdf(stats.CensoredData.right_censored(low, np.isinf(high))).cdf.evaluate(x))

    peer = kaplan_meier if scheme in (right_censored, end_of_study) else lambda: error(turnbull(low, high, x))
    return Trial(
        NonnegSplineDensity.from_intervals(low, high),
        lambda results: error(results.cdf(x)),
        {"Kaplan-Meier or Turnbull": peer},
        lambda results: {
            "cdf": covers(results, x, levels, which="cdf"),
            "quantile": covers(results, levels, x, which="ppf"),
            "5% beyond": covers(results, [0.95], ppf(0.95), which="ppf"),
        },
    )


def report_times(size=100_000):
    def seconds(make):
        started = time.process_time()
        make().fit()
        return time.process_time() - started

    values = stats.weibull_min(1.5, scale=10).rvs(size, random_state=0)
    for scheme in SCHEMES:
        makers = (
            partial(NonnegSplineDensity.from_intervals, *rows_of("Weibull", scheme, size, 0)[0]),
            partial(NonnegSplineDensity.from_samples, values),
        )
        ours, of_sample = np.min([[seconds(make) for make in makers] for _ in range(4)], axis=0)
        print(f"{scheme.__name__:20}{ours:.2f} s, {ours / of_sample:.1f} times from_samples")


if __name__ == "__main__":
    if sys.argv[1:] == ["time"]:
        sys.exit(report_times())
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 8)
    for scheme in SCHEMES:
        cases = product(TRUTHS, (100, 1000))
        report(
            scheme.__name__,
            {f"{name} {size}": [partial(trial, name, scheme, size, seed) for seed in seeds] for name, size in cases},
        )
