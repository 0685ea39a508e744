"""What release ebc769f wrote, and the first files of format 2. Those under tests/saved must never be rewritten."""

import json
import shutil
import sys

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from tests.saved import own_code
from tests.support import FROM_R, ROOT, doubts_allowed

SAVED = ROOT / "tests" / "saved"
EXPECTED = json.loads((SAVED / "format_1_features" / "expected.json").read_text())
FAMILIES = [own_code.Lomax, own_code.TARGET, own_code.WALK, *own_code.ESTIMATORS.values()]


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_answers_as_it_did(name):
    fit, expected = jc.load(SAVED / "format_1_features" / name, FAMILIES), EXPECTED[name]
    assert (fit.status, fit.estimates) == (expected["status"], pytest.approx(expected["estimates"]))
    with doubts_allowed():
        assert fit.criteria() == pytest.approx(expected["criteria"])
    if "survival" in expected:
        found = fit.predict("survival", [0.5, 1], average=True)[["estimate", "lower", "upper"]]
        np.testing.assert_allclose(found, expected["survival"], rtol=1e-6)
    if name in ("fixed_mle", "target_mle"):
        found = fit.summary(interval="profile")[["lower", "upper"]][:1]
        np.testing.assert_allclose(found, expected["profile"], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "layout", "loglik"),
    [
        ("spells", "128 subjects in 203 spells", FROM_R["start_stop_rows"]["weibull_loglik"]),
        ("competing_risks", "1384 subjects", FROM_R["competing_risks"]["loglik"]),
    ],
)
def test_the_data_of_format_2_keep_their_meaning(name, layout, loglik):
    fit = jc.load(SAVED / "format_2" / name)
    assert layout in repr(fit.data)
    assert (fit.data.terminal == "both") == (name == "competing_risks")
    assert float(fit.model.log_likelihood(fit.estimates, fit.data).sum()) == pytest.approx(loglik, rel=1e-5)


@pytest.mark.parametrize("name", own_code.STUDIES)
def test_a_study_of_a_users_code_resumes_and_replays(name, tmp_path):
    out = shutil.copytree(SAVED / "format_1_own_code" / name, tmp_path / "out")
    before = jc.load(out, FAMILIES)
    if name in ("sampler", "target") and sys.version_info[:2] != (3, 11):
        pytest.skip("The release knew samplers and targets by their bytecode, which was Python 3.11's.")
    if name == "estimator":
        assert before.replay(method="python").fit["rate"] == pytest.approx(before.replicates["estimate"][0])
    resumed = jc.study.run(**own_code.STUDIES[name], n=30, replicates=6, out=out)
    # Equal timings show that the saved replicates were read, not computed again.
    assert_frame_equal(resumed.runs.query("replicate < 4").reset_index(drop=True), before.runs)


@pytest.mark.parametrize(
    ("name", "covariates", "expected"),
    [
        ("comparison", {"k": [1, 3]}, [0.36787944, 0.39129601]),
        ("nested", {"z": [1, 1], "a": ["p", "q"]}, [0.33584511, 0.37321094]),
    ],
)
def test_a_formula_that_is_now_coded_as_in_r_keeps_its_saved_columns(name, covariates, expected, tmp_path):
    jc.load(SAVED / "format_1_formulas" / name).save(tmp_path)
    np.testing.assert_allclose(jc.load(tmp_path).predict("survival", 1, covariates)["estimate"], expected, rtol=1e-7)
