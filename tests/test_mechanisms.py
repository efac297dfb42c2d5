"""Every candidate, prior and special rule must rescue its scenario. Taking one out of the package fails its test."""

import numpy as np
import pytest

from benchmarks import accuracy, awkward, mechanisms
from benchmarks.trials import measure
from statsmodels_nnspline._density import candidates as density_pilots
from statsmodels_nnspline._spectrum import candidates as arma
from statsmodels_nnspline._spectrum import candidates as spectrum_pilots

LEAST_GAIN = 1.1


def error(job, mechanism):
    scenario, seeds = mechanism.rescues, range(mechanism.seeds)
    suites = [*accuracy.suites(job, seeds).values(), awkward.suite(job, seeds)]
    (repeats,) = (suite[scenario] for suite in suites if scenario in suite)
    return np.mean([measure(make, with_peers=False)["error"] for make in repeats])


@pytest.mark.parametrize(
    ("job", "name"), [(job, name) for job, table in mechanisms.MECHANISMS.items() for name in table]
)
def test_it_rescues_its_scenario(job, name):
    mechanism = mechanisms.MECHANISMS[job][name]
    with_it = error(job, mechanism)
    with mechanism.taken_out():
        assert error(job, mechanism) > LEAST_GAIN * with_it


def test_every_candidate_is_listed():
    assert set(mechanisms.DENSITY_SPLINES) == set(density_pilots.SPLINES)
    assert set(mechanisms.SPECTRUM_SPLINES) == set(spectrum_pilots.SPLINES)
    assert set(mechanisms.ARMA_ORDERS) == set(arma.ORDERS)
