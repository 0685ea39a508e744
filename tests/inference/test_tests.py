"""Fixed parameters, likelihood ratios, the bootstrap, power and sample size."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcop as jc
from tests.support import SINGLE, doubts_allowed

slow = pytest.mark.slow
SHARED = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})
EXPONENTIAL = jc.Model(None, "exponential")


@pytest.mark.parametrize("fitter", [jc.mle, jc.fit])
def test_a_fixed_shape_gives_the_exponential(fitter, eyes, tmp_path):
    fitter(SHARED.replace(fixed={"shape": 1}), eyes).save(tmp_path)
    fixed, simple = jc.load(tmp_path), fitter(SHARED.replace(margins="exponential", shared=["rate"]), eyes)
    assert fixed.estimates == pytest.approx(simple.estimates, rel=1e-4)
    assert fixed.criteria() == pytest.approx(simple.criteria(), rel=1e-5)
    np.testing.assert_allclose(*(fit.predict("survival", 20).to_numpy() for fit in (fixed, simple)), rtol=1e-4)


def test_fixing_at_a_profiles_end_gives_its_level(eyes):
    best = jc.mle(SHARED, eyes)
    for name in ("rate[trt]", "rate[Intercept]", "dependence"):
        fixed = jc.mle(SHARED.replace(fixed={name: best.summary(interval="profile")["lower"][name]}), eyes)
        assert jc.likelihood_ratio(fixed, best).to_dict() == pytest.approx(
            {"statistic": 3.8415, "df": 1, "p_value": 0.05}, abs=1e-4
        )
    assert np.ptp(fixed.summary(interval="profile").loc["kendall_tau", ["estimate", "lower", "upper"]]) < 1e-12


def test_a_null_at_the_end_of_a_range_halves_the_p_value(eyes):
    larger = jc.mle(SHARED, eyes)
    with doubts_allowed():
        smaller = [
            jc.mle(SHARED.replace(**x), eyes) for x in ({"copula": "independence"}, {"fixed": {"dependence": 0}})
        ]
    for test in (jc.likelihood_ratio(fit, larger) for fit in smaller):
        assert test["p_value"] == pytest.approx(stats.chi2(1).sf(2 * (larger.loglik - smaller[0].loglik)) / 2)
    inner = jc.likelihood_ratio(smaller[0], jc.mle(SHARED.replace(copula="frank"), eyes))
    assert inner["p_value"] == pytest.approx(stats.chi2(1).sf(inner["statistic"]))
    assert jc.likelihood_ratio(larger, jc.mle(jc.Model("clayton", "weibull"), eyes))["df"] == 1


def test_what_is_not_nested_is_refused(eyes):
    best = jc.mle(SHARED, eyes)
    for changes in ({"formulas": {"rate": "age + adult"}}, {"copula": "frank", "formulas": {"rate": "trt + age"}}):
        with pytest.raises(jc.InputError, match="not nested"):
            jc.likelihood_ratio(best, jc.mle(SHARED.replace(**changes), eyes))
    with pytest.raises(jc.InputError, match="different data"):
        jc.likelihood_ratio(jc.mle(SHARED, jc.Data(2 * eyes.time, eyes.event, eyes.covariates)), best)
    with pytest.raises(jc.InputError, match="'shap'.*'shape'"):
        SHARED.replace(fixed={"shap": 1})
    with pytest.raises(jc.InputError, match=r"rate\[tr\]"):
        jc.mle(SHARED.replace(fixed={"rate[tr]": 0}), eyes)


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("copula", ["clayton", "frank"])
def test_the_test_keeps_its_level_at_a_boundary_and_within(copula):
    larger = jc.Model(copula, "exponential", shared=["rate"])
    smaller = larger.replace(copula="independence")

    def p_value(data):
        return {"rate": jc.likelihood_ratio(jc.mle(smaller, data), jc.mle(larger, data))["p_value"]}

    with doubts_allowed():
        p = jc.study.run(smaller, {"rate": 1}, 250, 0.2, p_value, 600).replicates.query("parameter == 'rate'")[
            "estimate"
        ]
    assert p.notna().all()
    assert stats.binomtest(int((p < 0.1).sum()), 600, 0.1).pvalue > 1e-3


@pytest.mark.slow
def test_the_bootstrap_counts_its_failures_and_serves_two_steps(eyes):
    best = jc.mle(SHARED, eyes, two_step=True)
    table = best.bootstrap(400)
    np.testing.assert_allclose(table["se"][:3], best.summary()["se"][:3], rtol=0.2)
    assert (table["failed"] == 0).all()
    with pytest.warns(jc.ConvergenceWarning, match="refits found no maximum"):
        failed = jc.mle(EXPONENTIAL, jc.Data(np.arange(1.0, 11), np.arange(10) == 0)).bootstrap(400)["failed"].iloc[0]
    assert stats.binomtest(failed, 400, 0.9**10).pvalue > 1e-3


@pytest.mark.parametrize(
    ("copula", "tau", "dependence"), [("clayton", 0.5, 2), ("gaussian", -1 / 3, -0.5), ("gumbel", 0, 1)]
)
def test_tau_stands_for_the_dependence(copula, tau, dependence):
    model = jc.Model(copula, "exponential", shared=["rate"])
    first, second = (
        jc.simulate(model, {"rate": 1, **x}, 5) for x in ({"kendall_tau": tau}, {"dependence": dependence})
    )
    np.testing.assert_array_equal(first.time, second.time)
    with pytest.raises(jc.InputError, match="kendall_tau is 0.5.*amh.*-0.182 to 0.333"):
        jc.simulate(model.replace(copula="amh"), {"rate": 1, "kendall_tau": 0.5}, 5)


def exact_power(n, rate):
    """Of the Wald test of `rate = 1` on the log scale, from uncensored exponentials."""
    total, half = stats.gamma(n, scale=1 / rate), 1.959964 / np.sqrt(n)
    return total.cdf(n * np.exp(-half)) + total.sf(n * np.exp(half))


def test_power_and_sample_size_match_the_closed_form():
    model = SINGLE.replace(fixed={"shape": 1})
    row = jc.study.run(model, {"rate": 1.3}, 50, methods="mle", replicates=1000).power({"rate": 1}).iloc[0]
    assert abs(row["power"] - exact_power(50, 1.3)) < 4 * row["power_mcse"]
    found = jc.study.sample_size(EXPONENTIAL, {"rate": 1.3}, {"rate": 1})
    exact = optimize.brentq(lambda n: exact_power(n, 1.3) - 0.8, 10, 1000)
    assert abs(found.n - exact) < np.ptp(found.interval) < 0.12 * exact
    assert jc.plots.power(found).axes[0].get_ylabel() == "Power"
