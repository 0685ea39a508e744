"""The evidence as a criterion of a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxcop as jc

RIVALS = {k: jc.Model(None, "exponential", priors={"rate": f"gamma(3, {k})"}) for k in ("1", "3")}
MODEL, TRUTH = RIVALS["3"], {"rate": 1.5}


def exact(data, rate):
    """Under a gamma(3, rate) prior."""
    shape = 3 + data.event.sum()
    return special.gammaln(shape) - special.gammaln(3) + 3 * np.log(rate) - shape * np.log(rate + data.time.sum())


def assert_exact(result, count):
    """Returns the closed forms, a row for each model."""
    data = [result.replay(model="1", replicate=k).data for k in range(count)]
    right = np.array([[exact(x, float(label)) for x in data] for label in RIVALS])
    runs = result.runs.query("replicate < @count")
    assert (abs(runs["evidence"] - right.ravel()) < 4 * runs["evidence_mcse"]).all()
    assert runs["evidence_mcse"].max() < 0.02
    return right


@pytest.mark.slow
def test_each_replicate_has_its_closed_form_and_resumes(tmp_path):
    def run(count):
        return jc.study.run(MODEL, TRUTH, 10, 0.2, replicates=count, fit=RIVALS, criteria="evidence", out=tmp_path)

    run(3)
    right = assert_exact(result := run(6), 6)
    table = result.selection("evidence")
    assert table["share"].tolist() == pytest.approx([np.mean(right.argmax(0) == k) for k in (0, 1)])
    assert {"evidence", "loo"} <= set(result.selection()["criterion"])
    pd.testing.assert_frame_equal(jc.load(tmp_path / "result").selection("evidence"), table)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"layout": "wide"}, {"methods": "nuts", "chains": 2}])
def test_other_layouts_and_samplers(more):
    assert_exact(jc.study.run(MODEL, TRUTH, 10, replicates=2, fit=RIVALS, criteria="evidence", **more), 2)


@pytest.mark.slow
def test_a_targets_program_has_all_constants_and_no_host_callback(x64):
    y = np.array([0.3, 1.2, -0.4])
    target = jc.Target(
        {"mu": jc.Parameter()},
        lambda p, y: jax.scipy.stats.norm.logpdf(y, p["mu"]),
        lambda p: -(p["mu"] ** 2) / 2,
        simulate=lambda key, p, n: jnp.asarray(y),
    )
    with pytest.warns(jc.ConvergenceWarning, match="integrates to"):
        program = jax.jit(jc.study.program(target, "auto", 3, criteria="evidence"))
    arguments = jax.random.split(jax.random.key(0), 4), {"mu": 0.0}
    found = program(*arguments)["criteria"]
    assert (
        abs(found["evidence"] - stats.multivariate_normal(cov=np.eye(3) + 1).logpdf(y)) < 4 * found["evidence_mcse"]
    ).all()
    assert "callback" not in program.lower(*arguments).as_text()
    with pytest.raises(jc.InputError, match="improper"):
        jc.study.run(target.replace(log_prior=lambda p: 0 * p["mu"]), {"mu": 0}, 3, criteria="evidence")


@pytest.mark.slow
def test_default_priors_are_mentioned():
    with pytest.warns(jc.ConvergenceWarning, match="default priors of rate"):
        jc.study.run(MODEL.replace(priors=None), TRUTH, 10, replicates=2, criteria="evidence")


def test_asking_for_what_was_not_recorded_names_the_remedy():
    result = jc.study.run(MODEL, TRUTH, 10, methods="mle", replicates=2, fit=RIVALS)
    assert set(result.selection("aic")["criterion"]) == {"aic"}
    with pytest.raises(jc.InputError, match="criteria='evidence'"):
        result.selection("evidence")
    with pytest.raises(jc.InputError, match="No replicate has loo"):
        result.selection("loo")
    with pytest.raises(jc.InputError, match="Did you mean 'evidence'"):
        jc.study.run(MODEL, TRUTH, 10, criteria="evidense")
    with pytest.raises(jc.InputError, match="one step"):
        jc.study.run(MODEL, TRUTH, 10, methods="two_step_auto", criteria="evidence")
