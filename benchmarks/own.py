"""What plugging in costs, on one core: `python benchmarks/own.py [kernel|target]`.

Both are on the AMH-Weibull posterior, as a `jc.Target` that is written from the yardstick's formula.
"""

import sys
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import yardstick as baselines
from common import D1, begin, show, study, timed, yardstick

import jaxcop as jc

REPLICATES, DRAWS, WARMUP, STEP, ROUNDS = 200, 2000, 500, 0.3, 3


def log_likelihood(params: dict[str, Any], data: dict[str, Any]) -> jax.Array:
    shape, rate = (jnp.stack([params[f"{name}_1"], params[f"{name}_2"]])[:, None] for name in ("shape", "rate"))
    phi, log_time, (d1, d2) = params["dependence"], data["log_time"], data["event"]
    hazard = rate * jnp.exp(shape * log_time)
    f1, f2 = 1 - jnp.exp(-hazard)
    own1, own2 = data["event"] * (jnp.log(shape * rate) + (shape - 1) * log_time) - hazard
    q = 1 - phi * f1 * f2
    both = (1 + phi) * (2 - q) - 2 * phi * (f1 + f2) - 1
    above = 1 + d1 * d2 * both - phi * (d1 * (1 - d2) * f2 + d2 * (1 - d1) * f1)
    return own1 + own2 + jnp.log(above) - (1 + d1 + d2) * jnp.log(q)


def simulate(key: jax.Array, params: dict[str, Any], n: int) -> dict[str, Any]:
    """The second survival value solves a quadratic, given the first."""
    u, q, *cutoffs = jax.random.uniform(key, (4, n), minval=1e-7)
    phi, b = params["dependence"], params["dependence"] * (1 - u)
    square, slope, constant = q * b * b - phi, 2 * q * b * (1 - b) - (1 - phi), q * (1 - b) ** 2
    v = 2 * constant / (jnp.sqrt(slope**2 - 4 * square * constant) - slope)
    lives = jnp.stack([(-jnp.log(x) / params[f"rate_{j}"]) ** (1 / params[f"shape_{j}"]) for j, x in ((1, u), (2, v))])
    ends = jnp.array(baselines.CENSORING_BOUNDS)[:, None] * jnp.stack(cutoffs)
    return {"log_time": jnp.log(jnp.minimum(lives, ends)), "event": 1.0 * (lives <= ends)}


POSITIVE = [name for name in D1 if name != "dependence"]
TARGET = jc.Target(
    {name: jc.Parameter(lower=0) for name in POSITIVE} | {"dependence": jc.Parameter(-1, 1)},
    log_likelihood,
    priors=dict.fromkeys(POSITIVE, "gamma(0.01, 0.01)") | {"dependence": "uniform(-1, 1)"},
    simulate=simulate,
)
CELL = {"model": TARGET, "censoring": 0.0, "precision": "float32"}


def by_hand(thin: int, key: jax.Array, data: dict[str, Any], mode: jax.Array, root: jax.Array) -> jax.Array:
    """MALA on the whitened posterior. It is handed its data and its whitening, and makes no summary."""

    def log_density(position: jax.Array) -> jax.Array:
        z = mode + root @ position
        positive, phi = jnp.exp(z[:4]), jnp.tanh(z[4])
        prior = 0.01 * (z[:4] - positive).sum() + jnp.log1p(-(phi**2))
        return log_likelihood(dict(zip(D1, [*positive, phi], strict=True)), data).sum() + prior

    def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        state = mala.step(key, state)[0]
        return state, state.position

    mala, keys = blackjax.mala(log_density, STEP), jax.random.split(key, WARMUP + DRAWS * thin)
    return jax.lax.scan(step, mala.init(jnp.zeros(5)), keys)[1][WARMUP::thin]


def kernel(thin: int) -> None:
    keys = jax.random.split(jax.random.key(0), REPLICATES)
    arguments = keys, jax.vmap(lambda key: simulate(key, D1, 100))(keys)
    arguments += tuple(jnp.stack([x] * REPLICATES) for x in (np.log([2, 1, 3, 1, 1.6]), np.eye(5) / 10))
    program = jax.jit(jax.vmap(partial(by_hand, thin))).lower(*arguments).compile()
    method = jc.samplers.FromKernel(lambda f: blackjax.mala(f, STEP), DRAWS, WARMUP, thin)
    # Taking turns spreads the machine's slow spells over both.
    rounds = [(timed(lambda: np.asarray(program(*arguments)))[0], study(method, **CELL)[0]) for _ in range(ROUNDS)]
    theirs, ours = map(min, zip(*rounds, strict=True))
    steps = WARMUP + DRAWS * thin
    show(f"{steps:,} steps of MALA under vmap and scan, steps a second", REPLICATES * steps / theirs)
    show("  in study.run, over that", theirs / ours, "target 0.9")


def kernels() -> None:
    """A study also simulates, finds each mode and summarises, which weighs most on a short chain."""
    kernel(thin=1)
    kernel(thin=10)


def target() -> None:
    seconds, result = study("auto", repeats=2, **CELL)
    rate = REPLICATES * result.efficiency()["ess"][0] / seconds
    show("a Target under auto, worst-parameter ESS a second", rate)
    show("  over the nuts yardstick", rate / yardstick("nuts"), "target 8")


begin()
for name in sys.argv[1:] or ["kernel", "target"]:
    {"kernel": kernels, "target": target}[name]()
