import json

import blackjax
import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxcop import diagnostics
from jaxcop.diagnostics import intervals, pareto
from tests.support import REFERENCE

pytestmark = pytest.mark.usefixtures("x64")
EXPECTED = json.loads((REFERENCE / "chains.json").read_text())
IN_R = {
    "coda_effectiveSize_by_chain": jax.vmap(diagnostics.coda_ess),
    "LaplacesDemon_IAT_by_chain": jax.vmap(diagnostics.iat),
    "coda_gelman_diag_no_autoburnin": diagnostics.gelman_rubin,
    "coda_HPDinterval_95_pooled": diagnostics.hpd,
    "posterior_ess_basic": diagnostics.ess_split,
    "posterior_ess_bulk": diagnostics.ess_bulk,
    "posterior_ess_tail": diagnostics.ess_tail,
    "posterior_rhat_basic": diagnostics.split_rhat,
    "posterior_rhat": diagnostics.rhat,
    "posterior_mcse_mean": diagnostics.mcse_mean,
}
ESS, PEER_ESS, TAILS = map(jax.jit, (diagnostics.ess, blackjax.ess, intervals.equal_tailed))


@pytest.mark.parametrize("name", IN_R)
def test_matches_r(name):
    function, table = jax.jit(IN_R[name]), pd.read_csv(REFERENCE / "chains.csv")
    for variable in table.columns[2:]:
        found = function(table[variable].to_numpy().reshape(4, -1))
        np.testing.assert_allclose(found, EXPECTED[variable][name], rtol=1e-6, err_msg=variable)


@given(st.floats(-0.9, 0.9999), st.integers(0, 1000), st.sampled_from([(1, 501), (3, 40)]))
def test_ess_is_blackjax(correlation, seed, shape):
    draws = signal.lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=shape))
    assert float(ESS(draws)) == pytest.approx(float(PEER_ESS(draws)), rel=1e-8)


@pytest.mark.parametrize("length", [1, 5])
def test_nested_rhat_is_its_definition(length):
    draws = np.random.default_rng(0).normal(size=(4, 3, length)) + np.arange(4)[:, None, None] / 3
    within = [x.mean(1).var(ddof=1) + (np.mean([c.var(ddof=1) for c in x]) if length > 1 else 0) for x in draws]
    expected = np.sqrt(1 + np.var([x.mean() for x in draws], ddof=1) / np.mean(within))
    assert diagnostics.nested_rhat(draws.reshape(12, -1), 4) == pytest.approx(expected)
    assert diagnostics.nested_rhat(draws.swapaxes(0, 1).reshape(12, -1), list("abcd") * 3) == pytest.approx(expected)


def test_a_stuck_chain_has_no_effective_draws():
    assert ESS(np.full((1, 501), 0.1)) == 0


@given(st.integers(0, 1000), st.sampled_from([np.float32, np.float64]))
def test_tail_quantiles_are_numpy(seed, kind):
    rng = np.random.default_rng(seed)
    draws = rng.choice(1000 + rng.normal(size=200), (2, 300)).astype(kind)
    np.testing.assert_allclose(TAILS(draws), np.quantile(draws, [0.025, 0.975]), rtol=4 * np.finfo(kind).eps)


def test_pareto_k_finds_a_known_tail():
    log_weights = 0.8 * np.random.default_rng(0).exponential(size=(50, 20_000))
    shapes = jax.jit(jax.vmap(pareto.pareto_k))(log_weights)
    assert abs(shapes.mean() - 0.8) < 4 * shapes.std() / np.sqrt(50)
