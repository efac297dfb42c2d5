"""What statsmodels users expect of any model and result."""

import csv
import io
import pickle
import pydoc
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.base.model import Model, Results
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.iolib.summary import Summary

import statsmodels_nnspline
from statsmodels_nnspline import NonnegSpline, NonnegSplineDensity, NonnegSplineSpectrum
from tests import peers
from tests.samples import KINDS, make, make_binding

DATA = pd.DataFrame({"x": np.arange(1.0, 21), "w": np.arange(20) % 3}, index=list("abcdefghijklmnopqrst"))
DATA["y"] = np.sqrt(DATA["x"]) + np.cos(DATA["x"]) / 9


@pytest.fixture(scope="module", params=KINDS)
def results(request):
    return make(request.param).fit()


def test_they_are_statsmodels_classes(results):
    assert isinstance(results, ResultsWrapper)
    assert isinstance(results._results, Results)
    assert isinstance(results.model, Model)
    assert isinstance(results.summary(), Summary)
    assert results.model.endog_names == "response"
    assert "response" in repr(results.model)
    assert "converged" in repr(results)
    assert_allclose(results.fittedvalues + results.resid, results.model.endog, atol=1e-12)
    assert 0 < results.distance_bound < np.inf


def test_pandas_in_and_pandas_out():
    results, new = NonnegSpline(DATA["y"], DATA["x"]).fit(), pd.Series([2.5, 7], ["p", "q"])
    assert results.resid.index.equals(DATA.index)
    assert results.predict(exog=DATA).equals(results.fittedvalues)
    assert (results.predict(new).name, list(results.predict(new).index)) == ("y", ["p", "q"])
    frame = results.get_prediction(new).summary_frame(0.1)
    assert list(frame) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert frame.index.equals(new.index)
    assert isinstance(results.params, pd.Series)


def test_formulas():
    def root(values):
        return values**0.5

    expected = NonnegSpline(DATA["y"][3:], root(DATA["x"][3:]), weights=DATA["w"][3:]).fit().predict([3.0])
    results = NonnegSpline.from_formula("y ~ root(x)", DATA, subset=DATA["x"] > 3, weights="w").fit()
    assert results.model.exog_names == ["root(x)"]
    for x in pd.DataFrame({"x": [9.0]}), {"x": [9.0]}, [9.0]:
        assert_allclose(results.predict(x), expected)
    assert_allclose(results.predict([3.0], transform=False), expected)
    with pytest.raises(ValueError, match=r"lacks the columns \['x'\]"):
        results.predict(DATA[["y"]])


def test_formulas_drop_missing_rows_and_take_times():
    data = DATA.assign(t=pd.date_range("2020", periods=20), y=DATA["y"].mask(DATA["x"] == 5))
    fitted = NonnegSpline.from_formula("y ~ t - 1", data).fit().predict(data)
    assert_allclose(fitted, NonnegSpline(data["y"], data["x"], missing="drop").fit().predict(data["x"]), rtol=1e-6)


def test_a_spectrum_takes_a_formula_and_a_density_says_why_not():
    results = NonnegSplineSpectrum.from_formula("y ~ I(x / 1000)", DATA, dof=50).fit()
    assert_allclose(results.predict(DATA), results.psd(DATA["x"] / 1000))
    with pytest.raises(NotImplementedError, match="from_samples"):
        NonnegSplineDensity.from_formula("y ~ x", DATA)


@pytest.mark.parametrize("formula", ["y ~ x + w", "~ x", "y ~ z", "y ~ bs(x, 4)", "y ~ ("])
def test_bad_formulas_are_named(formula):
    with pytest.raises(ValueError, match="formula"):
        NonnegSpline.from_formula(formula, DATA)


@pytest.mark.parametrize("kind", KINDS)
def test_names_stay_text(kind):
    tagged, marked, active = (make(kind, name).fit().summary() for name in ("<b>a&b</b>", "50%_x", "=1+1,x"))
    assert "<b>a&b</b>" in tagged.as_text()
    assert "&lt;b&gt;a&amp;b&lt;/b&gt;" in tagged._repr_html_()
    assert r"\textless{}b\textgreater{}a\&b" in tagged.as_latex()
    assert r"50\%\_x" in marked.as_latex()
    rows = list(csv.reader(io.StringIO(active.as_csv())))
    assert rows[1][1] == "'=1+1,x"
    assert {len(row) for row in rows} == {4}


def test_plots(results):
    ax = plt.subplots()[1]
    assert results.plot(ax) is ax.figure
    ax.figure.canvas.draw()
    curve = next(line for line in ax.lines if line.get_label() == "spline")
    assert_allclose(curve.get_ydata(), results.predict(curve.get_xdata(), transform=False))
    assert "95% interval" in [each.get_label() for each in ax.collections]
    assert_array_equal(results.plot_diagnostics().axes[0].lines[0].get_ydata(), results.cost_trajectory)


def test_plot_says_what_to_install(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        results.plot()


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_has_no_side_effects(kind, capfd):
    def state():
        return list(warnings.filters), np.geterr(), np.random.get_state()[1].tobytes(), matplotlib.get_backend()  # noqa: NPY002

    with np.errstate(all="raise"):
        before = state()
        make(kind).fit().summary()
        assert state() == before
    assert capfd.readouterr() == ("", "")


def test_importing_and_fitting_leave_a_fresh_process_alone():
    script = """
import sys, warnings, statsmodels.base.model, scipy.signal, scipy.stats, joblib, patsy
before = list(warnings.filters)
from statsmodels_nnspline import NonnegSpline
assert NonnegSpline([4, 0, 0, 0, 5], range(5)).fit(0.01).solver == "clarabel"
assert warnings.filters == before and "matplotlib.pyplot" not in sys.modules
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")


def test_threads_agree_with_serial_fits():
    models = [NonnegSpline(*peers.paper_data(30, seed)[::-1]) for seed in range(6)] + [make(kind) for kind in KINDS]

    def fit(model):
        return model.fit(0.004).bernstein

    with ThreadPoolExecutor(4) as pool:
        for threaded, model in zip(list(pool.map(fit, models)), models, strict=True):
            assert_array_equal(threaded, fit(model))


def test_a_vector_from_the_namespace_acts_as_a_column():
    z, backwards = DATA["x"].to_numpy() / 2, DATA["x"][::-1]  # noqa: F841
    results = NonnegSpline.from_formula("y ~ z", DATA).fit()
    assert_allclose(results.predict({"z": [z[4]]}), results.fittedvalues["e"])
    with pytest.raises(ValueError, match="not aligned"):
        NonnegSpline.from_formula("y ~ backwards", DATA)


def test_a_spectrum_refuses_what_would_change_its_power():
    with pytest.raises(ValueError, match="not warp"):
        NonnegSplineSpectrum.from_formula("y ~ np.log(x)", DATA)
    with pytest.raises(ValueError, match="knots must end where"):
        NonnegSplineSpectrum(DATA["x"], DATA["y"], knots=[1, 10, 40])
    with pytest.raises(ValueError, match="fs=1 is less"):
        NonnegSplineSpectrum(DATA["x"], DATA["y"], fs=1)


@pytest.mark.parametrize("kind", KINDS)
def test_fit_gives_its_own_results_class(kind):
    model = make(kind)
    results, wanted = model.fit(), getattr(statsmodels_nnspline, f"{type(model).__name__}Results")
    assert type(results) is type(pickle.loads(pickle.dumps(results))) is wanted
    assert get_args(type(model).__orig_bases__[0])[-1] is wanted
    assert {"predict", "summary", "cost", "plot"} <= set(dir(results))
    shown = pydoc.render_doc(results).replace("|", " ")  # pydoc indents each line anew, behind a bar.
    assert " ".join(wanted.summary.__doc__.split()) in " ".join(shown.split())


@pytest.mark.parametrize("kind", KINDS)
def test_the_solver_is_named_only_if_it_ran(kind):
    smooth = {"curve": NonnegSpline(DATA["y"], DATA["x"]), "density": NonnegSplineDensity([9, 20, 7], range(4))}
    slack = smooth.get(kind) or make(kind)
    for results, solver in (
        (slack.fit(solver="scs"), "none (constraint never bound)"),
        (make_binding(kind).fit(1e-3, solver="scs"), "scs"),
        (make_binding(kind).fit(1e-3, method="unconstrained"), "none (no constraint)"),
    ):
        assert results.solver == solver
        assert f"Solver: {solver}" in " ".join(str(results.summary()).split())
        assert "proves only" in str(results.summary())
    assert slack.fit(solver=slack.fit().solver).converged


def test_a_likelihood_shows_the_rounds_inside_each_newton_step(capsys):
    results = NonnegSplineDensity([0, 40, 90, 0, 0, 60, 0], range(8), knots="data").fit(verbose=True)
    history, lines = results.fit_history, capsys.readouterr().out.splitlines()
    assert [len(step["cost"]) for step in history["cutting_plane"]] == history["rounds"]
    assert max(history["rounds"]) > 1
    kinds = [kind for rounds in history["rounds"] for kind in ["round"] * rounds + ["Newton"]]
    assert [line.split()[0] for line in lines[-len(kinds) :]] == kinds  # a solve that was redone is printed too
    assert results.solver in ("clarabel", "banded")


def test_gcv_under_a_likelihood_says_that_it_is_aic():
    results = make("density").fit("gcv")
    assert (results.criterion, results.lam) == ("aic", make("density").fit("aic").lam)
    assert "lam='gcv' is AIC" in str(results.summary())
