"""The log evidence against closed forms and quadrature, its error over reruns, and where it has no meaning."""

import io
import warnings
from contextlib import nullcontext
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import integrate, special, stats

import jaxcop as jc
from jaxcop.cli import main
from jaxcop.engine.hosted import Hosted
from jaxcop.fitting import bridge, evidence

P, normal, slow = jc.Parameter, norm.logpdf, pytest.mark.slow
RANDOM = np.random.default_rng(5)
Y = 1 + RANDOM.normal(size=12)
X = 3 + 2 * RANDOM.normal(size=40)
TIME, EVENT = 30 * RANDOM.exponential(size=40), RANDOM.random(40) < 0.7
WEIGHTS = RANDOM.integers(1, 4, 40)
MEAN = jc.Target(
    {"mu": P()},
    lambda p, y: normal(y, p["mu"]),
    priors={"mu": "normal(0, 2)"},
    simulate=lambda key, p, n: p["mu"] + jax.random.normal(key, (n,)),
)


def of_normal_mean(y, sd=2.0):
    return stats.multivariate_normal(np.zeros(len(y)), np.eye(len(y)) + sd**2).logpdf(y)


def of_exponential(shape, rate, events, exposure):
    """Under a gamma prior."""
    gain = special.gammaln(shape + events) - special.gammaln(shape)
    return gain + shape * np.log(rate) - (shape + events) * np.log(rate + exposure)


def on_grid(log_density, *axes):
    """The log of an integral by the rectangle rule, for evenly spaced axes."""
    heights = log_density(*np.meshgrid(*axes, indexing="ij"))
    return special.logsumexp(heights) + sum(np.log(x[1] - x[0]) for x in axes)


def midpoints(lower, upper, count=300):
    return lower + (upper - lower) * (np.arange(count) + 0.5) / count


def weibull(shape, log_rate):
    """The log-likelihood of `TIME` and `EVENT`. The last axis of `log_rate` is for the records."""
    shape = np.asarray(shape)[..., None]
    log_hazard = log_rate + np.log(shape) + (shape - 1) * np.log(TIME)
    return (EVENT * log_hazard - np.exp(log_rate) * TIME**shape).sum(-1)


def assert_close(found, right, largest_mcse=0.02):
    assert 0 < found["mcse"] < largest_mcse
    assert abs(found["estimate"] - right) < 4 * found["mcse"]


def test_a_normal_mean_is_the_same_on_each_call_and_after_saving(tmp_path):
    fit = jc.fit(MEAN, Y)
    assert_close(found := fit.log_evidence(), of_normal_mean(Y))
    fit.save(tmp_path)
    pd.testing.assert_series_equal(jc.load(tmp_path, families=[MEAN]).log_evidence(), found, check_exact=True)


@slow
@pytest.mark.parametrize(("sampler", "chains"), [("nuts", 4), ("rwm", 1), ("slice", 2), ("nuts(draws=8)", 256)])
def test_any_sampler_gives_it(sampler, chains):
    assert_close(jc.fit(MEAN, Y, sampler, chains).log_evidence(), of_normal_mean(Y))


def test_an_exponential_model_with_censoring_and_weights():
    model = jc.Model(None, "exponential", priors={"rate": "gamma(2, 30)"})
    found = jc.fit(model, jc.Data(TIME, EVENT, weights=WEIGHTS)).log_evidence()
    assert_close(found, of_exponential(2, 30, WEIGHTS @ EVENT, WEIGHTS @ TIME))


def test_a_weibull_model_under_default_priors_in_two_units_of_time():
    """The default of the rate is that of `rate * m**shape`, for the geometric mean time `m`."""

    def joint(shape, log_free):
        priors = stats.gamma(1, scale=5).logpdf(shape) + stats.gamma(0.1, scale=10).logpdf(np.exp(log_free)) + log_free
        return priors + weibull(shape, (log_free - shape * np.log(TIME).mean())[..., None])

    right = on_grid(joint, midpoints(0.1, 3), midpoints(-4, 2))
    for unit in (1, 86_400):
        fit = jc.fit(jc.Model(None, "weibull"), jc.Data(unit * TIME, EVENT))
        with pytest.warns(jc.ConvergenceWarning, match="default priors of shape, rate"):
            assert_close(fit.log_evidence(), right - EVENT.sum() * np.log(unit))


@pytest.mark.parametrize(
    ("prior", "law"),
    [("normal(0, 0.3)", stats.norm(0, 0.3)), pytest.param("uniform(-0.5, 0.1)", stats.uniform(-0.5, 0.6), marks=slow)],
)
def test_a_regression_on_a_covariate_that_is_whitened(prior, law):
    priors = {"rate[Intercept]": "normal(-3, 2)", "rate[x]": prior}
    model = jc.Model(None, "weibull", formulas={"rate": "x"}, fixed={"shape": 1.2}, priors=priors)

    def joint(level, slope):
        likelihood = weibull(1.2, level[..., None] + slope[..., None] * X)
        return likelihood + stats.norm(-3, 2).logpdf(level) + law.logpdf(slope)

    right = on_grid(joint, midpoints(-8, 0), midpoints(*np.clip(law.support(), -1, 1)))
    assert_close(jc.fit(model, jc.Data(TIME, EVENT, {"x": X})).log_evidence(), right)


@slow
def test_a_regression_under_default_priors():
    """They are of the rate at the mean covariate, in units of the geometric mean time, and of the slope per sd."""

    def joint(log_free, slope):
        log_rate = log_free[..., None] - np.log(TIME).mean() + slope[..., None] * stats.zscore(X)
        priors = stats.gamma(0.1, scale=10).logpdf(np.exp(log_free)) + log_free + stats.norm(0, 2.5).logpdf(slope)
        return priors + weibull(1.0, log_rate)

    fit = jc.fit(jc.Model(None, "exponential", formulas={"rate": "x"}), jc.Data(TIME, EVENT, {"x": X}))
    with pytest.warns(jc.ConvergenceWarning, match="default priors"):
        assert_close(fit.log_evidence(), on_grid(joint, midpoints(-4, 2), midpoints(-2, 2)))


@slow
@pytest.mark.parametrize("formulas", [None, {"dependence": "1"}])
def test_a_default_prior_that_is_cut(formulas):
    """Gumbel's dependence is at least 1. With no event, the likelihood is the joint survival function."""
    time = TIME.reshape(20, 2) / 300
    model = jc.Model("gumbel", "exponential", fixed={"rate": 1}, formulas=formulas)

    def joint(dependence):
        power = dependence[:, None]
        return stats.expon(1, 5).logpdf(dependence) - np.exp(
            np.logaddexp(*np.log(time.T)[:, None] * power) / power
        ).sum(1)

    with warnings.catch_warnings(action="ignore", category=jc.ConvergenceWarning):
        found = jc.fit(model, jc.Data(time, np.zeros((20, 2), bool))).log_evidence()
    assert_close(found, on_grid(joint, midpoints(1, 101, 20_000)))


@slow
def test_priors_that_are_cut_or_bounded():
    model = jc.Model(None, "weibull", priors={"shape": "normal(0.5, 1)", "rate": "uniform(0, 0.2)"})

    def joint(shape, log_rate):
        priors = stats.truncnorm(-0.5, np.inf, 0.5).logpdf(shape) - np.log(0.2) + log_rate
        return priors + weibull(shape, log_rate[..., None])

    right = on_grid(joint, midpoints(0.1, 3), midpoints(-12, np.log(0.2), 900))
    assert_close(jc.fit(model, jc.Data(TIME, EVENT)).log_evidence(), right)


@slow
def test_a_copula_model_with_a_shared_rate():
    model = jc.Model(
        "fgm", "exponential", shared=["rate"], priors={"rate": "gamma(2, 30)", "dependence": "normal(0, 1)"}
    )
    time, event = TIME.reshape(20, 2), EVENT.reshape(20, 2)

    def joint(rate, dependence):
        survival = np.exp(-rate[..., None, None] * time)
        copula = np.log1p(dependence[..., None] * (1 - (1 + event) * survival).prod(-1)).sum(-1)
        priors = stats.gamma(2, scale=1 / 30).logpdf(rate) + stats.truncnorm(-1, 1).logpdf(dependence)
        return copula + event.sum() * np.log(rate) - rate * time.sum() + priors

    right = on_grid(joint, midpoints(0, 0.1), midpoints(-1, 1))
    assert_close(jc.fit(model, jc.Data(time, event)).log_evidence(), right)


MODELS = {
    "gompertz": jc.Model(None, "gompertz", formulas={"shape": "x", "rate": "x"}),
    "lognormal": jc.Model(None, "lognormal", formulas={"meanlog": "x"}),
    "gamma": jc.Model(None, "gamma"),
    "modified": jc.Model(None, "modified_weibull"),
    "spline": jc.Model(None, "spline(df=2)"),
    "promotion": jc.Model(None, "weibull", cure="promotion"),
    "mixture": jc.Model(None, "loglogistic", cure="mixture", formulas={"cured": "x"}),
    "cut": jc.Model("gumbel", "exponential", shared=["rate"], formulas={"dependence": "1"}),
    "offset": jc.Model("joe", "weibull", formulas={"rate": "x"}, fixed={"rate[x]": 0.2}),
    "cluster": jc.Model("clayton", "weibull", clustered=True),
}


@slow
@pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_constant_of_the_coordinates_is_that_of_their_jacobian_by_autodiff(name):
    """The data weigh next to nothing, but still set the whitening and the scales of time."""
    model, shape = MODELS[name], (20, 2) if MODELS[name].copula and name != "cluster" else (40,)
    more = {"cluster": np.arange(40) // 4} if name == "cluster" else {}
    weights = np.full(shape[0], 1e-12)
    data = jc.Data(TIME.reshape(shape), EVENT.reshape(shape), {"x": X[: shape[0]]}, weights=weights, **more)
    problem = model._problem(data)
    posterior = problem.posterior(problem.prior_arguments())
    with jax.enable_x64(True):
        point = posterior.point(z := jnp.asarray(0.3 * np.sin(np.arange(posterior.size) + 1.0)))
        log_jacobian = jnp.linalg.slogdet(jax.jacfwd(posterior.point)(z))[1] + point @ problem.is_logged
        found = posterior.log_density(z) + posterior.log_constant()
        assert found == pytest.approx(float(posterior.log_prior(point) + log_jacobian), abs=1e-7)


def test_a_log_prior_that_lacks_its_constants_is_normalised():
    target = MEAN.replace(priors=None, log_prior=lambda p: -(p["mu"] ** 2) / 8)
    with pytest.warns(jc.ConvergenceWarning, match=r"integrates to exp\(1\.6"):
        assert_close(jc.fit(target, Y).log_evidence(), of_normal_mean(Y))


@slow
def test_a_log_prior_with_its_constants_gets_no_warning():
    target = MEAN.replace(priors=None, log_prior=lambda p: normal(p["mu"], 0, 2))
    assert_close(jc.fit(target, Y).log_evidence(), of_normal_mean(Y))


@slow
def test_without_a_likelihood_it_is_the_integral_of_the_density():
    target = jc.Target({"x": P(lower=0)}, log_prior=lambda p: 3 * jnp.log(p["x"]) - p["x"])
    assert_close(jc.fit(target).log_evidence(), np.log(6))


@slow
def test_a_prior_that_cannot_be_sampled_alone_is_taken_on_trust():
    """Alone, `a` and `v` make a funnel."""

    def log_prior(p):
        return normal(p["mu"], 0, 2) + normal(p["v"], 0, 3) + normal(p["a"], 0, jnp.exp(p["v"])).sum()

    target = MEAN.replace(parameters={"mu": P(), "v": P(), "a": P(size=9)}, priors=None, log_prior=log_prior)
    assert "on trust" in evidence.prior_term(target._problem(Y)).doubts[0]


@slow
def test_a_targets_cut_prior():
    target = MEAN.replace(parameters={"mu": P(lower=1)})
    area = integrate.quad(
        lambda x: stats.norm(x).pdf(Y).prod() * stats.truncnorm(0.5, np.inf, 0, 2).pdf(x), 1, 5, epsabs=0
    )
    assert_close(jc.fit(target, Y).log_evidence(), np.log(area[0]))


@pytest.mark.parametrize(
    ("log_prior", "named"),
    [
        (lambda p: normal(p["mu"]) + normal(p["a"]) - jnp.log(p["sd"]), "along sd"),
        pytest.param(lambda p: normal(p["sd"]) + normal(p["a"]), "along mu", marks=slow),
        pytest.param(lambda p: normal(p["sd"]) + normal(p["a"], p["mu"]), "along mu, a", marks=slow),
    ],
)
def test_an_improper_prior_is_refused(log_prior, named):
    parameters = {"mu": P(), "a": P(), "sd": P(lower=0)}
    target = jc.Target(parameters, lambda p, y: normal(y, p["mu"], p["sd"]), log_prior)
    with pytest.raises(jc.InputError, match=f"improper.*{named}\\."):
        jc.fit(target, Y).log_evidence()


@slow
def test_a_users_distribution_without_its_constant_is_mentioned():
    @dataclass(frozen=True, eq=False)
    class Bare(jc.priors.Prior):
        support = jc.priors.Normal(0, 1).support

        def log_density(self, x):
            return -(x**2) / 2

        def draw(self, key, shape):
            return jax.random.normal(key, shape)

    with pytest.warns(jc.ConvergenceWarning, match="mu does not seem to integrate"):
        jc.fit(MEAN.replace(priors={"mu": Bare()}), Y).log_evidence()


@slow
@pytest.mark.parametrize(
    ("sample", "outcome"),
    [
        (lambda key, f, starts: jnp.zeros((4, 100, 1)), pytest.raises(jc.InputError, match="never moves")),
        (lambda key, f, starts: jax.random.normal(key, (4, 5, 1)), pytest.raises(jc.InputError, match="at least 40")),
        (lambda key, f, starts: jax.random.normal(key, (4, 12, 1)), pytest.warns(jc.ConvergenceWarning, match="mixed")),
    ],
)
def test_draws_that_cannot_be_trusted(sample, outcome):
    with pytest.warns(jc.ConvergenceWarning):
        fit = jc.fit(MEAN, Y, jc.samplers.FromFunction(sample))
    with outcome:
        fit.log_evidence()


def test_compare_ranks_by_it_only_when_asked():
    data = jc.Data(TIME, EVENT)
    models = {k: jc.Model(None, "exponential", priors={"rate": f"gamma(2, {k})"}) for k in (3, 60)}
    fits = {k: jc.fit(model, data) for k, model in models.items()}
    table, usual = jc.compare(fits, criterion="evidence"), jc.compare(fits)
    assert list(table.index) == [60, 3]
    assert set(table) - set(usual) == {"evidence", "evidence_mcse", "difference_mcse"}
    factor = np.subtract(*(of_exponential(2, k, EVENT.sum(), TIME.sum()) for k in (60, 3)))
    assert_close({"estimate": table["difference_from_best"][3], "mcse": table["difference_mcse"][3]}, factor)
    assert table["difference_mcse"].tolist() == [0, pytest.approx(np.hypot(*table["evidence_mcse"]))]
    with pytest.raises(jc.InputError, match="needs priors"):
        jc.compare(jc.mle(models[3], data), criterion="evidence")


def test_the_command_ranks_by_it(tmp_path, capsys):
    pd.DataFrame({"time": TIME, "event": 1 * EVENT}).to_csv(tmp_path / "data.csv", index=False)
    options = ["--time=time", "--event=event", "--margins=exponential", "--prior=rate=gamma(2, 30)", "--format=csv"]
    assert main(["compare", str(tmp_path / "data.csv"), *options, "--criterion=evidence"]) == 0
    row = pd.read_csv(io.StringIO(capsys.readouterr().out)).iloc[0]
    right = of_exponential(2, 30, EVENT.sum(), TIME.sum())
    assert_close({"estimate": row["evidence"], "mcse": row["evidence_mcse"]}, right)


def log_gamma_density(size):
    """The logs of independent Gamma(5, 1) variables, mixed by a cumulative sum. Its integral is `24**size`."""

    def log_prior(p):
        logs = jnp.diff(p["x"], prepend=0.0)
        return (5 * logs - jnp.exp(logs)).sum()

    problem = jc.Target({"x": P(size=size)}, log_prior=log_prior)._problem(None)
    return problem.posterior(problem.prior_arguments())


def log_gamma_chains(seed, size, rho, shape=(4, 1000)):
    """Exact draws of that density, whose normal scores have the autocorrelation `rho`."""
    scores = np.random.default_rng(seed).normal(size=(size, *shape))
    for k in range(1, shape[1]):
        scores[..., k] = rho * scores[..., k - 1] + (1 - rho**2) ** 0.5 * scores[..., k]
    grid = np.linspace(-6, 6, 4001)
    return np.interp(scores, grid, np.log(stats.gamma(5).ppf(stats.norm.cdf(grid)))).cumsum(0)


@pytest.mark.parametrize(("size", "rho", "reruns"), [(3, 0.9, 200), pytest.param(100, 0.3, 100, marks=slow)])
def test_error_bars_cover_over_reruns(size, rho, reruns):
    density, keys = Hosted(log_gamma_density(size), 1), np.array([[0, k] for k in range(reruns)], np.uint32)
    found = [bridge.log_integral(key, density, log_gamma_chains(k, size, rho)) for k, key in enumerate(keys)]
    errors, mcse = np.transpose(found) - [[size * np.log(24)], [0]]
    # An estimate is correlated with its own mcse, so their ratio is not centred even where the estimate is.
    assert abs(errors.mean()) < 4 * errors.std() / reruns**0.5
    assert abs(errors.std() / np.sqrt(np.mean(mcse**2)) - 1) < 4 / (2 * reruns) ** 0.5
    assert (abs(errors) < 1.96 * mcse).sum() >= stats.binom(reruns, 0.95).ppf(1e-4)


@slow
def test_both_drivers_give_the_same(x64):
    density, key, draws = log_gamma_density(3), np.array([0, 1], np.uint32), log_gamma_chains(0, 3, 0.5)
    traced = jax.jit(bridge.log_integral)(jax.random.wrap_key_data(key), density, draws)
    np.testing.assert_allclose(traced, bridge.log_integral(key, Hosted(density, 1), draws), rtol=1e-7)


@slow
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_thousand_parameters_are_right_or_said_to_be_unreliable(is_dense):
    def tied(x):
        return jnp.diff(x, prepend=0.0) if is_dense else x

    def exact(key, logdensity_fn, starts):
        noise = jax.random.normal(key, (4, 300 if is_dense else 1000, 1000))
        return noise.cumsum(-1) if is_dense else noise

    target = jc.Target({"x": P(size=1000)}, log_prior=lambda p: normal(tied(p["x"])).sum())
    fit = jc.fit(target, sampler=jc.samplers.FromFunction(exact, whiten=False))
    if is_dense:
        with pytest.warns(jc.ConvergenceWarning, match="unreliable"):
            fit.log_evidence()
    else:
        assert_close(fit.log_evidence(), 0, largest_mcse=0.1)


@slow
def test_a_two_step_fit_is_refused():
    fit = jc.fit(jc.Model("fgm", "exponential"), jc.Data(TIME.reshape(20, 2), EVENT.reshape(20, 2)), two_step=True)
    with pytest.raises(jc.InputError, match="one step"):
        fit.log_evidence()


@slow
@pytest.mark.parametrize("has_log_prior", [False, True])
def test_the_shares_of_a_simplex(has_log_prior):
    counts, alpha = np.array([7, 2, 0, 4]), 2.0
    prior = {"log_prior": lambda p: jnp.log(10 * p["w"]).sum()} if has_log_prior else {"priors": {"w": "dirichlet(2)"}}
    target = jc.Target(
        {"w": P(size=4, constraint="simplex")},
        lambda p, y: y * jnp.log(p["w"]),
        derived=lambda p, y: {"expected": p["w"][0] * y.sum()},
        **prior,
    )
    right = (special.gammaln(alpha + counts) - special.gammaln(alpha)).sum()
    right += special.gammaln(4 * alpha) - special.gammaln(4 * alpha + counts.sum())
    with pytest.warns(jc.ConvergenceWarning, match="integrates to") if has_log_prior else nullcontext():
        assert_close(jc.fit(target, counts).log_evidence(), right)


VAGUE = 0.001


def of_precision(p, y):
    return normal(y, 0, p["t"] ** -0.5)


def under_vague_gamma():
    return of_exponential(VAGUE, VAGUE, len(Y) / 2, Y @ Y / 2) - len(Y) / 2 * np.log(2 * np.pi)


@slow
def test_a_log_prior_with_mass_beyond_computer_numbers_is_not_corrected():
    log_prior = lambda p: jax.scipy.stats.gamma.logpdf(p["t"], VAGUE, scale=1 / VAGUE)  # noqa: E731
    with pytest.warns(jc.ConvergenceWarning, match="on trust"):
        found = jc.fit(jc.Target({"t": P(lower=0)}, of_precision, log_prior), Y).log_evidence()
    assert_close(found, under_vague_gamma())


@slow
@pytest.mark.parametrize("kind", ["vague", "cut", "scaled"])
def test_only_a_numpyro_prior_that_is_not_normalised_is_sampled(kind):
    numpyro = pytest.importorskip("numpyro")
    laws = numpyro.distributions

    def model(y):
        law = laws.Normal() if kind == "cut" else laws.Gamma(*[VAGUE if kind == "vague" else 2.0] * 2)
        if kind == "cut":
            law.support = laws.constraints.positive
        with numpyro.handlers.scale(scale=2.0) if kind == "scaled" else nullcontext():
            precision = numpyro.sample("t", law)
        numpyro.sample("y", laws.Normal(0, precision**-0.5), obs=y)

    fit = jc.fit(jc.Target.from_numpyro(model, {"y": Y}), {"y": Y})
    if kind == "vague":
        assert_close(fit.log_evidence(), under_vague_gamma())
    else:
        with pytest.warns(jc.ConvergenceWarning, match=r"only exp\(-0\.[67]"):
            fit.log_evidence()


@pytest.mark.parametrize("is_half", [pytest.param(True, marks=slow), False])
def test_a_log_prior_whose_draws_find_too_little_is_taken_at_its_word(is_half):
    """No draws can tell a half-normal that lacks its 2 from a prior with a second mode far away."""
    if is_half:
        target = MEAN.replace(parameters={"mu": P(lower=0)}, priors=None, log_prior=lambda p: normal(p["mu"], 0, 2))
        right = np.log(
            integrate.quad(lambda x: stats.norm(x).pdf(Y).prod() * stats.norm(0, 2).pdf(x), 0, 5, epsabs=0)[0]
        )
    else:
        target = MEAN.replace(
            priors=None, log_prior=lambda p: jnp.logaddexp(normal(p["mu"], 0, 2), normal(p["mu"], 2000)) - np.log(2)
        )
        right = of_normal_mean(Y) - np.log(2)
    with pytest.warns(jc.ConvergenceWarning, match=r"too low by 0\.[67]"):
        found = jc.fit(target, Y).log_evidence()
    np.testing.assert_allclose(found, [right, np.log(2)], atol=0.02)


@slow
@pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("upper", "prior"), [(np.inf, "gamma(0.001, 0.001)"), (np.inf, "inverse_gamma(0.005, 1)"), (1, "beta(1, 0.03)")]
)
def test_draws_that_press_against_computer_numbers_are_refused(upper, prior):
    fit = jc.fit(jc.Target({"x": P(lower=0, upper=upper)}, priors={"x": prior}))
    with pytest.raises(jc.InputError, match="press against"):
        fit.log_evidence()


@pytest.mark.parametrize(
    ("prior", "ends", "right"),
    [
        (jc.priors.Gamma(2, 1), (800, 900), np.log(801) - 800),
        (jc.priors.Gamma(2, 1), (745, np.inf), np.log(746) - 745),
        (jc.priors.Gamma(2, 1), (0, 1e-200), 2 * np.log(1e-200) - np.log(2)),
        (jc.priors.InverseGamma(3, 1), (0, 0.001), np.log(1 + 1000 + 1000**2 / 2) - 1000),
        (jc.priors.Beta(400, 1), (0, 0.1), 400 * np.log(0.1)),
    ],
)
def test_a_cut_prior_whose_mass_underflows(prior, ends, right):
    assert prior.log_mass(*ends) == pytest.approx(right, abs=1e-6)


@slow
def test_error_bars_cover_after_resampling():
    target = jc.Target({"x": P(lower=0, size=4)}, log_prior=lambda p: jnp.log(p["x"]) - p["x"])
    fits = [jc.fit(target, sampler="qmc", seed=seed) for seed in range(100)]
    errors, mcse = np.transpose([fit.log_evidence() for fit in fits])
    print("QMC", errors.mean(), errors.std(), mcse.mean())
    assert {fit.ran for fit in fits} == {"qmc"}
    assert (abs(errors) < 1.96 * mcse).sum() >= stats.binom(100, 0.95).ppf(1e-4)
