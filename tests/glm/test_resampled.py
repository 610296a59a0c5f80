import numpy as np
import pytest
import statsmodels.api as sm

from gpukit.glm import fit_glm
from gpukit.resampling import bootstrap, prediction_error


@pytest.mark.parametrize(
    ("scheme", "errors"), [("pairs", "HC0"), ("multiplier", "HC0"), ("parametric", "nonrobust")]
)
def test_bootstrap_errors_approach_the_sandwich_or_the_model(rng, scheme, errors):
    """The counts are overdispersed, so that the two differ by a factor of about 2."""
    x, offset = rng.uniform(-1, 1, 200), rng.uniform(0, 3, 200)
    y = rng.poisson(np.exp(0.5 * x + offset) * rng.gamma(4, 1 / 4, 200))
    peer = sm.GLM(y, sm.add_constant(x), sm.families.Poisson(), offset).fit(cov_type=errors)
    found = bootstrap(fit_glm(y, x, family="poisson", offset=offset), scheme=scheme, replicates=300)
    np.testing.assert_allclose(found.se, peer.bse, rtol=0.15)
    assert np.all(np.abs(found.bias) < 0.3 * peer.bse)


@pytest.mark.parametrize("family", ["binomial", "negative-binomial"])
def test_cross_validation_equals_a_loop(rng, family):
    x, offset, weights = rng.normal(size=40), rng.uniform(0, 1, 40), rng.integers(3, 9, 40)
    y = rng.binomial(weights, 0.4) / weights if family == "binomial" else rng.geometric(0.2, 40)
    options = {"family": family, "offset": offset, "weights": weights}
    found = prediction_error(fit_glm(y, x, **options), folds=3)
    left_out = found.fold == np.arange(3)[:, None]
    expected = fit_glm(np.where(left_out, np.nan, y), x, **options).predict()
    np.testing.assert_allclose(found.prediction, expected[found.fold, np.arange(40)], rtol=1e-6)
    assert found.error == pytest.approx(np.abs(y - found.prediction).mean())
