"""Random problems. For a long run, see `benchmarks.survey`."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from tests import problems
from tests.properties import agrees, fit_and_check

seeds = st.integers(0, 2**32 - 1)


@given(seeds)
def test_any_plain_curve(seed):
    results = fit_and_check(problems.plain_curve, seed)
    y = results.model.endog
    if results.converged and results.criterion != "reml":  # which may weight the rows
        assert results.gap <= 2e-4 * results.cost + 1e-9 * (y @ y)
        assert results.ssr <= np.sum((y - max(y.mean(), 0)) ** 2) * (1 + 1e-4) + 1e-9 * (y @ y)


@pytest.mark.parametrize("problem", [problems.curve, problems.table, problems.sample, problems.spectrum])
@settings(max_examples=settings().max_examples // 2)
@given(seed=seeds)
def test_any_problem(problem, seed):
    fit_and_check(problem, seed)


@settings(max_examples=settings().max_examples // 12)
@given(seeds)
def test_noiseless_shapes_on_many_knots_converge(seed):
    assert fit_and_check(problems.shaped_on_many_knots, seed).converged


def test_the_judgement_of_agreement_can_fail():
    x, noise = np.arange(1.0, 301), np.random.default_rng(0).exponential(size=300)
    for model in (
        NonnegSpline(10 * (np.abs(x - 150) < 50) + noise, x),
        NonnegSplineDensity([5000, 10, 10, 5000, 10, 10], range(7)),
        NonnegSplineSpectrum(x, noise * 1e4 ** (np.abs(x - 150) < 50)),
    ):
        assert not agrees(model.fit(1e14))
        assert agrees(model.fit())


@pytest.mark.parametrize(
    ("problem", "seed"),
    [
        (problems.curve, 102245),
        (problems.spectrum, 201911),
        (problems.spectrum, 220488),
        (problems.table, 217465),
        (problems.table, 207972),
    ],
    ids=[
        "runs of one outcome",
        "one sample before a gap",
        "a Hann line taken as untapered",
        "a tail that overflows",
        "draws of a fit with no error",
    ],
)
def test_rare_problems(problem, seed):
    fit_and_check(problem, seed)
