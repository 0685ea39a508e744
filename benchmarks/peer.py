"""`auto` against NumPyro's NUTS on the same posteriors, on one core. Needs `pip install numpyro`.

NumPyro gets every advantage: a hand-written float32 likelihood, a short warm-up, no compilation or
diagnostics in its time, and the faster of one data set after another and all in step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from common import begin, show, study, timed
from numpyro import distributions, infer

import jaxcop as jc

REPLICATES = 40


def model(time: jax.Array, event: jax.Array) -> None:
    shape, rate = (numpyro.sample(x, distributions.Gamma(0.01, 0.01).expand([2])) for x in ("shape", "rate"))
    phi = numpyro.sample("dependence", distributions.Uniform(-1, 1))
    log_time = jnp.log(time)
    hazard = rate * jnp.exp(shape * log_time)
    (f1, f2), (d1, d2) = (1 - jnp.exp(-hazard)).T, event.T
    q = 1 - phi * f1 * f2
    both = (1 + phi) * (2 - q) - 2 * phi * (f1 + f2) - 1
    above = 1 + d1 * d2 * both - phi * (d1 * (1 - d2) * f2 + d2 * (1 - d1) * f1)
    margins = event * (jnp.log(shape * rate) + (shape - 1) * log_time) - hazard
    numpyro.factor("likelihood", margins.sum() + (jnp.log(above) - (1 + d1 + d2) * jnp.log(q)).sum())


def sample(arguments: tuple[jax.Array, ...]) -> jax.Array:
    start = infer.init_to_value(values={"shape": jnp.ones(2), "rate": jnp.ones(2), "dependence": 0.0})
    chain = infer.MCMC(infer.NUTS(model, init_strategy=start), num_warmup=300, num_samples=1000, progress_bar=False)
    chain.run(*arguments)
    draws = chain.get_samples()
    return jnp.column_stack([draws["shape"], draws["rate"], draws["dependence"]]).T


begin()
seconds, result = study("auto", repeats=2)
ours = 200 * result.efficiency()["ess"][0] / seconds
samples = [result.replay(replicate=k).data for k in range(REPLICATES)]
arguments = (
    jax.random.split(jax.random.key(0), REPLICATES),
    *np.float32([(x.time, x.event) for x in samples]).swapaxes(0, 1),
)
rates = []
for over_samples in (jax.vmap(sample), lambda x: jax.lax.map(sample, x)):
    program = jax.jit(over_samples).lower(arguments).compile()
    seconds, draws = min((timed(lambda p=program: np.asarray(p(arguments))) for _ in range(2)), key=lambda run: run[0])
    sizes = np.asarray(jax.jit(jax.vmap(jax.vmap(jc.diagnostics.ess)))(draws))
    rates.append(sizes.min(1).sum() / seconds)

mine = result.replicates.query("replicate < @REPLICATES").pivot(index="replicate", columns="parameter")
mine = {field: mine[field][["shape_1", "shape_2", "rate_1", "rate_2", "dependence"]] for field in ("estimate", "ess")}
gaps = (draws.mean(2) - mine["estimate"]) / (draws.std(2) * np.sqrt(1 / sizes + 1 / mine["ess"]))
show("NumPyro, worst-parameter ESS a second", max(rates))
show("auto, worst-parameter ESS a second", ours)
show("  ratio", ours / max(rates))
show("root mean square gap of the means, in Monte Carlo errors", np.sqrt(np.mean(gaps.to_numpy() ** 2)), "about 1")
