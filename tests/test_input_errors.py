"""Each mistake gets an InputError that names it."""

import subprocess
import sys

import numpy as np
import pytest

import jaxcop as jc
from tests.support import D1, PAPER_MODEL, SINGLE

EYES = jc.datasets.retinopathy()
CURED = jc.Model(None, "exponential", cure="promotion")


def model(**changes):
    return PAPER_MODEL.replace(**{"priors": None, **changes})


def study(**changes):
    return jc.study.run(**{"model": PAPER_MODEL, "truth": D1, "n": 25, **changes})


def with_covariate(values, formula="x"):
    return jc.mle(
        model(formulas={"rate": formula}), jc.Data(EYES.time, EYES.event, {"x": values, "age": EYES.covariates["age"]})
    )


MISTAKES = {
    r"time\[0, 1\] is -2.*positive": lambda: jc.Data([[1, -2]], [[1, 1]]),
    r"time\[1\] is 0": lambda: jc.Data([1, 0], [1, 1]),
    r"time\[0\] is missing": lambda: jc.Data([np.nan], [1]),
    r"event\[0\] is 2.*0 or 1": lambda: jc.Data([1], [2]),
    "event has shape": lambda: jc.Data([[1, 2]], [1]),
    "enter before": lambda: jc.Data([1], [1], entry=[2]),
    "above the lower end": lambda: jc.Data.from_intervals([2], [1]),
    "'x' has shape": lambda: jc.Data([1, 2], [1, 1], {"x": [1]}),
    "Unknown copula 'claytn'.*'clayton'": lambda: model(copula="claytn"),
    "Unknown margin 'gama'.*weibull": lambda: model(margins="gama"),
    "Unknown cure": lambda: model(cure="yes"),
    "priors: 'scale'.*shape": lambda: model(priors={"scale": "gamma(1, 1)"}),
    r"Write gamma\(shape, rate\)": lambda: model(priors={"rate": "gamma(1)"}),
    "rate of a gamma.*above 0": lambda: model(priors={"rate": "gamma(1, -1)"}),
    "no mass": lambda: model(priors={"dependence": "uniform(2, 3)"}),
    "lower and upper ends": lambda: model(priors={"shape": "beta(2, 2)"}),
    "must cover the real line": lambda: model(priors={"rate": "gamma(1, 1)"}, formulas={"rate": "age"}),
    "shared parameter 'dependence'": lambda: model(shared=["dependence"]),
    "Cannot read the formula": lambda: model(formulas={"rate": "age +* ("}),
    "formula 'sex'": lambda: jc.mle(model(formulas={"rate": "sex"}), EYES),
    "differs between members": lambda: jc.mle(model(formulas={"dependence": "trt"}), EYES),
    r"coefficient in priors: 'rate\[x\]'": lambda: jc.fit(
        model(formulas={"rate": "age"}, priors={"rate[x]": "normal(0, 1)"}), EYES
    ),
    "'x' is constant": lambda: with_covariate(np.full(197, 3.0)),
    "'x' duplicates 'Intercept', 'age'": lambda: with_covariate(2 * EYES.covariates["age"] + 1, "age + x"),
    "'x' is missing or infinite for row 0": lambda: with_covariate(np.r_[np.nan, np.arange(196)]),
    "Member 2 has no events": lambda: jc.mle(PAPER_MODEL, jc.Data(EYES.time, EYES.event * [1, 0])),
    "The data hold pairs": lambda: jc.fit(SINGLE, EYES),
    "Unknown sampler 'gibbs'.*slice": lambda: jc.fit(PAPER_MODEL, EYES, "gibbs"),
    "chains must be": lambda: jc.fit(PAPER_MODEL, EYES, chains=0),
    "no device 'gpu'": lambda: jc.fit(PAPER_MODEL, EYES, device="gpu"),
    "biased under delayed entry": lambda: jc.mle(
        PAPER_MODEL, jc.Data(EYES.time, EYES.event, entry=EYES.time / 2), two_step=True
    ),
    r"burn_in \(100\) must be less than iterations \(100\)": lambda: jc.samplers.RWM(100, 100),
    "backend 'stan'": lambda: jc.samplers.Slice(backend="stan"),
    r"true dependence is 1.5.*\[-1, 1\]": lambda: study(truth=D1 | {"dependence": 1.5}),
    "Unknown parameter 'rate'": lambda: study(truth=D1 | {"rate": 1}),
    "No value is given for rate_1": lambda: study(truth={"shape_1": 1}),
    r"share must lie in \[0, 1\), not 20": lambda: study(censoring=20),
    "n has 25 twice": lambda: study(n=[25, 25]),
    "Unknown method 'gibbs'": lambda: study(methods=["gibbs"]),
    "Unknown precision": lambda: study(precision="half"),
    "would need about .* GB": lambda: study(replicates=10**10),
    "n = 2,000,000,000 would need": lambda: study(n=2 * 10**9),
    "impossible: the cure fraction is 0.368": lambda: jc.simulate(CURED, {"rate": 1, "causes": 1}, 10, 0.2),
    "needs covariates": lambda: jc.simulate(model(formulas={"rate": "x"}), D1, 10),
    "do not depend on the data": lambda: jc.study.calibrate(model()),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistake(message):
    with pytest.raises(jc.InputError, match=message):
        MISTAKES[message]()


def test_importing_changes_nothing_and_loads_little():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxcop as jc
jc.Model("amh", "weibull"), jc.datasets.retinopathy(), jc.samplers.Auto()
assert not {"pandas", "matplotlib", "blackjax"} & set(sys.modules)
assert all(hasattr(jc, name) for name in jc.__all__)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
