"""Ctrl-C, and sizes and ranges at which a fit must end or be refused."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum, fit_many

NOISE = np.random.default_rng(0).normal(size=512)


@pytest.mark.parametrize("solver", ["scs", "osqp"])
def test_ctrl_c_inside_a_solver_is_raised(solver):
    """The solver is given no way to end but the signal, which comes from a process of its own."""
    script = f"""
import os, signal, subprocess, cvxpy, numpy as np
from statsmodels_nnspline import NonnegSpline
from statsmodels_nnspline._optimization import cvxpy_qp
signal.signal(signal.SIGINT, signal.default_int_handler)
settings = cvxpy_qp._SETTINGS["{solver.upper()}"]
settings.update({{key: 10**9 if "max" in key else 1e-300 for key in settings}})
chain = cvxpy.reductions.solvers.solving_chain.SolvingChain
def solve(*arguments, solve=chain.solve_via_data, **options):
    subprocess.Popen(["sh", "-c", f"sleep 1; kill -INT {{os.getpid()}}"])
    return solve(*arguments, **options)
chain.solve_via_data = solve
try:
    NonnegSpline(np.arange(60) % 5 > 2, range(60)).fit(0.004, solver="{solver}", cuts="published")
except KeyboardInterrupt:
    print("raised")
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=True)
    assert finished.stdout.split()[-1:] == ["raised"]


def test_an_interrupted_batch_keeps_what_it_finished():
    def interrupt(options):
        raise KeyboardInterrupt

    models = [NonnegSplineDensity([5, 20, count], range(4)) for count in range(1, 6)]
    models[3]._fit = interrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        fit_many(models, errors="return")
    assert [each and each.model for each in caught.value.results] == [*models[:3], None, None]


def test_nanosecond_dates_may_span_centuries():
    times = pd.DatetimeIndex(["1700-01-01", "1850-06-01", "2000-01-01", "2250-01-01"]).as_unit("ns")
    results = NonnegSpline([1, 3, 2, 5], times).fit(1e9)
    assert results.knots.as_unit("ns").equals(times)
    assert_allclose(results.predict(results.knots), results.fittedvalues)
    assert "2250-01-01" in str(results.summary())


def test_a_high_moment_overflows_only_if_its_value_does():
    small, large, huge = (NonnegSplineDensity([9, 30, 12, 0], scale * np.arange(5)).fit() for scale in (1, 9, 100))
    assert large.moment(199) == pytest.approx(small.moment(199) * 9.0**199, rel=1e-3)
    assert huge.moment(199) == np.inf


def test_padding_is_kept_in_the_data_and_bounded_in_the_fit():
    padded, plain = (NonnegSplineSpectrum.from_series(NOISE[:100], nfft=nfft).fit() for nfft in (2**19, 3200))
    assert len(padded.fittedvalues) == 2**18 + 1
    assert_allclose(padded.psd([0.1, 0.4]), plain.psd([0.1, 0.4]), rtol=0.01)
    with pytest.raises(ValueError, match="nfft=1,000,000,000 is over the limit"):
        NonnegSplineSpectrum.from_series(NOISE[:100], nfft=10**9)


@pytest.mark.parametrize("degree", [3, 4, 10])
def test_the_autocovariance_is_exact_at_short_and_long_lags(degree):
    results = NonnegSplineSpectrum.from_series(signal.lfilter([1], [1, -1.2, 0.9], NOISE), degree=degree).fit()
    lags = np.array([0, 1e-9, 0.3, 1, 17, 70.5, 200, -333, 1500, 40_000.25])
    pieces = list(zip(results.knots[:-1], results.knots[1:], strict=True))
    expected = [
        sum(integrate.quad(results.spline, *piece, weight="cos", wvar=2 * np.pi * lag)[0] for piece in pieces)
        for lag in lags
    ]
    assert_allclose(results.autocovariance(lags), expected, atol=1e-10 * expected[0])
    with pytest.raises(ValueError, match="ask for them in parts"):
        results.autocovariance(np.zeros(10**7))


def test_far_more_pieces_than_points_are_refused():
    with pytest.raises(ValueError, match="limit of 1,000,050"):
        NonnegSpline(NOISE[:50], range(50), knots=2_000_001)


def test_many_points_are_evaluated_in_parts():
    results, x = NonnegSplineDensity([9, 30, 12], range(4)).fit(), np.linspace(0, 3, 2_000_000)
    for method in results.predict, results.cdf:
        tracemalloc.start()
        values = method(x)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 3 * x.nbytes
        assert_allclose(values[::99_991], method(x[::99_991]))
