"""What a study keeps of a single fit: its evidence after a fallback, and its warning about default priors."""

import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jaxcop as jc
from jaxcop.samplers.qmc import QMC

MEAN = jc.Target(
    {"m": jc.Parameter()},
    lambda p, y: norm.logpdf(y, p["m"], 10),
    simulate=lambda key, p, n: p["m"] + 10 * jax.random.normal(key, (n,)),
)


class HandingOver(QMC):
    """Its lattices are never enough."""

    def judge(self, *arguments):
        mixing, status = super().judge(*arguments)
        return mixing, 0 * status + 1


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("method", "ran"), [(HandingOver(), "auto"), (QMC(), "qmc")])
def test_the_evidence_of_either_driver(method, ran, precision):
    model = jc.Model(None, "exponential", priors={"rate": "gamma(3, 2)"})
    result = jc.study.run(model, {"rate": 0.1}, 13, 0.3, method, 2, criteria="evidence", precision=precision)
    assert set(result.runs["ran"]) == {ran}
    for k, row in result.runs.iterrows():
        data = result.replay(replicate=k).data
        shape = 3 + data.event.sum()
        right = special.gammaln(shape) - special.gammaln(3) + 3 * np.log(2) - shape * np.log(2 + data.time.sum())
        assert abs(row["evidence"] - right) < 4 * row["evidence_mcse"] < 0.05


def test_a_default_prior_at_odds_with_the_truth_is_mentioned():
    assert not jc.study.run(MEAN, {"m": 1}, n=10, replicates=4).warnings
    with pytest.warns(jc.ConvergenceWarning, match=r"default prior moves the answer \(m ~ normal"):
        assert len(jc.study.run(MEAN, {"m": 300}, n=10, replicates=4).warnings) == 1


@pytest.mark.slow
def test_neither_a_chosen_prior_nor_a_maximum_is_mentioned():
    assert not jc.study.run(MEAN.replace(priors={"m": "normal(0, 10)"}), {"m": 300}, n=10, replicates=4).warnings
    assert not jc.study.run(MEAN, {"m": 300}, n=10, replicates=4, methods="mle").warnings


@pytest.mark.slow
def test_resuming_with_other_criteria_names_both(tmp_path):
    jc.study.run(MEAN, {"m": 1}, n=10, replicates=4, out=tmp_path)
    with pytest.raises(jc.InputError, match="run with criteria=False, not criteria='evidence'"):
        jc.study.run(MEAN, {"m": 1}, n=10, replicates=4, out=tmp_path, criteria="evidence")
