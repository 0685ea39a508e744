"""The likelihood's cost a pair, in the grouped and in the wide layout, on one core.

Run it after a change to `jaxcop/model/layouts.py` or `total.py`, a family's formulas or JAX. If XLA stops
vectorising, a grouped figure grows about tenfold.
"""

import timeit

import numpy as np
from common import D1, MODEL, begin, show

import jaxcop as jc
from jaxcop.engine.program import Program
from jaxcop.lifetimes.likelihood import prior
from jaxcop.lifetimes.likelihood.densities import Posterior

POINTS = 16_384


def nanoseconds(copula: str, wide: bool) -> float:
    model = MODEL.replace(copula=copula)
    structure = model.structure({})
    target = Posterior.of(structure, prior.as_arguments(structure, model.priors), data, wide)
    call = Program(lambda target, z: target.evaluate(z)[0]).bound(target, precision="float32")
    return 1e9 * min(timeit.repeat(lambda: call(points), number=1, repeat=6)) / (POINTS * data.n)


begin()
data, points = (jc.simulate(MODEL, D1, 100, 0.2), np.random.default_rng(0).normal(0, 0.2, (5, POINTS)))
show("amh, wide: nanoseconds a pair", nanoseconds("amh", wide=True))
for name in ("amh", "fgm", "clayton", "frank", "gumbel", "joe", "bb1", "gaussian"):
    show(f"{name}, grouped", nanoseconds(name, wide=False))
