"""The cost of a draw of `auto` under other Weibull models, over AMH's, on one core. Arguments pick models by name."""

import sys
from typing import Any

from common import D1, MODEL, begin, show, study

# Kendall's tau is about 0.3, or for FGM 0.11.
TRUTHS = {
    "fgm": {"dependence": 0.5},
    "clayton": {"dependence": 0.85},
    "frank": {"dependence": 2.9},
    "gumbel": {"dependence": 1.43},
    "positive_stable": {"dependence": 0.7},
    "joe": {"dependence": 1.77},
    "bb1": {"dependence": 0.4, "power": 1.2},
    "gaussian": {"dependence": 0.45},
}
SHAPES = {name: value for name, value in D1.items() if not name.startswith("rate")}
SLOPES = {"rate_1[Intercept]": 0, "rate_1[x]": 0.5, "rate_2[Intercept]": 0, "rate_2[x]": 0.5}
DESIGNS = {name: {"model": MODEL.replace(copula=name), "truth": D1 | changes} for name, changes in TRUTHS.items()} | {
    "amh in float64": {"precision": "float64"},
    "amh with a covariate": {
        "model": MODEL.replace(formulas={"rate": "x"}, priors={}),
        "truth": SHAPES | SLOPES,
        "covariates": {"x": "bernoulli(0.5)"},
    },
    "amh with a mixture cure": {
        "model": MODEL.replace(cure="mixture"),
        "truth": D1 | {"cured_1": 0.3, "cured_2": 0.3},
        "censoring": 0.4,
    },
    "amh with a promotion cure": {
        "model": MODEL.replace(cure="promotion"),
        "truth": D1 | {"causes_1": 1.2, "causes_2": 1.2},
        "censoring": 0.4,
    },
}


def seconds_a_draw(**design: Any) -> float:
    seconds, result = study("auto", repeats=2, replicates=60, **design)
    return seconds / result.runs["sweeps"].sum()


begin()
show("amh: microseconds a draw", 1e6 * seconds_a_draw())
for name in sys.argv[1:] or DESIGNS:
    show(f"{name}, over amh", seconds_a_draw(**DESIGNS[name]) / seconds_a_draw(), "target at most 3")
