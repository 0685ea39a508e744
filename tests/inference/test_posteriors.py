import numpy as np
import pytest

import jaxcop as jc
from tests.support import D1, SINGLE, assert_maximum, assert_posterior, doubts_allowed, reference, shared_file

slow = pytest.mark.slow
CURE_PRIORS = {"causes": f"normal(0, {1000**0.5})", "rate": "gamma(1, 0.001)"}
# Enough draws that the criteria's own Monte Carlo error is well inside the reference's 0.3.
PRECISE = jc.samplers.Auto(5000)


def assert_reference(fit, expected, ridge=()):
    assert fit.status == "ok"
    assert_posterior(fit, expected, ridge=ridge)
    criteria = fit.criteria()
    for name in ("dic", "eaic", "ebic", "lpml"):
        assert criteria[name] == pytest.approx(expected[name], abs=1 if ridge and name == "dic" else 0.3), name
    assert fit.influence()["kl"].max() == pytest.approx(expected["max_kl"], abs=0.015)


def cure_model(copula):
    return jc.Model(copula, "exponential", cure="promotion", formulas={"causes": "adult"}, priors=CURE_PRIORS)


def test_amh_weibull(post):
    assert_reference(
        post,
        reference("retinopathy, months, member 1 treated; Weibull")[
            "amh posterior, gamma(0.01, 0.01) and uniform priors"
        ],
    )
    assert list(post.summary()) == ["mean", "sd", "median", "lower", "upper", "ess", "iat", "rhat", "mcse"]
    assert post.priors["dependence"].startswith("uniform(-1, 1)")
    np.testing.assert_allclose(post.draws["scale_1"], post.draws["rate_1"] ** (-1 / post.draws["shape_1"]))


def test_the_same_seed_gives_the_same_draws(post, eyes):
    # `post` itself may have been compiled with the optimiser on, which changes last bits.
    first, other, again = (jc.fit(post.model, eyes, seed=seed).draws["shape_1"] for seed in (0, 1, 0))
    assert (again == first).all()
    assert (other != again).all()


def test_hpd_intervals_are_shorter_and_hold_their_level(post):
    equal, shortest = post.summary(0.9), post.summary(0.9, "hpd", extra=["coda_ess"])
    assert (shortest["upper"] - shortest["lower"] <= 1.001 * (equal["upper"] - equal["lower"])).all()
    lower, upper, coda_ess, ess = shortest.loc["dependence", ["lower", "upper", "coda_ess", "ess"]]
    draws = post.draws["dependence"]
    assert ((lower <= draws) & (draws <= upper)).mean() == pytest.approx(0.9, abs=0.002)
    assert 0.5 < coda_ess / ess < 2


def test_arviz_agrees(post):
    arviz = pytest.importorskip("arviz")
    converted = post.to_arviz()
    table = arviz.summary(converted, round_to="none").loc[post.summary().index]
    np.testing.assert_allclose(table[["mean", "sd", "r_hat"]], post.summary()[["mean", "sd", "rhat"]], rtol=1e-6)
    loo = arviz.loo(converted, reff=post.summary()["ess"][:5].mean() / post.draws["dependence"].size)
    assert -2 * (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(post.criteria()["loo"], abs=1e-3)
    pointwise = post.log_likelihood().reshape(-1, 197)
    waic = -2 * (np.log(np.exp(pointwise).mean(0)) - pointwise.var(0, ddof=1)).sum()
    assert post.criteria()["waic"] == pytest.approx(waic)


def test_too_much_dependence_suggests_another_copula(post):
    data = jc.simulate(jc.Model("clayton", "weibull"), D1 | {"dependence": 5}, 197, 0.2)
    with pytest.warns(jc.ConvergenceWarning, match="more dependent than the amh copula.*clayton"):
        fit = jc.fit(post.model, data)
    with pytest.raises(jc.InputError, match="other data"):
        jc.compare(post, fit)
    assert fit.check_dependence(50).summary()["p_value"]["all"] == 0


def test_compare_ranks_by_the_criterion(best, post, eyes):
    table = jc.compare(jc.mle(jc.Model("independence", "weibull"), eyes), best)
    assert list(table.index) == ["clayton/weibull", "independence/weibull"]
    assert table["difference_from_best"].iloc[1] == pytest.approx(2 * (836.3323 - 829.5804) - 2, abs=1e-3)
    table = jc.compare({"a": post, "b": jc.fit(post.model, eyes, seed=1)}, criterion="lpml")
    assert table["lpml"].is_monotonic_decreasing
    assert table["difference_se"].iloc[0] == 0 < table["difference_se"].iloc[1]
    with pytest.raises(jc.InputError, match="each kind apart"):
        jc.compare(post, best)


def test_two_steps_sample_independent_margins_then_the_copula(eyes):
    model = jc.Model("fgm", "exponential", priors={"rate": "gamma(1, 1)"})
    fit = jc.fit(model, eyes, two_step=True)
    a, b = 1 + eyes.event.sum(0), 1 + eyes.time.sum(0)
    grid = np.linspace(-1, 1, 4001)[1::2]
    weights = (1 + grid[:, None] * (1 - (1 + eyes.event) * np.exp(-a / b * eyes.time)).prod(1)).prod(1)
    mean = np.average(grid, weights=weights)
    means, sds = ([*(a / b), mean], [*(a**0.5 / b), np.average((grid - mean) ** 2, weights=weights) ** 0.5])
    assert_posterior(
        fit, {k: dict(zip(fit.parameter_names, x, strict=True)) for k, x in (("mean", means), ("sd", sds))}
    )


@pytest.mark.parametrize(
    ("name", "columns"), [("reduction_cells.csv", ("days", "status")), pytest.param("leucemia.txt", (2, 3), marks=slow)]
)
def test_one_weibull(name, columns):
    data, expected = jc.read(shared_file(name), *columns), reference(name)
    model = SINGLE.replace(priors={"shape": "gamma(0.1, 0.1)", "rate": "gamma(0.1, 0.1)"})
    assert_maximum(jc.mle(model, data), expected["mle"])
    assert_posterior(jc.fit(model, data), expected["posterior, gamma(0.1, 0.1) priors"])


@slow
@pytest.mark.parametrize("margins", reference("retinopathy, years"))
def test_fgm_in_years(margins, eyes):
    priors = dict.fromkeys(jc.margins.resolve(margins).parameters, "gamma(1, 1)")
    data = jc.Data(eyes.time[:, ::-1] / 12, eyes.event[:, ::-1])
    fit = jc.fit(jc.Model("fgm", margins, priors=priors), data, PRECISE)
    assert_reference(fit, reference("retinopathy, years")[margins]["posterior"])


@slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("copula", ["fgm", "positive_stable", "independence"])
def test_cure_models(copula, eyes):
    fit = jc.fit(cure_model(copula), eyes, PRECISE)
    expected = reference("retinopathy, months, member 1 treated; promotion")[copula]
    assert_reference(fit, expected, ridge=("causes_1[Intercept]", "causes_2[Intercept]"))
    causes = np.exp(
        fit.draws["causes_1[Intercept]"][..., None] + fit.draws["causes_1[adult]"][..., None] * eyes.covariates["adult"]
    )
    np.testing.assert_allclose(fit.derived["cure_fraction_1"], np.exp(-causes).mean(2))


@slow
@pytest.mark.usefixtures("optimised")
def test_the_perturbed_case_is_the_most_influential(eyes):
    with doubts_allowed():
        fit = jc.fit(cure_model("fgm"), jc.Outliers([99]).apply(eyes), PRECISE)
    table = fit.influence()
    assert fit.status == "ok"
    assert table["kl"].idxmax() == 99
    # The paper prints 1.019 and 0.966.
    assert table["kl"][99] == pytest.approx(1.0, abs=0.25)
    assert table["calibration"][99] == pytest.approx(0.966, abs=0.03)
