"""NumPyro's models as targets, against NumPyro's own density and sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc

numpyro = pytest.importorskip("numpyro")
dist, sample, handlers = numpyro.distributions, numpyro.sample, numpyro.handlers
Y = 2 + np.random.default_rng(0).normal(size=12)
DATA = {"y": Y, "seen": np.arange(12) % 4 > 0, "spread": 3.0, "count": 12, "unused": None}


def regression(y, seen, spread, count, unused=None):
    mu, sd = sample("mu", dist.Normal(0, spread)), sample("sd", dist.HalfNormal(2))
    numpyro.deterministic("ratio", mu / sd)
    with numpyro.plate("rows", count), handlers.mask(mask=seen):
        sample("y", dist.Normal(mu, sd), obs=y)
    with handlers.scale(scale=2.0):
        sample("extra", dist.Normal(mu, 1), obs=1.0)
    numpyro.factor("censored", jax.scipy.stats.norm.logsf(jnp.array([1.0, 2.0]), mu, sd))


def supports():
    sample("interval", dist.Uniform(jnp.array([0.0, 1]), 3))
    sample("truncated", dist.TruncatedNormal(0, 1, high=0.5))
    with numpyro.plate("states", 2):
        sample("simplex", dist.Dirichlet(jnp.array([2.0, 3, 4])))
    sample("ordered", dist.TransformedDistribution(dist.Normal(0, 1).expand([3]), dist.transforms.OrderedTransform()))
    sample("R", dist.LKJ(3, 2.0))
    sample("L", dist.LKJCholesky(3, 2.0))
    sample("S", dist.Wishart(5.0, jnp.eye(2)))
    sample("C", dist.WishartCholesky(5.0, jnp.eye(2)))


def walk(y):
    def step(level, observed):
        level = sample("level", dist.Normal(level, sd))
        sample("y", dist.Normal(level, 1), obs=observed)
        return level, None

    from numpyro.contrib.control_flow import scan

    sd = sample("sd", dist.Exponential(1))
    scan(step, 0.0, y)


@pytest.mark.slow
def test_observed_sites_masks_scales_and_factors():
    target = jc.Target.from_numpyro(regression, DATA)
    post = jc.fit(target, DATA)
    mu, sd = (post.draws[name][..., None] for name in ("mu", "sd"))
    terms = stats.norm.logpdf(Y[DATA["seen"]], mu, sd), 2 * stats.norm.logpdf(1, mu), stats.norm.logsf([1, 2], mu, sd)
    np.testing.assert_allclose(post.log_likelihood(), np.concatenate(terms, -1))
    np.testing.assert_allclose(post.derived["ratio"], (mu / sd)[..., 0])
    assert jc.fit(target, DATA | {"spread": 1e-3}).estimates["mu"] == pytest.approx(0, abs=1e-3)
    with pytest.raises(jc.InputError, match="other sites, shapes, bounds or masks"):
        jc.fit(target, DATA | {"seen": ~DATA["seen"]})


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("model", "data"), [(regression, DATA), (walk, {"y": Y})])
def test_the_density_is_numpyros(model, data):
    problem = jc.Target.from_numpyro(model, data)._problem(data)
    density = problem.posterior(problem.prior_arguments())

    @jax.jit
    def both(z):
        params = problem.code.params(density.point(z))
        return density.log_density(z), numpyro.infer.util.log_density(model, (), data, params)[0] + jnp.log(
            params["sd"]
        )

    found, expected = both(np.linspace(-1, 0.7, density.size))
    assert found == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_every_support_has_its_jacobian():
    """A Cholesky factor of a correlation or covariance matrix gives the density of the matrix itself."""
    problem = jc.Target.from_numpyro(supports)._problem(None)
    density, params = problem.posterior(problem.prior_arguments()), problem.model._probes()[0]
    point = np.concatenate([params[name].ravel()[x.kept] for name, x in problem.code.domains.items()])
    gaps = np.diff(params["ordered"])
    expected = [
        -np.log(6) + stats.truncnorm(-np.inf, 0.5).logpdf(params["truncated"]),
        stats.dirichlet([2, 3, 4]).logpdf(params["simplex"].T).sum(),
        stats.norm.logpdf([params["ordered"][0], *np.log(gaps)]).sum() - np.log(gaps).sum(),
        *(jax.jit(jc.priors.LKJ(2).log_density)(params[name]) for name in ("R", "L_corr")),
        *(stats.wishart(5, np.eye(2)).logpdf(params[name]) for name in ("S", "C_cov")),
    ]
    assert jax.jit(density.log_prior)(point) == pytest.approx(sum(expected))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_posterior_is_that_of_numpyros_nuts():
    def model(y):
        root, sds = sample("L", dist.LKJCholesky(3, 1.5)), sample("sds", dist.HalfCauchy(jnp.ones(3)))
        shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
        sample("y", dist.MultivariateNormal(3 * shares, scale_tril=sds[:, None] * root), obs=y)

    data = {"y": np.random.default_rng(1).multivariate_normal([0.5, 1, 1.5], 0.5 + np.eye(3), 20)}
    table = jc.fit(jc.Target.from_numpyro(model, data), data).summary()
    run = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=500, num_samples=3000, progress_bar=False)
    run.run(jax.random.key(0), **data)
    for name, draws in run.get_samples().items():
        for index in np.ndindex(draws.shape[1:]):
            row, x = table.loc[f"{name}[{','.join(map(str, index))}]"], np.asarray(draws)[:, *index]
            error = (
                np.hypot(row["mcse"], x.std() / numpyro.diagnostics.effective_sample_size(x[None]) ** 0.5)
                if x.std()
                else 0
            )
            assert abs(row["mean"] - x.mean()) <= 4 * error, row.name


@pytest.mark.slow
def test_the_evidence_of_a_model_whose_prior_reads_its_data():
    def model(y, spread):
        sample("y", dist.Normal(sample("mu", dist.Normal(0, spread)), 1), obs=y)

    data = {"y": Y, "spread": 3.0}
    found = jc.fit(jc.Target.from_numpyro(model, data), data).log_evidence()
    assert abs(found["estimate"] - stats.multivariate_normal(cov=9 + np.eye(12)).logpdf(Y)) < 4 * found["mcse"]


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (lambda: sample("k", dist.Poisson(2)), None, "'k' is discrete"),
        (lambda: sample("x", dist.Uniform(0, sample("top", dist.Exponential()))), None, "depends on another"),
        (lambda: sample("x", dist.ZeroSumNormal(1, (3,))), None, "has the support"),
        (lambda: sample("x", dist.LKJ(2).expand([3])), None, "batch of matrices"),
        (lambda: sample("x", dist.Normal(numpyro.param("m", 0.0))), None, "numpyro.param"),
        (lambda: sample("x", dist.Normal(), obs=1.0), None, "no latent"),
        (lambda: sample("x", dist.Normal(jnp.zeros(12)), obs=Y, obs_mask=Y > 2), None, "obs_mask"),
        (subsampled, None, "subsamples"),
        (regression, {"y": Y}, "missing a required argument"),
        (regression, Y, "must map the names"),
    ],
)
def test_what_cannot_be_a_target_is_refused(model, data, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Target.from_numpyro(model, data)
