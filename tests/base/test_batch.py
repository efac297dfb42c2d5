import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from statsmodels_nnspline import NonnegSpline, fit_many
from tests import peers
from tests.samples import KINDS, make


@pytest.fixture(scope="module")
def models():
    return [make(kind) for kind in KINDS] + [NonnegSpline(*peers.paper_data(20, seed)[::-1]) for seed in range(3)]


def assert_as_serial(results, models):
    for many, model in zip(results, models, strict=True):
        serial = model.fit(solver="banded")
        assert (many.solver, many.model) == (serial.solver, model)
        assert_allclose(many.fittedvalues, serial.fittedvalues, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_results_come_in_order(models, n_jobs, capsys):
    assert_as_serial(fit_many(iter(models), n_jobs), models)
    assert capsys.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_on_a_dask_cluster(models):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        results = fit_many(models)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    assert_as_serial(results, models)


def test_one_bad_item_does_not_lose_the_rest():
    models = [NonnegSpline(np.arange(count) % 3, np.arange(count)) for count in (20, 4, 20)]
    first, second, third, fourth = fit_many([*models, None], edf=8, errors="return")
    assert (first.edf, type(second), third.edf, type(fourth)) == (
        pytest.approx(8),
        ValueError,
        pytest.approx(8),
        TypeError,
    )
    with pytest.raises(ValueError, match=r"index 1 .*edf=8") as caught:
        fit_many(models, edf=8)
    assert caught.value.results[2].converged


def test_failures_to_converge_give_one_warning(models):
    with pytest.warns(ConvergenceWarning, match="3 of 3 fits") as caught:
        fit_many(models[3:], lam=0.004, maxiter=1)
    assert len(caught) == 1


def test_progress(models, capsys):
    fit_many(models[3:], progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"errors": "ignore"}, {"n_jobs": 0}, {"progress": "yes"}, {"solver": "magic"}, {"lamda": 1}]
)
def test_bad_options_are_named_before_any_fit(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit_many([], **options)


def test_doubts_give_one_warning(models):
    capped = NonnegSpline([50, 60, 70, 65, 80, 90, 85, 95], range(8), upper=1)
    with pytest.warns(ValueWarning, match=r"2 of 3 fits .* at \[1, 2\]. The first: The data flatly") as caught:
        fit_many([models[0], capped, capped])
    assert len(caught) == 1
