"""Every model finds what a first fit misses, mends it if it may, reports it if not, and chases no noise."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum, from_state
from statsmodels_nnspline._estimation import candidates, check, pilot, pipeline
from statsmodels_nnspline._estimation.refinement import NO_CORRECTION
from tests.oracles import is_nonnegative
from tests.samples import KINDS, text

X, F = np.linspace(0, 100, 4000), np.arange(1, 12_001) / 4
CURVE = 2 + np.sin(X / 10) + 3 * np.exp(-0.5 * ((X - 40) / 0.1) ** 2)
COMB = 1 + sum(12 / (1 + ((F - centre) / 1.2) ** 2) for centre in range(600, 801, 25))


def with_structure(kind, **options):
    """A model, a place where a smooth fit fails, and the truth there."""
    rng = np.random.default_rng(1)
    if kind == "curve":
        return NonnegSpline(CURVE + 0.3 * rng.normal(size=len(X)), X, **options), 40, 5 + np.sin(4)
    if kind == "density":
        sample = np.r_[rng.normal(0, 5, 15_000), rng.normal(3, 0.005, 500)]
        return NonnegSplineDensity.from_samples(sample, **options), 3, 500 / 15_500 / 0.005 / np.sqrt(2 * np.pi)
    return NonnegSplineSpectrum(F, COMB * rng.exponential(size=len(F)), **options), 675, 13


@pytest.mark.parametrize("kind", KINDS)
def test_an_automatic_fit_is_refined(kind):
    model, place, truth = with_structure(kind)
    results = model.fit()
    low, high = results.get_prediction([place]).conf_int(0.01)[0]
    assert results.predict(place) == pytest.approx(truth, rel=0.5 if kind == "spectrum" else 0.15)
    assert low < truth < high
    assert results.misfits.empty
    assert list(results.misfits) == ["start", "end", "observed", "fitted", "p_value"]
    assert ("weight varies along x" if kind == "curve" else "refined and solved again") in text(results)
    assert "Agrees with data: yes" in text(results)
    assert is_nonnegative(results.bernstein)
    assert text(pickle.loads(pickle.dumps(results))) == text(results)


@pytest.mark.parametrize("given", ["lam", "edf", "knots"])
@pytest.mark.parametrize("kind", KINDS)
def test_what_the_user_gave_is_obeyed_and_reported_on(kind, given):
    model, place, _ = with_structure(kind, **({"knots": 30} if given == "knots" else {}))
    results = model.fit(**{"lam": {"lam": 1e4}, "edf": {"edf": 8}, "knots": {}}[given])
    worst = results.misfits.sort_values("p_value").iloc[0]
    assert abs(worst["start"] - place) < (130 if kind == "spectrum" else 1)
    assert 0 <= results.misfits["p_value"].max() < 0.01
    assert "refined" not in text(results)
    assert "Agrees with data: NO" in text(results)
    assert f"Try a fit with automatic {'knots' if given == 'knots' else 'smoothing'}" in text(results)
    assert given != "edf" or results.edf == pytest.approx(8, abs=0.01)
    assert given != "knots" or len(results.knots) == 30
    assert "misfit" in results.plot().axes[0].get_legend_handles_labels()[1]


def test_misfits_are_in_the_users_units():
    counts = np.full(40, 500.0)
    counts[10:12] = 900
    results = NonnegSplineDensity(counts, 3 * np.arange(41) + 7).fit(edf=2)
    assert_allclose(
        results.misfits.sort_values("p_value").iloc[0, :4], [37, 43, 1800, results.fittedvalues[10:12].sum()]
    )
    days, y = pd.date_range("2024", periods=200), 50 + np.random.default_rng(0).normal(size=200)
    y[96:104] += 20
    results = NonnegSpline(y, days).fit(edf=2)
    row = results.misfits.sort_values("p_value").iloc[0]
    assert (row["start"], row["end"]) == (days[96], days[103])
    assert_allclose([row["observed"], row["fitted"]], [y[96:104].mean(), results.fittedvalues[96:104].mean()])
    assert "2024-04-06" in text(results)
    assert results.plot().axes[0].patches


def test_the_comb_is_resolved():
    model = with_structure("spectrum")[0]
    assert np.mean((10 * np.log10(model.fit().psd(F) / COMB))[(F > 580) & (F < 820)] ** 2) < 2.5


def test_a_comb_too_faint_for_any_one_window_is_resolved():
    f, centres = np.arange(1.0, 8001), np.arange(2000, 4001, 100)
    truth = 1 + sum(2.5 / (1 + ((f - centre) / 6) ** 2) for centre in centres)
    results = NonnegSplineSpectrum(f, truth * np.random.default_rng(0).exponential(size=len(f))).fit()
    assert np.mean(results.psd(centres) / results.psd(centres + 50)) > 1.5


def test_a_peak_leaves_no_ripples_beside_it(monkeypatch):
    model, x = with_structure("density")[0], np.r_[np.linspace(0, 2.9, 500), np.linspace(3.1, 6, 500)]

    def error():
        return np.abs(model.fit().pdf(x) / (15 / 15.5 * stats.norm(0, 5).pdf(x)) - 1).max()

    calm = error()
    assert calm < 0.08
    monkeypatch.setattr(pipeline, "narrow_bumps", lambda comparison: NO_CORRECTION)
    assert error() > 2 * calm


def heaped(rng):
    ages = rng.normal(40, 12, 20_000)
    return np.where(rng.random(len(ages)) < 0.3, 5 * np.round(ages / 5), np.round(ages))


NOISE = {
    "a large sample": lambda rng: NonnegSplineDensity.from_samples(rng.gamma(3, size=50_000)),
    "rounding": lambda rng: NonnegSplineDensity.from_samples(rng.gamma(9, size=20_000).round()),
    "heaping": lambda rng: NonnegSplineDensity.from_samples(heaped(rng)),
    "heaped bins": lambda rng: NonnegSplineDensity(*np.histogram(heaped(rng), np.arange(0.5, 81))),
    "weights": lambda rng: NonnegSplineDensity.from_samples(rng.gamma(3, size=5000), rng.lognormal(size=5000)),
    "weighted bins": lambda rng: NonnegSplineDensity(20 * np.histogram(rng.normal(size=5000), 200)[0], range(201)),
    "huge exact counts": lambda rng: NonnegSplineDensity(
        np.round(1e13 * np.diff(stats.t(5).cdf(X[::100] / 10 - 5))), X[::100]
    ),
    "padding": lambda rng: NonnegSplineSpectrum(*signal.periodogram(rng.normal(size=1024), nfft=4096)),
    "Poisson counts": lambda rng: NonnegSpline(rng.poisson(0.3 + 200 * np.exp(-((X[::10] - 50) ** 2) / 99)), X[::10]),
    "no noise": lambda rng: NonnegSpline(2 + np.sin(X), X),
}


@pytest.mark.parametrize("name", NOISE)
def test_noise_is_not_structure(name):
    for seed in range(3):
        results = NOISE[name](np.random.default_rng(seed)).fit()
        assert results.misfits.empty
        assert "refined" not in text(results)
        assert not hasattr(results, "modes") or len(results.modes()) == 1


def test_a_given_sample_size_is_obeyed():
    model = NOISE["weighted bins"](np.random.default_rng(0))
    assert "Pass nobs" in text(model.fit())
    assert "Pass nobs" not in text(NonnegSplineDensity(model.endog, model.edges, nobs=1e5).fit())


def test_an_outlier_is_reported_and_not_chased():
    y = 2 + np.sin(X / 10) + 0.3 * np.random.default_rng(0).normal(size=len(X))
    y[1000] += 5
    results = NonnegSpline(y, X).fit()
    assert_allclose(results.misfits.iloc[:, :3], [[X[1000], X[1000], y[1000]]])
    assert results.edf < 30


def test_a_misfit_that_a_constraint_causes_is_only_reported():
    y = np.sin(X[::10] / 10) + 0.1 * np.random.default_rng(0).normal(size=400)
    results = NonnegSpline(y, X[::10]).fit()
    assert (results.misfits["observed"] < 0).any()
    assert "refined" not in text(results)


def test_shares_without_a_size_are_not_checked():
    assert "not checked" in text(NonnegSplineDensity([0.2, 0.5, 0.3], range(4), loss="squares").fit())


@pytest.mark.parametrize("kind", KINDS)
def test_an_older_file_is_checked_from_its_data(kind):
    results = pickle.loads((Path(__file__).parents[1] / "models" / "saved" / f"{kind}-1.pickle").read_bytes())
    results.remove_data()
    assert "not checked" not in text(results)
    assert results.misfits.shape[1] == 5
    stripped = from_state(results.to_state())
    assert "not checked" in text(stripped)
    with pytest.raises(ValueError, match="fit it again"):
        _ = stripped.misfits


def test_a_pilot_that_did_not_converge_is_dropped_or_reported(monkeypatch):
    model = NonnegSplineDensity(*np.histogram(np.random.default_rng(0).gamma(3, size=5000), 20))
    leader = max((weights := model.fit()._record.pilots), key=weights.get)
    average = pilot.average
    with monkeypatch.context() as patch:
        spoil = lambda fits: fits | {leader: candidates.Candidate(**vars(fits[leader]) | {"converged": False})}  # noqa: E731
        patch.setattr(pilot, "average", lambda fits, **options: average(spoil(fits), **options))
        assert leader not in model.fit()._record.pilots
    monkeypatch.setattr(candidates, "_MOST_STEPS", 1)
    assert "first estimates did not converge" in text(model.fit())


def test_a_comb_that_only_nearly_fails_is_still_tried(monkeypatch):
    f, centres = np.arange(1.0, 8001), np.arange(2000, 5001, 100)
    truth = 1 + sum(1.3 / (1 + ((f - centre) / 6) ** 2) for centre in centres)

    def refined():
        draws = (truth * np.random.default_rng(seed).exponential(size=len(f)) for seed in range(8))
        return sum("refined" in text(NonnegSplineSpectrum(f, power).fit()) for power in draws)

    with_leniency = refined()
    monkeypatch.setattr(check, "_LENIENCY", 1)
    assert with_leniency > refined()
