"""A user's code, with which release ebc769f wrote `format_1_own_code`.

That release knew these functions by their source and their bytecode, so they must stay as they are.
"""

import jax
import jax.numpy as jnp

import jaxcop as jc

STEP = 1.5


class Lomax(jc.Margin):
    parameters = {"scale": jc.Parameter(0, time_power=-1)}

    def __init__(self, power=3.0):
        self.power = power

    def log_cumulative_hazard(self, log_t, params):
        return jnp.log(self.power * jnp.log1p(jnp.exp(log_t) / params["scale"]))


def walk(logdensity_fn):
    return jc.kernels.RandomWalk(logdensity_fn, STEP)


def rate(data):
    return {"rate": data.event.sum() / data.time.sum()}


def dose(key, n):
    return {"dose": jax.random.uniform(key, (n,))}


def normal_terms(params, data):
    return -jnp.log(params["sd"]) - ((data["y"] - params["mean"][data["group"]]) / params["sd"]) ** 2 / 2


def two_groups(key, params, n):
    group = jnp.arange(n) % 2
    return {"group": group, "y": params["mean"][group] + params["sd"] * jax.random.normal(key, (n,))}


TARGET = jc.Target(
    {"mean": jc.Parameter(size=2), "sd": jc.Parameter(0)}, normal_terms, simulate=two_groups, name="groups"
)
EXPONENTIAL = jc.Model(None, "exponential")
WALK = jc.samplers.FromKernel(walk, draws=2000)
ESTIMATORS = {"python": jc.study.Estimator(rate), "compiled": jc.study.Estimator(rate, compiled=True)}
#: The arguments of each study, but for `n=30`, `replicates=4` and `out`.
STUDIES = {
    "sampler": {"model": EXPONENTIAL, "truth": {"rate": 1}, "methods": {"mine": WALK}},
    "estimator": {"model": EXPONENTIAL, "truth": {"rate": 1}, "methods": ESTIMATORS},
    "family": {"model": jc.Model(None, Lomax()), "truth": {"scale": 2}, "methods": "mle"},
    "target": {"model": TARGET, "truth": {"mean": [0, 1], "sd": 2}, "methods": "mle"},
    "covariates": {
        "model": EXPONENTIAL.replace(formulas={"rate": "dose"}),
        "truth": {"rate[Intercept]": 0, "rate[dose]": 1},
        "methods": "mle",
        "covariates": dose,
    },
}
