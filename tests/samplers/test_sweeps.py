import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.core import random
from jaxcop.core.density import as_reported
from jaxcop.engine.program import Program
from jaxcop.kernels import metropolis
from jaxcop.lifetimes.likelihood import prior
from jaxcop.lifetimes.likelihood.densities import Posterior
from jaxcop.lifetimes.simulation.pairs import Pairs
from jaxcop.samplers import IMH, RWM, GridSlice, Slice
from tests.support import PAPER_MODEL, SINGLE, SINGLE_TRUTH, TRUTHS, assert_posterior, doubts_allowed, reference

MODEL = jc.Model("amh", "weibull", priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})
PRIORS = [*[stats.gamma(8, scale=0.25), stats.gamma(4, scale=0.25)] * 2, stats.uniform(-1, 2)]
slow = pytest.mark.slow


def geweke(kind):
    """Alternate new data with sweeps, from the prior. The least p-value that the prior still holds."""
    population, scheme, sampler = Pairs(MODEL, 5), jc.censoring.Uniform(upper=3), kind(4, 0, 1)
    structure = population.structure
    priors = prior.as_arguments(structure, MODEL.priors)

    def alternate(theta, key):
        data_key, sweep_key = random.split(key)
        values = structure.form.split(theta)
        data = population.draw(data_key, theta, scheme, jnp.full(2, 3.0))
        posterior = Posterior.of(structure, priors, data)
        point = sampler._run_from(sweep_key, posterior, posterior.conditionals(), values).draws[:, -1]
        return as_reported(point, posterior.geometry.is_logged), None

    start = np.stack([law.rvs(6000, random_state=k) for k, law in enumerate(PRIORS)], axis=1)
    keys = np.random.default_rng(0).integers(2**32, size=(len(start), 10, 2), dtype=np.uint32)
    chains = Program(jax.vmap(lambda theta, keys: jax.lax.scan(alternate, theta, random.as_key(keys))[0]))
    end = chains(start, keys, precision="float32")
    assert (end != start.astype(np.float32)).mean() > 0.99
    counts = [np.histogram(law.cdf(x), 20, (0, 1))[0] for law, x in zip(PRIORS, end.T, strict=True)]
    return stats.chisquare(counts, axis=1).pvalue.min()


@pytest.mark.parametrize("kind", [RWM, *(pytest.param(x, marks=slow) for x in (IMH, Slice))])
def test_sweeps_keep_the_joint_distribution(kind):
    assert geweke(kind) > 1e-3


@slow
def test_a_wrong_acceptance_ratio_breaks_it(monkeypatch):
    right = metropolis.accept_or_stay
    monkeypatch.setattr(metropolis, "accept_or_stay", lambda u, old, new, ratio=0.0: right(u, old, new, 0.8 * ratio))
    assert geweke(RWM) < 1e-6


def exact_single(data, prior_shape, prior_rate):
    """A Weibull posterior under Gamma priors, with the rate integrated out and the shape on a grid."""
    shapes, events = np.linspace(0.01, 8, 4000), data.event.sum()
    a, b = prior_rate[0] + events, prior_rate[1] + (data.time ** shapes[:, None]).sum(1)
    log = (prior_shape[0] - 1 + events) * np.log(shapes) - a * np.log(b)
    weights = np.exp((log := log + shapes * (np.log(data.time) @ data.event - prior_shape[1])) - log.max())
    moments = np.array([[shapes, a / b], [shapes**2, a * (a + 1) / b**2]]) @ weights / weights.sum()
    return {
        "mean": dict(zip(SINGLE_TRUTH, moments[0], strict=True)),
        "sd": dict(zip(SINGLE_TRUTH, np.sqrt(moments[1] - moments[0] ** 2), strict=True)),
    }


@pytest.mark.parametrize("kind", [IMH, RWM, Slice])
def test_one_lifetime_is_exact_with_our_kernels_and_with_blackjax(kind):
    model = SINGLE.replace(priors={"shape": "gamma(2, 1)", "rate": "gamma(1, 1)"})
    data = jc.simulate(model, SINGLE_TRUTH, 18, 0.2)
    ours, twin = (jc.fit(model, data, kind(6000, 500, 2, backend=name)) for name in ("jaxcop", "blackjax"))
    for fit in (ours, twin):
        assert_posterior(fit, exact_single(data, (2, 1), (1, 1)), share=0)
        assert fit.acceptance["rate"] == 1
        assert fit.draws["shape"].shape == (4, 2750)
    # Acceptances are correlated over at most as many steps as the draws are.
    error = np.sqrt(2 * 0.25 / ours.summary()["ess"]["shape"])
    assert ours.acceptance["shape"] == pytest.approx(twin.acceptance["shape"], abs=3 * error)


def test_a_chain_that_has_not_mixed_says_so():
    model = SINGLE.replace(priors={"shape": "gamma(0.01, 0.01)"})
    with pytest.warns(jc.ConvergenceWarning, match="not mixed.*ESS of shape"):
        fit = jc.fit(model, jc.simulate(model, SINGLE_TRUTH, 18, 0.2), IMH(2000, 500, 2))
    assert fit.status == "not_mixed"
    assert (fit.draws["shape"] > 0.1).all()


@slow
@pytest.mark.parametrize("kind", [IMH, RWM, Slice])
def test_sweeps_agree_with_auto_on_a_model_with_no_special_steps(kind):
    model = jc.Model(
        "clayton",
        "exponential",
        cure="promotion",
        shared=["rate", "causes"],
        formulas={"causes": "x"},
        priors={"causes[x]": "uniform(-1, 2)"},
    )
    truth = {"rate": 1, "causes[Intercept]": 0.3, "causes[x]": 0.5, "dependence": 1}
    data = jc.simulate(model, truth, 20, "type1(time=4)", covariates={"x": "normal(1, 1)"})
    expected = jc.fit(model, data, jc.samplers.Auto(20_000)).summary()[:4]
    assert_posterior(jc.fit(model, data, kind(20_000, 1000, 4)), expected.to_dict(), share=0.02)


@slow
@pytest.mark.usefixtures("optimised")
class TestRetinopathy:
    EXPECTED = reference("retinopathy, months, member 1 treated; Weibull")[
        "amh posterior, gamma(0.01, 0.01) and uniform priors"
    ]

    @pytest.mark.parametrize("name", ["rwm", "slice"])
    def test_matches_the_reference(self, name, eyes):
        assert_posterior(jc.fit(PAPER_MODEL, eyes, name), self.EXPECTED)

    def test_grid_slice_understates_the_spread(self, eyes):
        with doubts_allowed():
            row = jc.fit(PAPER_MODEL, eyes, GridSlice(30_000, 1000, 5)).summary().loc["shape_2"]
        assert 0.5 < row["sd"] / self.EXPECTED["sd"]["shape_2"] < 1 - 3 / np.sqrt(2 * row["ess"])


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_no_chain_sticks_in_the_tail_of_the_gamma_candidate():
    """Left to the Metropolis test from their start, about one in seven of these rates never moves."""
    with doubts_allowed():
        result = jc.study.run(PAPER_MODEL, TRUTHS["D3"], 250, 0, jc.samplers.RWM(600, 400, 1), replicates=64)
    assert result.replicates.query("parameter in ('rate_1', 'rate_2')")["acceptance"].min() > 0.5
