"""Which models are nested, and tests whose null lies at the end of a range."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.fitting.likelihood_ratio import Nesting, tail

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
EXPONENTIAL = jc.Model(None, "exponential")


@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        (EXPONENTIAL.replace(formulas={"rate": "x"}), jc.Model(None, "generalised_gamma", formulas={"mu": "z"})),
        (EXPONENTIAL, jc.Model(None, "weibull", fixed={"shape": 2}, formulas={"rate": "x"})),
    ],
    ids=["other_covariate", "fixed_elsewhere"],
)
def test_models_that_are_plainly_not_nested_are_refused(smaller, larger):
    r = np.random.default_rng(0)
    x, z = r.normal(size=(2, 200))
    data = jc.Data(r.weibull(1.6, 200) * np.exp(0.25 * x), np.ones(200), {"x": x, "z": z})
    with pytest.raises(jc.InputError, match="not nested"):
        jc.likelihood_ratio(jc.mle(smaller, data), jc.mle(larger, data))


def test_a_weibull_of_shape_one_is_nested_in_the_gompertz():
    data = jc.Data(np.random.default_rng(4).weibull(1.4, 80), np.ones(80))
    larger = jc.mle(jc.Model(None, "gompertz"), data)
    right = jc.likelihood_ratio(jc.mle(jc.Model(None, "exponential"), data), larger)
    got = jc.likelihood_ratio(jc.mle(jc.Model(None, "weibull", fixed={"shape": 1}), data), larger)
    assert got["p_value"] == pytest.approx(right["p_value"], rel=1e-4)


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=201)
    return jc.Data(rng.weibull(1.6, 201) * np.exp(0.25 * x), np.ones(201), {"x": x})


@pytest.mark.parametrize(
    ("smaller", "larger", "is_at_an_end"),
    [
        (
            jc.Model(None, "weibull", formulas={"rate": "x"}),
            jc.Model(None, "generalised_gamma", formulas={"mu": "x"}),
            0,
        ),
        (jc.Model(None, "spline(df=2)"), jc.Model(None, "spline(df=4)"), 0),
        (jc.Model(None, "rayleigh"), jc.Model(None, "modified_weibull", fixed={"shape": 2}), 1),
        (jc.Model(None, "lognormal"), jc.Model(None, "lognormal", formulas={"sdlog": "x"}), 0),
    ],
    ids=["across_families", "knots", "end", "formula"],
)
def test_a_special_case_is_found_with_its_end(smaller, larger, is_at_an_end, regression):
    test = jc.likelihood_ratio(jc.mle(smaller, regression), jc.mle(larger, regression))
    expected = stats.chi2(test["df"]).sf(test["statistic"]) / (1 + is_at_an_end)
    assert test["p_value"] == pytest.approx(expected if test["statistic"] > 1e-8 else 1)


def test_splines_with_other_knots_are_not_nested(regression):
    with pytest.raises(jc.InputError, match="not nested"):
        jc.likelihood_ratio(*(jc.mle(jc.Model(None, f"spline(df={k})"), regression) for k in (2, 3)))


def test_a_limit_at_which_coefficients_mean_nothing_is_refused(eyes):
    larger = jc.Model("clayton", "exponential", formulas={"dependence": "age"})
    with pytest.raises(jc.InputError, match="dependence.* has no meaning"):
        jc.likelihood_ratio(jc.mle(jc.Model("independence", "exponential"), eyes), jc.mle(larger, eyes))


def test_three_ends_give_the_binomial_mixture():
    """With uncorrelated estimates, each is at its end with a chance of a half."""
    nested = Nesting(np.eye(4)[:, :1], np.array([0, 1, -1, 1]), np.zeros(4, int))
    expected = sum(stats.binom(3, 0.5).pmf(k) * stats.chi2(k).sf(9.0) for k in (1, 2, 3))
    assert tail(9.0, 3, nested, np.diag([1.0, 2, 3, 4])) == pytest.approx(expected, rel=2e-3)


def test_a_nuisance_parameter_at_its_end_raises_the_p_value():
    """Against direct maxima of a normal likelihood over the two cones."""
    covariance, count = np.array([[1, -0.8], [-0.8, 1]]), 400_000
    z = np.random.default_rng(0).multivariate_normal([0, 0], covariance, count)

    def distance(point):
        return np.einsum("ij,jk,ik->i", z - point, np.linalg.inv(covariance), z - point)

    null, other = (distance(np.eye(2)[k] * np.maximum(z[:, k] + 0.8 * z[:, 1 - k], 0)[:, None]) for k in (1, 0))
    share = np.mean(null - np.where((z > 0).all(1), 0, np.minimum(null, other)) > 2.7)
    nested = Nesting(np.array([[0.0], [1.0]]), np.array([1, 0]), np.array([0, 1]))
    assert tail(2.7, 1, nested, covariance) == pytest.approx(
        max(share, stats.chi2(1).sf(2.7) / 2), abs=4 * (0.05 / count) ** 0.5
    )
    assert tail(2.7, 1, nested, covariance * [[1, -1], [-1, 1]]) >= stats.chi2(1).sf(2.7) / 2


@pytest.mark.parametrize(("copula", "end"), [("clayton", 0), ("gumbel", 0), ("fgm", 2 / 9)])
def test_a_tau_at_the_end_of_its_range_needs_profile_intervals(copula, end, tmp_path):
    model = jc.Model(copula, "exponential", shared=["rate"])
    jc.study.run(model, {"rate": 1, "kendall_tau": end}, 20, methods="mle", replicates=2).save(tmp_path)
    with pytest.raises(jc.InputError, match="end of its range"):
        jc.load(tmp_path).power({"kendall_tau": end})


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("copula", ["clayton", "joe"])
def test_profile_intervals_keep_their_size_at_a_tau_of_zero(copula):
    model, method = jc.Model(copula, "exponential", shared=["rate"]), jc.MLE(interval="profile")
    result = jc.study.run(model, {"rate": 1, "kendall_tau": 0}, 200, methods=method, replicates=400)
    assert result.power({"kendall_tau": 0})["power"][0] < 0.025 + 4 * (0.025 / 400) ** 0.5


def test_independence_at_the_open_end_of_a_users_copula(eyes, best):
    class Clayton(jc.Copula):
        parameters = {"dependence": jc.Parameter(0)}

        def log_cdf(self, a, b, params):
            theta = params["dependence"]
            return -jnp.log(jnp.exp(-theta * a) + jnp.exp(-theta * b) - 1) / theta

    smaller, larger = (jc.mle(jc.Model(copula, "weibull"), eyes) for copula in ("independence", Clayton()))
    expected = stats.chi2.sf(2 * (best.loglik - smaller.loglik), 1) / 2
    assert jc.likelihood_ratio(smaller, larger)["p_value"] == pytest.approx(expected, rel=1e-4)
