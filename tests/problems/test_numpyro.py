"""NumPyro priors with much of their mass at an edge, and names with slashes."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpt

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("concentration", [0.02, 2.0])
def test_the_evidence_under_a_dirichlet_prior(key, concentration):
    def model(alpha, counts):
        with numpyro.handlers.scope(prefix="urn"), numpyro.plate("row", 2):
            shares = numpyro.sample("shares", dist.Dirichlet(alpha))
            numpyro.sample("counts", dist.Multinomial(18, shares), obs=counts)

    alpha, counts = np.full(4, concentration), np.array([[10, 0, 8, 0], [0, 0, 0, 18]])
    result = jaxpt.infer(key, jaxpt.Posterior.from_numpyro(model, alpha, counts), error=0.05)
    found, exact = result["tempering"], stats.dirichlet_multinomial(alpha, 18).logpmf(counts).sum()
    assert found["is_reliable"]
    assert abs(found["log_evidence"] - exact) < 4 * found["log_evidence_error"]
    assert result["posterior"]["urn.shares"].dims[2] == "urn.row"


@pytest.mark.parametrize(
    "prior", [dist.Beta(0.01, 0.01), dist.Gamma(0.001, 0.001), dist.Dirichlet(np.full(2, 0.001))]
)
def test_a_prior_that_rounds_onto_its_edge_is_doubted(key, prior):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("p", prior), 1), obs=0.5)

    with pytest.warns(jaxpt.UnreliableWarning, match="nearer to an edge of p"):
        result = jaxpt.infer(key, jaxpt.Posterior.from_numpyro(model), time_limit=1e-6)
    assert not result["tempering"]["is_reliable"]
