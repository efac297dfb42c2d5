import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from statsmodels_nnspline import NonnegSpline

POISSON = sm.families.Poisson()
X = np.arange(80.0)


def bump(width):
    return np.exp(-0.5 * ((X - 40.2) / width) ** 2)


def fit(y, x=X, **options):
    return NonnegSpline(y, x, **options).fit(solver="banded")


def discounted(y, x=X, **options):
    return np.flatnonzero(NonnegSpline(y, x, robust=True, **options)._observations.robustness < 1).tolist()


@pytest.mark.parametrize("options", [{}, {"family": POISSON}, {"sigma": 7}, {"shape": "unimodal"}, {"period": 80}])
def test_the_fit_is_that_of_the_good_rows(options):
    y, wrong = np.random.default_rng(0).poisson(20 + 60 * bump(12)).astype(float), [10, 11, 50, 70]
    y[wrong] = 400, 300, 1e12, 250
    ours, theirs = fit(y, robust=True, **options), fit(np.delete(y, wrong), np.delete(X, wrong), **options)
    assert_allclose(ours.get_prediction().conf_int(), theirs.get_prediction(X).conf_int(), rtol=1e-6)
    assert_allclose([ours.cost, ours.llf, ours.rsquared], [theirs.cost, theirs.llf, theirs.rsquared])
    assert ours.converged


def test_the_summary_names_a_backlog_and_the_check_still_sees_it():
    y = np.random.default_rng(0).poisson(20 + 60 * bump(12))
    y[30] = 9000
    results = fit(y, family=POISSON, robust=True)
    text = " ".join(str(results.summary()).split())
    assert "predict: 9000 at 30." in text
    assert "those of the fit with these weights" in text
    assert "outlier pulls the curve" not in text
    assert results.misfits[["start", "observed"]].to_numpy() == pytest.approx(np.array([[30, 9000]]))
    assert "discounted" in results.plot().axes[0].get_legend_handles_labels()[1]


def test_a_weight_falls_smoothly_and_the_fit_is_the_weighted_one():
    y, losses = np.random.default_rng(0).normal(10, 1, 80), []
    for y[40] in 13, 15, 16, 16.5, 18:
        losses.append(1 - NonnegSpline(y, X, robust=True)._observations.robustness[40])
    assert losses == sorted(losses)
    assert (losses[0], losses[-1]) == (0, 1)
    assert 0 < losses[2] < 1
    y[40] = 16
    weighted = fit(y, weights=1 - losses[2] * (X == 40))
    assert_allclose(fit(y, robust=True).get_prediction().conf_int(), weighted.get_prediction().conf_int())


CLEAN = {
    "a narrow peak": (None, lambda rng: rng.normal(5 + 50 * bump(1.2))),
    "a narrow peak of counts": (POISSON, lambda rng: rng.poisson(2 + 300 * bump(1.2))),
    "a peak with two rows at its top": (None, lambda rng: rng.normal(3 + 16 * np.exp(-((X - 40.5) ** 2) / 2.5))),
    "a step": (None, lambda rng: rng.normal(5 + 50 * (X > 40))),
    "a steep start": (None, lambda rng: rng.normal(1 / (1 + X), 0.003)),
    "uneven noise": (None, lambda rng: rng.normal(50, np.where(X > 68, 10, 0.1))),
    "skewed counts": (sm.families.NegativeBinomial(alpha=2), lambda rng: rng.negative_binomial(0.5, 0.02, 80)),
    "rare events": (None, lambda rng: rng.poisson(0.1, 80)),
    "coarse rounding": (None, lambda rng: np.round(rng.normal(5, 0.3, 80))),
    "no noise": (None, lambda rng: 2 + np.sin(X / 7)),
    "rare successes": (sm.families.Binomial(), lambda rng: X == 30),
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_keep_every_row(name):
    family, draw = CLEAN[name]
    assert discounted(draw(np.random.default_rng(1)), family=family) == []


def test_mistakes_are_found_at_the_ends_among_ties_and_below_the_curve():
    y = np.random.default_rng(0).poisson(100, 80)
    wrong = [0, 22, 24, 26, 53, 79]
    y[wrong] = 600, 500, 400, 500, 0, 600
    assert discounted(y, family=POISSON) == discounted(y, X // 20) == wrong
    assert fit(y, robust=True).predict([0, 79]) == pytest.approx(100, rel=0.1)


def test_a_mistake_is_judged_by_the_noise_of_large_counts():
    y = np.random.default_rng(0).poisson(1e6, 80)
    y[30] += 20_000
    assert discounted(y, family=POISSON) == [30]


def test_a_run_of_three_is_signal_and_does_not_hide_the_other_mistakes():
    y = np.random.default_rng(0).poisson(20, 80)
    y[[10, 40, 41, 42, 70]] = 150, 500, 150, 500, 150
    assert discounted(y, family=POISSON) == [10, 70]


@pytest.mark.parametrize(("y", "x"), [([1, 9], [0, 1]), ([3] * 9, range(9)), ([1, 1.1, 0.9, 1, 1, 50], [0] * 5 + [1])])
def test_data_that_cannot_show_a_mistake_keep_every_row(y, x):
    assert discounted(y, x) == []


@pytest.mark.parametrize("replicates", [2, 3, 4])
@pytest.mark.parametrize("dose", [0, 1, 4, 7])
@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_mistake_among_replicates_is_told_from_the_good_rows(replicates, dose, factor):
    x, wrong = np.repeat(np.arange(8.0), replicates), dose * replicates
    y = np.random.default_rng(0).normal(10 + x, 0.3)
    y[wrong] *= factor
    assert discounted(y, x) == discounted(y, -x) == [wrong]


def test_a_discounted_row_is_marked_at_the_edge_of_the_plot():
    y = np.random.default_rng(0).poisson(20 + 60 * bump(12))
    y[30] = 9000
    ax = fit(y, family=POISSON, weights=X != 3, robust=True).plot().axes[0]
    assert ax.get_yscale() == "linear"
    assert np.delete(y, 30).max() < ax.get_ylim()[1] < 150
    assert [line.get_xdata().tolist() for line in ax.lines if line.get_marker() == "^"] == [[30]]
