import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from tests.support import ROOT

SAVED = ROOT / "tests" / "saved"


class Weibull(jc.Margin):
    """A user's family whose name is all but one of ours."""

    parameters = {"speed": jc.Parameter(0, time_power=1)}

    def log_cumulative_hazard(self, log_t, params):
        return 1.5 * (log_t + jnp.log(params["speed"]))


@pytest.mark.parametrize("name", ["post", "best"])
def test_a_fit_comes_back_whole(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit")
    fit.save(tmp_path / "fit")
    loaded = jc.load(tmp_path / "fit")
    assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    assert_frame_equal(loaded.data.to_frame(), fit.data.to_frame())
    assert_frame_equal(loaded.predict("survival", 12), fit.predict("survival", 12))
    assert (loaded.model, loaded.criteria(), repr(loaded)) == (fit.model, fit.criteria(), repr(fit))
    assert {path.suffix for path in (tmp_path / "fit").iterdir()} == {".json", ".parquet"}
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_a_users_family_is_saved_by_name(tmp_path):
    fit = jc.fit(jc.Model(None, Weibull()), jc.Data(np.arange(1.0, 19), np.ones(18)))
    fit.save(tmp_path / "fit")
    bare = jc.load(tmp_path / "fit")
    assert_frame_equal(bare.summary(), fit.summary())
    assert bare.criteria() == fit.criteria()
    assert "Weibull" in jc.report.html(bare)
    with pytest.raises(jc.InputError, match=r"needs the code of Weibull.*families=\["):
        bare.predict("survival", 1)
    assert jc.load(tmp_path / "fit", families=[Weibull]).model == fit.model


def test_saving_never_destroys_other_files(best, tmp_path):
    best.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(jc.InputError):
            best.save(path)
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["bayes", "mle", "study"])
def test_format_1_opens_whole(name):
    """The folders under tests/saved were written by a release, and must never be rewritten."""
    loaded = jc.load(SAVED / "format_1" / name)
    expected = json.loads((SAVED / "format_1" / "expected.json").read_text())[name]
    np.testing.assert_allclose(loaded.summary()[expected["column"]], expected["values"])
    assert "<img" in jc.report.html(loaded)


def test_format_1_checkpoints_resume(tmp_path):
    shutil.copytree(SAVED / "format_1" / "study", tmp_path / "out")
    before = jc.load(tmp_path / "out").runs
    resumed = jc.study.run(jc.Model(None, "weibull"), {"shape": 2, "rate": 1}, 20, 0.2, "mle", 25, out=tmp_path / "out")
    # Equal timings show that the saved replicates were read, not computed again.
    assert_frame_equal(resumed.runs[: len(before)], before)


def test_a_format_1_regression_study_resumes_and_replays_in_its_own_precision(tmp_path):
    out = shutil.copytree(SAVED / "format_1_regression" / "study", tmp_path / "out")
    before = jc.load(out)
    row = before.replicates.query("replicate == 3 and parameter == 'rate[x]'").iloc[0]
    again = before.replay(replicate=3).fit.summary().loc["rate[x]"]
    assert abs(again["mean"] - row["estimate"]) < 4 * np.hypot(again["mcse"], row["sd"] / row["ess"] ** 0.5)

    model, truth = jc.Model(**before.record["model"]["arguments"]), before.record["truth"]
    resumed = jc.study.run(model, truth, 60, 0.2, "auto", 22, covariates={"x": "normal(0, 1)"}, out=out)
    assert_frame_equal(resumed.runs[:20], before.runs)
    assert set(resumed.runs["precision"]) == {"float64"}


@pytest.mark.parametrize("case", json.loads((SAVED / "format_1_regression" / "simulated.json").read_text()))
def test_a_seed_simulates_the_released_data(case):
    arguments = {name: x for name, x in case.items() if name not in ("time", "event")}
    data = jc.simulate(**arguments | {"model": jc.Model(**case["model"])})
    np.testing.assert_allclose(data.time, case["time"], rtol=1e-12)
    assert data.event.tolist() == case["event"]


def test_the_systems_own_files_are_passed_over_and_kept(best, tmp_path):
    (tmp_path / "Thumbs.db").write_text("theirs")
    best.save(tmp_path)
    best.save(tmp_path)
    assert (tmp_path / "Thumbs.db").read_text() == "theirs"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format": 1', '"format": 3', "format version 3.*Upgrade"),
        ('"kind"', '"ki', "damaged"),
        ('"formulas": {}', '"formulas": {"rate": "I(exit(3))"}', "not allowed in a formula"),
    ],
)
def test_a_newer_damaged_or_hostile_file_is_refused(old, new, message, tmp_path):
    manifest = shutil.copytree(SAVED / "format_1" / "mle", tmp_path / "fit") / "manifest.json"
    manifest.write_text(manifest.read_text().replace(old, new))
    with pytest.raises(jc.InputError, match=message):
        jc.load(tmp_path / "fit")
