"""Whether a fit's cost follows the number of lifetimes, however they are shared among clusters. On one core."""

import numpy as np
from common import begin, show, timed

import jaxcop as jc
from jaxcop.engine.program import Program

SIZES = {"even": [5] * 1000, "one huge": [2] * 2250 + [500], "twice as many": [5] * 2000}


def cost(copula: str, sizes: list[int]) -> tuple[float, float]:
    """The seconds of a compiled posterior, and the bytes that XLA plans for a gradient."""
    model = jc.Model(copula, "weibull", clustered=True)
    truth = {"shape": 1.5, "rate": 1, "kendall_tau": 0.3}
    parts = [jc.simulate(model, truth, sizes.count(x), "type1(time=1.5)", cluster_size=x) for x in dict.fromkeys(sizes)]
    times, events = (np.concatenate([getattr(part, name) for part in parts]) for name in ("time", "event"))
    data = jc.Data(times, events, cluster=np.repeat(np.arange(len(sizes)), sizes))
    seconds = min(timed(lambda: jc.fit(model, data, chains=1))[0] for _ in range(3))
    target = model._problem(data).likelihood().padded(tightly=False)[0]
    return seconds, Program(lambda target, z: target.gradients(z)).compile(target, np.zeros((8, 3))).peak_bytes


begin()
for copula in ("clayton", "gumbel", "frank"):
    costs = {name: np.array(cost(copula, sizes)) for name, sizes in SIZES.items()}
    show(f"{copula}, 1,000 clusters of 5: seconds", costs["even"][0])
    for name in ("one huge", "twice as many"):
        for what, ratio in zip(("time", "memory"), costs[name] / costs["even"], strict=True):
            show(f"  {name}, over that: {what}", ratio, "target at most 2")
