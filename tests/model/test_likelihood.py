import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from scipy import stats

import jaxcop as jc
from jaxcop.lifetimes.formulas import formula
from jaxcop.lifetimes.likelihood.densities import ModelLikelihood
from jaxcop.lifetimes.likelihood.total import Layout, PairsInLanes, PointsInLanes
from jaxcop.lifetimes.simulation.precision import FLOAT32_PAIRS
from tests.support import D1, PAPER_MODEL, reference

pytestmark = pytest.mark.usefixtures("x64")
MARGINS = {"shape_1": 2.0, "rate_1": 1.0, "shape_2": 0.75, "rate_2": 1.5}
CLAYTON, PARAMS = jc.Model("clayton", "weibull"), MARGINS | {"dependence": 2.0}


def loglik(model, params, data):
    return np.asarray(jax.jit(model.log_likelihood)(params, data))


def total(structure, data, layout, params):
    point = jnp.array([params[name] for name in structure.names], float)
    return ModelLikelihood.of(structure, data).total(layout)(structure.values(point))


def joint(t1, t2):
    """The survival function of CLAYTON at PARAMS."""
    return (np.exp(2 * t1**2) + np.exp(3 * t2**0.75) - 1) ** -0.5


@pytest.mark.parametrize(("case", "expected"), reference("pair log-likelihood").items())
def test_pairs_match_the_reference(case, expected):
    copula, value = case.split(", dependence=")
    data = jc.Data([[0.4, 1.3]] * 4, [[1, 1], [1, 0], [0, 1], [0, 0]])
    found = loglik(jc.Model(copula, "weibull"), MARGINS | {"dependence": float(value)}, data)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_intervals_and_entry_are_differences_and_ratios_of_the_survival():
    lower = np.array([[0.3, 0.5], [0, 0.5], [0, 0], [0.3, 0.5], [0.3, 0.5]])
    upper = np.array([[0.8, 0.9], [0.8, np.inf], [0.2, 0.1], [np.inf, np.inf], [0.3, 0.9]])
    entry = np.array([[0.1, 0.2], [0, 0.4], [0, 0], [0.3, 0], [0.2, 0.2]])
    found = loglik(CLAYTON, PARAMS, jc.Data.from_intervals(lower, upper, entry=entry))
    upper[4, 0] += (width := 1e-7)
    (a, c), (b, d) = lower.T, upper.T
    chance = (joint(a, c) - joint(b, c) - joint(a, d) + joint(b, d)) / [1, 1, 1, 1, width]
    np.testing.assert_allclose(found, np.log(chance / joint(*entry.T)), atol=1e-6)


@pytest.mark.parametrize("width", [1e-3, 7e-4, 4e-4, 2e-4, 1e-5, 1e-9, 1e-13])
def test_narrow_intervals_approach_the_density(width):
    time = np.array([[0.4, 1.3], [1.5, 0.2], [0.01, 0.02]])
    lower, upper = time * (1 - width / 2), time * (1 + width / 2)
    found = loglik(CLAYTON, PARAMS, jc.Data.from_intervals(lower, upper)) - np.log(upper - lower).sum(1)
    exact = loglik(CLAYTON, PARAMS, jc.Data(time, np.ones((3, 2))))
    np.testing.assert_allclose(found, exact, atol=2e-7 + 10 * width**2)


def test_a_missing_member_leaves_its_partners_margin():
    data = jc.Data([[0.4, np.nan], [np.nan, 1.3]], [[1, 0], [0, 0]], missing=[[0, 1], [1, 0]])
    expected = [stats.weibull_min(2).logpdf(0.4), -1.5 * 1.3**0.75]
    np.testing.assert_allclose(loglik(jc.Model("gumbel", "weibull"), PARAMS, data), expected)


@pytest.mark.parametrize(
    "model",
    [
        PAPER_MODEL,
        jc.Model("fgm", ["modified_weibull", "lognormal"], cure="promotion"),
        jc.Model("frank", "weibull", shared=["rate"], formulas={"shape_1": "age", "dependence": "adult"}),
        jc.Model("independence", "rayleigh"),
        jc.Model("amh", "weibull", formulas={"rate_2": "age + adult", "dependence": "adult"}),
        jc.Model("clayton", "weibull", shared=["rate"], formulas={"rate": "age + trt"}),
    ],
    ids=str,
)
def test_the_tuned_sum_equals_the_plain_one_whatever_is_cached(model, eyes):
    structure = model.structure_for(eyes)
    values = structure.form.split(np.array([0.01 if "[" in x or "acc" in x else 0.4 for x in structure.names]))
    data = jc.Data(eyes.time / 30, eyes.event, eyes.covariates, missing=np.arange(394).reshape(-1, 2) % 37 == 0)

    @jax.jit
    def totals(values, data):
        form, target = structure.form, ModelLikelihood.of(structure, data)
        sums = [form.pointwise(values, form.rows(values, target.records)).sum()]
        sums += [target.total(layout)(values) for layout in (Layout, PointsInLanes)]
        total = target.total(PairsInLanes)
        settled = total.settle(1, values, None)
        known = [(None, None), (None, settled), (total.settle(0, values, None), None)]
        if "rate[Intercept]" not in structure.names:
            baseline = total.baseline(0, values)
            known += [(baseline, settled), (total.settle(0, values, baseline), settled)]
        return jnp.array(sums + [total(values, k) for k in known])

    found = totals(values, data)
    np.testing.assert_allclose(found, found[0], rtol=1e-11)


@pytest.mark.parametrize("layout", [PairsInLanes, PointsInLanes])
@pytest.mark.parametrize("copula", ["amh", "clayton"])
def test_float32_sums_keep_their_digits_at_the_largest_size(copula, layout):
    model = jc.Model(copula, "weibull")
    data, structure = jc.simulate(PAPER_MODEL, D1, FLOAT32_PAIRS - 1, 0.2), model.structure({})
    points = {name: np.float32(x + 0.01 * np.random.default_rng(0).normal(size=16)) for name, x in D1.items()}
    totals = jax.jit(jax.vmap(lambda p, d: total(structure, d, layout, p), (0, None)))
    with jax.enable_x64(False):
        found = np.array(totals(points, data), dtype=float)
    exact = jax.jit(jax.vmap(lambda p: model.log_likelihood(p, data).sum()))(jax.tree.map(np.float64, points))
    # A sampler sees only differences. An error of 0.01 moves an acceptance probability by 1%.
    assert np.std(found - exact) < 0.01


@pytest.mark.parametrize("layout", [PairsInLanes, PointsInLanes])
def test_grouped_float32_survives_the_corner_of_the_dependence(layout):
    """Sorted data put the tiniest survivals together, where a long product would overflow."""
    time = np.sort(np.random.default_rng(0).exponential(size=(100, 2)), axis=0) + 8
    data, structure = jc.Data(time, np.ones((100, 2))), PAPER_MODEL.structure({})
    params = dict.fromkeys(D1, 1.0) | {"dependence": 1 - 2.0**-20}
    with jax.enable_x64(False):
        found = jax.jit(lambda p: total(structure, data, layout, p))(params)
    assert float(found) == pytest.approx(loglik(PAPER_MODEL, params, data).sum(), abs=1e-3)


def test_default_priors_are_the_documented_ones(eyes):
    model, params = jc.Model("amh", "weibull"), D1 | {"rate_1": 1e-3, "rate_2": 1e-5}
    expected = np.log(0.5)
    for j, m in enumerate(stats.gmean(eyes.time), start=1):
        shape, rate = params[f"shape_{j}"], params[f"rate_{j}"]
        expected += stats.gamma(1, scale=5).logpdf(shape) + stats.gamma(0.1, scale=10 / m**shape).logpdf(rate)
    posterior = jax.jit(model.log_posterior)
    assert posterior(params, eyes) - loglik(model, params, eyes).sum() == pytest.approx(expected)
    assert posterior(params | {"shape_1": -1.0}, eyes) == posterior(params | {"dependence": 1.5}, eyes) == -np.inf


def test_jit_vmap_and_grad_work(eyes):
    def total(x):
        return PAPER_MODEL.log_posterior(dict.fromkeys(D1, 0.1) | {"dependence": x}, eyes)

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(jnp.array([0.3, 0.3 + 1e-6]))
    assert slopes[0] == pytest.approx(float(values[1] - values[0]) / 1e-6, rel=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "age",
        "type * age + laser",
        "0 + type + laser",
        "type:laser",
        "age:type",
        "log(age) + I(age**2)",
        "C(adult)",
        "type*laser*eye",
    ],
)
def test_designs_span_what_formulaic_spans(text, eyes):
    frame = pd.DataFrame({name: x for name, x in eyes.covariates.items() if x.ndim == 1})
    design, peer = formula.lay_out(text, eyes.encoded), model_matrix(text, frame)
    ours = design.matrix(eyes.encoded, 0, eyes.n)
    assert ours.shape == peer.shape
    assert np.linalg.matrix_rank(ours) == np.linalg.matrix_rank(np.c_[ours, peer]) == peer.shape[1]
    for name in set(design.names) & set(peer.columns):
        np.testing.assert_allclose(ours[:, design.names.index(name)], peer[name])


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch {0}')",
        "{{open('{0}', 'w')}}",
        "I(open('{0}', 'w'))",
        "age.__class__()",
        "I([x for x in age])",
    ],
)
def test_a_formula_cannot_run_code(text, tmp_path):
    with pytest.raises(jc.InputError):
        jc.Model("amh", "weibull", formulas={"rate": text.format(tmp_path / "ran")})
    assert not (tmp_path / "ran").exists()
