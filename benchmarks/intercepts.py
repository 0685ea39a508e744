"""A warm study of a random-intercept logistic model with 53 parameters, under `auto`.

It prints the sum over replicates of the worst parameter's ESS, a second. It uses only the released interface, so
the same file times a release: `PYTHONPATH=that/checkout taskset -c 0 python intercepts.py`.
"""

import time

import jax
import jax.numpy as jnp

import jaxcop as jc

GROUPS, ROWS, REPLICATES = 50, 400, 16
TRUTH = {"mu": 0.3, "b": 0.5, "tau": 1.0}


def score(p: dict, x: jax.Array) -> jax.Array:
    return p["mu"] + p["b"] * x + p["tau"] * p["z"][:, None]


def simulate(key: jax.Array, p: dict, n: int) -> dict:
    x_key, y_key = jax.random.split(key)
    x = jax.random.normal(x_key, (GROUPS, n // GROUPS))
    return {"x": x, "y": jax.random.bernoulli(y_key, jax.nn.sigmoid(score(p, x)))}


def main() -> None:
    target = jc.Target(
        {"mu": jc.Parameter(), "b": jc.Parameter(), "tau": jc.Parameter(lower=0), "z": jc.Parameter(size=GROUPS)},
        lambda p, d: d["y"] * score(p, d["x"]) - jnp.logaddexp(0, score(p, d["x"])),
        priors=dict.fromkeys(["mu", "b", "tau", "z"], "normal(0, 1)"),
        simulate=simulate,
    )
    truth = TRUTH | {"z": jax.random.normal(jax.random.key(0), (GROUPS,)).tolist()}
    for seed, label in enumerate(("cold", "warm")):
        began = time.perf_counter()
        result = jc.study.run(target, truth, ROWS, replicates=REPLICATES, seed=seed, progress=False)
        seconds, ess = time.perf_counter() - began, REPLICATES * result.efficiency()["ess"][0]
        ran = result.runs.groupby(["ran", "status"]).size().to_dict()
        print(f"{label}: {seconds:.1f} s, {ess / seconds:,.0f} ESS a second; {ran}", flush=True)


if __name__ == "__main__":
    main()
