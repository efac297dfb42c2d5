"""Every candidate, prior and special rule must rescue its scenario. Taking one out of the package fails its test."""

import pytest

from benchmarks import ablation, mechanisms
from benchmarks.mechanisms import density, spectrum
from statsmodels_nnspline._density import candidates as density_pilots
from statsmodels_nnspline._spectrum import candidates as arma
from statsmodels_nnspline._spectrum import candidates as spectrum_pilots

LEAST_GAIN = 1.1


@pytest.mark.parametrize(
    ("job", "name"), [(job, name) for job, table in mechanisms.MECHANISMS.items() for name in table]
)
def test_it_rescues_its_scenario(job, name):
    assert ablation.gain(job, mechanisms.MECHANISMS[job][name]) > LEAST_GAIN


def test_every_candidate_is_listed():
    assert set(density.DENSITY_SPLINES) == set(density_pilots.SPLINES)
    assert set(spectrum.SPECTRUM_SPLINES) == set(spectrum_pilots.SPLINES)
    assert set(spectrum.ARMA_ORDERS) == set(arma.ORDERS)
