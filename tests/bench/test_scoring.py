"""A benchmark cannot be won by being wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxcop as jc
from jaxcop.bench import accuracy, scoring

TWO_MEANS = jc.Target(
    {"mu": jc.Parameter(size=2)},
    lambda p, y: norm.logpdf(y, p["mu"]).sum(1),
    priors={"mu": "normal(0, 2)"},
    simulate=lambda key, p, n: p["mu"] + jax.random.normal(key, (n, 2)),
)


def autoregression(rho, seed=0, shape=(4, 5000)):
    x = np.random.default_rng(seed).normal(size=shape)
    for k in range(1, shape[1]):
        x[:, k] = rho * x[:, k - 1] + (1 - rho**2) ** 0.5 * x[:, k]
    return x


def test_a_chain_that_flips_signs_is_scored_by_its_squares():
    """The squares have the autocorrelation `rho**2`. Their ESS is estimated to about a tenth."""
    draws = autoregression(-0.9)
    assert scoring.Sizes.of(draws).mean > draws.size
    assert scoring.least_ess(draws[None]) == pytest.approx(draws.size * (1 - 0.81) / (1 + 0.81), rel=0.3)


def test_right_draws_pass_and_a_few_stray_chains_do_not():
    """One chain of 100, twelve sds out, moves the mean by 0.12 sds and the central chances by 0.01."""
    right = np.array([autoregression(0.5, seed, (100, 50))[None] for seed in range(8)])
    stray, reference = right.copy(), [autoregression(0, 10 + seed)[None] for seed in range(8)]
    stray[:, :, 0] = 12
    for draws, is_biased in ((right, False), (stray, True)):
        assert accuracy.measure(draws, reference)["biased"] == is_biased
        assert accuracy.against_moments({"x": draws[0, 0]}, {"x": (0, 1)}, 0)["biased"] == is_biased


@pytest.mark.parametrize(("shift", "scale"), [(0.1, 1), (0, 1.05), (0, 0.95)])
def test_small_errors_are_marked_in_a_long_run(shift, scale):
    row = accuracy.against_moments({"x": shift + scale * autoregression(0)}, {"x": (0, 1)}, 0)
    assert row["biased"]
    assert (row["error"], row["sd_error"]) == pytest.approx((shift, abs(scale - 1)), abs=4 / 20_000**0.5)


@pytest.mark.slow
def test_a_race_is_not_won_by_flipping_signs():
    """Both proposals give the same chain of distances from the mode, so they estimate a variance equally badly."""

    def crank_nicolson(rho):
        class Kernel(jc.kernels.Kernel):
            def step(self, key, state):
                a, b = jax.random.split(key)
                new = self.init(rho * state.position + (1 - rho**2) ** 0.5 * jax.random.normal(a, (2,)))
                gain = new.logdensity - state.logdensity + (new.position**2 - state.position**2).sum() / 2
                accepts = jnp.log(jax.random.uniform(b)) < gain
                return jax.tree.map(lambda x, y: jnp.where(accepts, x, y), new, state), jc.kernels.Info(accepts, 1)

        return jc.samplers.FromKernel(Kernel, draws=2000)

    methods = {"independent": crank_nicolson(0.0), "flipping": crank_nicolson(-0.98)}
    table = jc.bench.run(methods, 20, 8, model=TWO_MEANS, truth={"mu": 0}, reference=False).table.set_index("method")
    assert table["ess_per_evaluation"]["flipping"] < table["ess_per_evaluation"]["independent"] / 10


@pytest.mark.slow
def test_a_benchmark_marks_a_sampler_whose_sd_is_far_off():
    """One chain of 16 is stuck six sds out, so every sd is 75% too large."""
    stuck = jc.samplers.FromFunction(lambda key, f, starts: jax.random.normal(key, (16, 400, 2)).at[0].set(6.0))
    table = jc.bench.run({"stuck": stuck, "mle": "mle"}, 20, 8, model=TWO_MEANS, truth={"mu": 0}, chains=16).table
    row = table.iloc[0]
    assert (row["biased"], row["status"], row["share_ok"]) == (True, "not_mixed", 0)
    assert row["sd_error"] > 0.5
    assert row["rhat"] > 1.5
    assert table["status"][1] == "ok"
