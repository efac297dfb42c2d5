"""Whole fits, timed beside independent solvers of the same problem, on one thread.

python -m benchmarks.speed [ratios] [peers] [scaling] [zeros] [minima] [defaults] [many]

The ratio to mgcv needs Rscript and mgcv on the PATH.
"""

import os
import resource
import shutil
import subprocess
import sys
import time
import tracemalloc
from functools import cache, partial
from itertools import starmap
from pathlib import Path

import joblib
import numpy as np
from scipy import interpolate, signal, stats
from statsmodels.genmod import families
from threadpoolctl import threadpool_limits

from benchmarks import accuracy, estimators, truths
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum, fit_many
from statsmodels_nnspline._splines.minima import minimize_pieces
from tests import peers

LAM = 1 / 250
PLOT = Path(__file__).parents[1] / "docs" / "speed.png"


def timed(function, *arguments, budget=2.0, **options):
    """The answer and the best time of as many runs as fit in the budget, ours and the peers' alike."""
    times = []
    while sum(times) < budget and len(times) < 20:
        start = time.perf_counter()
        answer = function(*arguments, **options)
        times.append(time.perf_counter() - start)
    return answer, min(times)


def ours(x, y, degree, solver="banded", **options):
    results = NonnegSpline(y, x, degree=degree, knots="data").fit(LAM, solver=solver, **options)
    if not results.converged:
        raise RuntimeError("a timed fit did not converge")
    return results.cost


def against_peers():
    print("n, degree, solver: our seconds, and how many times longer each peer takes")
    curves = {}
    for n in 100, 1_000, 10_000:
        x, y = peers.paper_data(n, 0)
        for degree in 3, 4:
            others = {
                name: timed(getattr(peers, name), x, y, LAM, degree) for name in ("plain_cutting_plane", "sufficient")
            }
            if degree == 3:
                others["exact_socp"] = timed(peers.exact_socp, x, y, LAM)
            for solver in ("banded", "clarabel") if n == 100 else ("banded",):
                cost, seconds = timed(ours, x, y, degree, solver)
                for name, (other_cost, _) in others.items():
                    if name != "sufficient" and abs(cost / other_cost - 1) > 1e-6:
                        raise RuntimeError(f"our cost {cost} disagrees with that of {name}, {other_cost}")
                listed = "  ".join(f"{name} {other / seconds:.1f}" for name, (_, other) in others.items())
                print(f"{n:7,} {degree} {solver:9} {seconds:7.3f}  {listed}", flush=True)
                if solver == "banded":
                    for name, (_, value) in {"statsmodels-nnspline": (cost, seconds), **others}.items():
                        curves.setdefault((name, degree), []).append((n, value))
    return curves


def scaling():
    print("n, degree: seconds, and peak megabytes of arrays")
    curves = {}
    for degree in 3, 4:
        for n in 10_000, 100_000, 1_000_000:
            x, y = peers.paper_data(n, 0)
            seconds = timed(ours, x, y, degree, budget=5.0)[1]
            tracemalloc.start()
            ours(x, y, degree)
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"{n:9,} {degree} {seconds:7.3f} {peak:7.0f}", flush=True)
            if n > 10_000:
                curves.setdefault(("statsmodels-nnspline", degree), []).append((n, seconds))
    print(f"peak resident memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    return curves


def zeros():
    print("n, degree: time over that on the paper's data, with half of y replaced in runs")
    for n in 1_000, 10_000:
        x, y = peers.paper_data(n, 0)
        cases = {
            "runs of 100 zeros": np.where(x // 100 % 2, 0, y),
            "runs of 20 zeros": np.where(x // 20 % 2, 0, y),
            "one run of zeros": np.where(abs(x / n - 0.5) < 0.25, 0, y),
            "runs of -0.1": np.where(x // 100 % 2, -0.1, y),
        }
        for degree in 3, 4:
            base = timed(ours, x, y, degree)[1]
            listed = (f"{name} {timed(ours, x, values, degree)[1] / base:.1f}" for name, values in cases.items())
            print(f"{n:7,} {degree}", *listed, sep="  ", flush=True)


def minima():
    print("degree: time with numeric roots over closed forms, for 100,000 minima and for a fit of 10,000 points")
    x, y = peers.paper_data(10_000, 0)
    for degree in 3, 4, 5:
        coef = np.random.default_rng(0).normal(size=(degree + 1, 100_000))
        alone = timed(minimize_pieces, coef, True)[1] / timed(minimize_pieces, coef)[1]
        print(
            degree, f"{alone:5.1f} {timed(ours, x, y, degree, roots='numeric')[1] / timed(ours, x, y, degree)[1]:5.1f}"
        )


def histograms(count):
    rng = np.random.default_rng(0)
    draws = (
        rng.standard_normal,
        lambda n: rng.gamma(2, size=n),
        lambda n: rng.lognormal(0, 0.7, n),
        lambda n: rng.normal(4 * (rng.random(n) < 0.3)),
    )
    return [np.histogram(draws[i % 4]((200, 2_000, 50_000)[i % 3]), 40) for i in range(count)]


def defaults():
    print("seconds for default fits")
    tables, rng = histograms(12), np.random.default_rng(0)
    slowest = max(timed(lambda table=table: NonnegSplineDensity(*table).fit(), budget=0.5)[1] for table in tables)
    print(f"density, 40 bins, the slowest of 12  {slowest:.2f}")
    for n in 2_048, 1_000_000:
        series = signal.lfilter([1], [1, -0.75, 0.5], rng.normal(size=n)) + np.sin(np.arange(n))
        seconds = timed(lambda series=series: NonnegSplineSpectrum.from_series(series).fit())[1]
        print(f"spectrum, {n:,} samples  {seconds:.2f}")
    x = rng.random(1_000_000)
    for cycles in 3, 300:
        y = np.sin(2 * np.pi * cycles * x).clip(0) + 0.2 * rng.normal(size=len(x))
        print(f"smoother, a million points, {cycles} humps  {timed(lambda y=y: NonnegSpline(y, x).fit())[1]:.2f}")


def small_curves(count):
    """Pairs of x and a truth on [0, 1] that touches zero, at 100 points."""
    rng = np.random.default_rng(0)
    shapes = (
        lambda x: np.sin(3 * np.pi * x).clip(0) ** 2,
        lambda x: np.exp(-0.5 * ((x - 0.4) / 0.08) ** 2),
        lambda x: np.sin(2 * np.pi * x).clip(0),
        lambda x: (2 * x - 1).clip(0) ** 2,
    )
    places = [np.linspace(0, 1, 100) if i % 3 else np.sort(rng.random(100)) for i in range(count)]
    return [(x, shapes[i % 4](x), rng) for i, x in enumerate(places)]


def seconds_of_mgcv(x, counts):
    """R's own clock, for the best of ten runs of `gam`, so that starting R is not counted."""
    program = (
        f"suppressMessages(library(mgcv)); x <- c({','.join(map(str, x))}); y <- c({','.join(map(str, counts))}); "
        "cat(min(replicate(10, {start <- Sys.time(); gam(y ~ s(x, k = 40), poisson(), method = 'REML'); "
        "as.numeric(Sys.time() - start, units = 'secs')})))"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    answer = subprocess.run(
        ["Rscript", "-"], input=program, env=environment, capture_output=True, text=True, check=True
    )
    return float(answer.stdout)


def ratios():
    print("our time over that of what stands beside it: the geometric mean of the cases and the worst, for fit() and")
    print("for fit().summary(); then the mean milliseconds of fit() and of the other")

    def seconds(function, *arguments):
        return timed(function, *arguments, budget=1e-9)[1]

    def our_seconds(fit):
        start, results, middle = time.perf_counter(), fit(), time.perf_counter()
        results.summary()
        return [middle - start, time.perf_counter() - start]

    def show(name, cases, repeats=10):
        """Each case is a function that fits, and one that gives the other's seconds: without and with its summary, if
        it has one. They are timed by turns, so that a slow spell of the machine falls on both."""
        best = np.array(
            [np.min([[*our_seconds(fit), *np.resize(other(), 2)] for _ in range(repeats)], 0) for fit, other in cases]
        )
        found = best[:, :2] / best[:, 2:]
        columns = (f"{stats.gmean(each):6.2f}{each.max():6.2f}" for each in found.T)
        print(f"{name:66}", *columns, *(f"{1e3 * best[:, k].mean():7.1f}" for k in (0, 2)), flush=True)

    def curve(x, truth, rng):
        y = truth + 0.1 * rng.normal(size=len(x))
        return lambda: NonnegSpline(y, x).fit(), partial(seconds, interpolate.make_smoothing_spline, x, y)

    def poisson(x, truth, rng):
        y = rng.poisson(20 * truth + 0.5)
        return lambda: NonnegSpline(y, x, family=families.Poisson()).fit(), cache(partial(seconds_of_mgcv, x, y))

    def spectrum(level):
        series, f = accuracy.gaussian_series(level, 2048, np.random.default_rng(0)), np.fft.rfftfreq(2048)[1:-1]
        return lambda: NonnegSplineSpectrum.from_series(series).fit(), partial(
            seconds, estimators.log_whittle, series, f
        )

    def density(counts, edges):
        peer = partial(seconds, estimators.composite_link, counts, edges, np.linspace(edges[0], edges[-1], 2400))
        return lambda: NonnegSplineDensity(counts, edges).fit(), peer

    def paper(x, y, **options):
        return lambda: NonnegSpline(y, x, knots="data").fit(LAM, **options)

    show("curve, 100 points that touch zero / SciPy's GCV spline", starmap(curve, small_curves(12)))
    if shutil.which("Rscript"):
        show("Poisson curve, 100 points / mgcv", starmap(poisson, small_curves(12)))
    show("density, 40 bins / composite link", starmap(density, histograms(12)))
    show("spectrum, 2,048 samples / log-Whittle", map(spectrum, truths.SPECTRA.values()))
    for n in 1_000, 10_000:
        samples = [peers.paper_data(n, seed) for seed in range(4)]
        cases = [(paper(*each), partial(our_seconds, paper(*each, method="unconstrained"))) for each in samples]
        show(f"the paper's data, {n:,} knots, degree 4 / unconstrained", cases)
    x, y = peers.paper_data(10_000, 0)
    runs = paper(x, np.where(x // 100 % 2, -0.1, y)), partial(our_seconds, paper(x, y))
    show("10,000 knots, degree 4, runs of negative values / the paper's data", [runs], repeats=4)


def many():
    def run(tables, n_jobs):
        return fit_many([NonnegSplineDensity(*table) for table in tables], n_jobs, progress=False)

    tables = histograms(600)
    serial = timed(run, tables, 1)[1]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        start_up = timed(run, tables[:4], 2, budget=0.01)[1]
        parallel = timed(run, tables, 2)[1]
    print(
        f"fit_many: {1e3 * serial / len(tables):.0f} ms a fit; two workers {serial / parallel:.2f} times as fast",
        end="",
    )
    print(f", once started ({start_up:.1f} s)")


def plot(curves):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for (name, degree), points in curves.items():
        axes[degree - 3].loglog(*np.transpose(points), "o-", label=name)
    for degree, ax in enumerate(axes, 3):
        ax.set(title=f"degree {degree}", xlabel="n, with a knot on each point")
        ax.legend(fontsize="x-small")
    axes[0].set_ylabel("seconds")
    figure.savefig(PLOT, dpi=100)


if __name__ == "__main__":
    jobs = {
        "ratios": ratios,
        "peers": against_peers,
        "scaling": scaling,
        "zeros": zeros,
        "minima": minima,
        "defaults": defaults,
        "many": many,
    }
    with threadpool_limits(1):
        done = {name: jobs[name]() for name in sys.argv[1:] or jobs}
    if {"peers", "scaling"} <= done.keys():
        plot({key: points + done["scaling"].get(key, []) for key, points in done["peers"].items()})
