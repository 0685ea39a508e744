import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcop as jc
from jaxcop.lifetimes import papers
from jaxcop.study.design import Design
from jaxcop.study.replicate import Settings
from tests.support import D1, PAPER_MODEL, SINGLE, SINGLE_TRUTH, TRUTHS, doubts_allowed

COLUMNS = "truth n censoring method replicate parameter estimate sd lower upper ess iat rhat acceptance status"
EXPONENTIAL = jc.Model(None, "exponential")
SHORT = jc.samplers.RWM(3000, 500, 2)


def rate(data):
    estimate = data.event.sum() / data.time.sum()
    return {"rate": (estimate, estimate / data.event.sum() ** 0.5)}


def test_the_tables_follow_their_definitions(study):
    assert list(study.replicates)[:15] == COLUMNS.split()
    rows = study.replicates.query("truth == 'D2' and censoring == 0.3 and method == 'auto'")
    errors = rows.pivot(index="replicate", columns="parameter", values="estimate")[list(D1)] - pd.Series(TRUTHS["D2"])
    overall = study.overall().set_index(["truth", "censoring", "method"]).loc[("D2", 0.3, "auto")]
    squares = (errors**2).sum(axis=1)
    assert overall["rmse"] == pytest.approx(squares.mean() ** 0.5)
    assert overall["rmse_mcse"] == pytest.approx(squares.sem() / (2 * overall["rmse"]))
    assert overall["mbias"] == pytest.approx(errors.abs().sum(axis=1).mean())
    assert (overall["ok"], overall["failed"]) == (20, 0)

    summary = (
        study.summary().set_index(["truth", "censoring", "method", "parameter"]).sort_index().loc[("D2", 0.3, "auto")]
    )
    one = rows.query("parameter == 'rate_1'")
    expected = [errors["rate_1"].mean(), errors["rate_1"].sem(), ((one["lower"] < 2) & (one["upper"] > 2)).mean()]
    np.testing.assert_allclose(summary.loc["rate_1", ["bias", "bias_mcse", "coverage"]].astype(float), expected)
    assert summary["true"]["scale_2"] == pytest.approx(2**0.5)
    assert rows[rows["parameter"].isin(D1)]["ess"].min() >= 1000
    assert (study.efficiency().query("method == 'auto'")["ess_per_second"] > 0).all()


def test_only_keeps_a_method_to_some_cells(tmp_path):
    def run(only):
        return jc.study.run(EXPONENTIAL, {"rate": 2}, 30, [0, 0.2], {"a": rate, "b": rate}, 5, only=only)

    result = run({"b": {"censoring": 0.2, "n": [30, 40]}})
    assert result.overall()[["censoring", "method"]].to_numpy().tolist() == [[0, "a"], [0.2, "a"], [0.2, "b"]]
    assert set(result.compare("a", "b")["censoring"]) == {0.2}
    jc.report.write(result, tmp_path / "study.html")
    with pytest.warns(UserWarning, match="b is left out"):
        assert set(run({"b": {"n": 31}}).overall()["method"]) == {"a"}
    for only in ({"c": {}}, {"b": {"size": 30}}, {"b": 30}, {"a": {"n": 31}, "b": {"truth": "D1"}}):
        with pytest.raises(jc.InputError, match="only"):
            run(only)


def test_a_replicate_depends_on_nothing_else_and_a_new_cell_compiles_nothing(study):
    # Other tests may have emptied the cache of programs since the fixture ran.
    jc.study.run(PAPER_MODEL, D1, 25, 0, "auto", replicates=1)
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    truths = {"new": TRUTHS["D4"], "renamed": TRUTHS["D2"]}
    other = jc.study.run(PAPER_MODEL, truths, 25, [0.3, 0.11], "auto", replicates=7, seed=1)
    assert not [event for event in compilations if "compile" in event]
    ours = other.replicates.query("truth == 'renamed' and censoring == 0.3")
    theirs = study.replicates.query("truth == 'D2' and censoring == 0.3 and method == 'auto' and replicate < 7")
    assert_frame_equal(*(x.drop(columns="truth").reset_index(drop=True) for x in (ours, theirs)), check_exact=True)


def test_replay_gives_the_replicate_and_both_precisions_see_the_same_data(study):
    assert set(study.runs["precision"]) == {"float32", "float64"}
    cell = {"truth": "D1", "n": 25, "censoring": 0.3, "replicate": 13}
    with doubts_allowed():
        replays = {method: study.replay(**cell, method=method) for method in ("auto", "mle")}
    for method, (_, fit) in replays.items():
        row = study.replicates.query(f"truth == 'D1' and censoring == 0.3 and replicate == 13 and method == '{method}'")
        np.testing.assert_allclose(list(fit.estimates.values()), row["estimate"][:5], rtol=1e-5)
    np.testing.assert_allclose(replays["auto"].data.time, replays["mle"].data.time, rtol=1e-5)
    assert (replays["auto"].data.event == replays["mle"].data.event).all()
    first = study.replay(**cell | {"replicate": 0}, method="mle").data
    np.testing.assert_allclose(first.time, jc.simulate(PAPER_MODEL, D1, 25, 0.3, seed=1).time, rtol=1e-12)
    with pytest.raises(jc.InputError, match="Say which truth"):
        study.replay(method="auto")


def test_an_unmixed_chain_is_reported_and_still_counts():
    model = SINGLE.replace(priors={"shape": "gamma(0.01, 0.01)"})
    with pytest.warns(jc.ConvergenceWarning, match="imh: 8 of 8 replicates have not mixed"):
        result = jc.study.run(model, SINGLE_TRUTH, 20, methods=jc.samplers.IMH(2000, 500, 2), replicates=8)
    (row,) = result.overall().itertuples()
    assert (row.not_mixed, row.failed) == (8, 0)
    assert row.rmse > 0


@pytest.mark.slow
def test_medians_hpd_intervals_and_several_chains():
    result = jc.study.run(
        SINGLE, SINGLE_TRUTH, 20, methods=SHORT, replicates=2, chains=2, estimate="median", interval="hpd", level=0.8
    )
    table = result.replay(replicate=1).fit.summary(0.8, "hpd")
    rows = result.replicates.query("replicate == 1")
    np.testing.assert_allclose(
        rows[["estimate", "lower", "upper", "ess"]], table[["median", "lower", "upper", "ess"]], rtol=1e-3
    )


def test_own_estimators_equal_the_maximum_likelihood_and_a_worse_one_loses():
    methods = {"mle": jc.MLE("natural"), "jax": jc.study.Estimator(rate, compiled=True), "python": rate}
    result = jc.study.run(EXPONENTIAL, {"rate": 2}, 30, 0.2, methods, replicates=50)
    by_method = result.replicates.query("parameter == 'rate'").groupby("method")
    mle, *others = (by_method.get_group(name)[["estimate", "sd", "lower", "upper"]] for name in methods)
    np.testing.assert_allclose(others, [mle] * 2, rtol=1e-5)

    def ignores_censoring(data):
        return {"rate": 2 / data.time.mean()}

    result = jc.study.run(EXPONENTIAL, {"rate": 2}, 30, 0.2, [rate, ignores_censoring], replicates=50)
    assert result.overall()["best"].tolist() == [True, False]
    table = result.compare("rate", "ignores_censoring").set_index(["parameter", "measure"])
    assert table["winner"]["overall", "rmse"] == "rate"
    estimates = result.replicates.query("parameter == 'rate'").pivot(
        index="replicate", columns="method", values="estimate"
    )
    gaps = estimates["rate"] - estimates["ignores_censoring"]
    np.testing.assert_allclose(
        table.loc[("rate", "bias"), ["difference", "difference_mcse"]].astype(float), [gaps.mean(), gaps.sem()]
    )


def test_no_winner_is_marked_within_noise():
    def half(rows):
        return lambda data: {"rate": 1 / data.time[rows].mean()}

    result = jc.study.run(
        EXPONENTIAL, {"rate": 2}, 30, methods={"a": half(slice(15)), "b": half(slice(15, 30))}, replicates=50
    )
    assert not result.overall()["best"].any()
    assert result.compare("a", "b")["winner"].isna().all()


def test_a_failing_estimator_does_not_stop_the_study():
    def fragile(data):
        return {"rate": 1 / int(data.time[0] > 0.3)}

    with pytest.warns(jc.ConvergenceWarning, match="failed.*ZeroDivisionError"):
        (row,) = jc.study.run(EXPONENTIAL, {"rate": 2}, 30, methods=fragile, replicates=20).overall().itertuples()
    assert 0 < row.failed == 20 - row.ok < 20
    assert row.rmse == 1


@pytest.mark.slow
def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    method, rows = jc.study.Estimator(rate, compiled=True), []
    for seed in range(100):
        result = jc.study.run(EXPONENTIAL, {"rate": 2}, 30, 0.2, method, replicates=100, seed=seed)
        rows.append(result.summary().iloc[0])
    table = pd.DataFrame(rows)
    for name in ("bias", "empirical_sd", "mean_sd", "mse", "rmse", "mbias", "coverage", "width"):
        # The sd of 100 values errs by 7%, and a little more for the skewed measures.
        assert table[name].std() / (table[f"{name}_mcse"] ** 2).mean() ** 0.5 == pytest.approx(1, abs=0.25), name


def test_a_misspecified_study_shares_tau_and_counts_the_picks():
    model = jc.Model("clayton", "exponential")
    result = jc.study.run(
        model, {"rate_1": 1, "rate_2": 2, "dependence": 3}, 100, methods="mle", replicates=20, fit=["clayton", "gumbel"]
    )
    true = result.summary().set_index(["model", "parameter"])["true"]["gumbel/exponential"]
    assert np.isnan(true["dependence"])
    assert (true["kendall_tau"], true["rate_2"]) == (pytest.approx(0.6), 2)
    picks = result.selection().set_index(["criterion", "model"])["share"]
    assert picks["aic", "clayton/exponential"] == 1 - picks["aic", "gumbel/exponential"] > 0.9
    assert "kendall_tau" in result.compare("clayton/exponential", "gumbel/exponential")["parameter"].tolist()


@pytest.mark.slow
def test_criteria_in_a_study_are_those_of_the_fit():
    result = jc.study.run(EXPONENTIAL, {"rate": 2}, 20, replicates=1, criteria=True, precision="float64")
    criteria = result.replay().fit.criteria()
    np.testing.assert_allclose(result.runs[list(criteria)].iloc[0], list(criteria.values()))


def test_covariates_outliers_and_mixed_censoring_survive_saving(tmp_path):
    model = EXPONENTIAL.replace(formulas={"rate": "g + x"})
    truth = {"rate[Intercept]": 0, "rate[g[T.b]]": 0.5, "rate[x]": 0.1}
    covariates = {"g": "categorical('a', 'b')", "x": np.linspace(0, 1, 30)}
    result = jc.study.run(
        model,
        truth,
        30,
        [0.1, "uniform(0.2)", "type2(failures=25)"],
        "mle",
        3,
        covariates=covariates,
        outliers=jc.Outliers([0]),
    )
    result.save(tmp_path / "saved")
    loaded = jc.load(tmp_path / "saved")
    assert_frame_equal(loaded.replicates, result.replicates)
    assert_frame_equal(loaded.summary(), result.summary())
    data, fit = loaded.replay(censoring="type2(failures=25)", replicate=2)
    assert (data.event.sum(), data.time.argmax()) == (25, 0)
    assert fit.estimates["rate[x]"] == pytest.approx(
        result.replicates.query("parameter == 'rate[x]'")["estimate"].iloc[-1]
    )


@pytest.mark.parametrize(
    ("changes", "n", "expected"),
    [
        ({}, 100, "float32"),
        ({"dependence": -1}, 100, "float32"),
        ({}, 100_000, "float64"),
        ({"rate_1": 1e-12}, 100, "float64"),
    ],
)
def test_auto_precision_takes_float32_only_far_from_its_limits(changes, n, expected):
    design = Design(
        PAPER_MODEL,
        truth=D1 | changes,
        n=n,
        censoring=0.2,
        methods="auto",
        replicates=1,
        seed=0,
        fit=None,
        settings=Settings(),
        simulation={},
        precision="auto",
    )
    assert design.cells[0].precision == expected


@pytest.mark.slow
def test_calibration_passes_an_exact_sampler_and_fails_a_wrong_one():
    class Overconfident(jc.samplers.RWM):
        def sample(self, key, posterior, chains):
            result = super().sample(key, posterior, chains)
            centre = result.draws.mean(2, keepdims=True)
            return result._replace(draws=centre + 0.6 * (result.draws - centre))

    model = SINGLE.replace(priors={"shape": "gamma(8, 4)", "rate": "gamma(4, 4)"})
    right, wrong = (jc.study.calibrate(model, sampler, 10, 0.2) for sampler in (SHORT, Overconfident(3000, 500, 2)))
    assert (right.passed, wrong.passed) == (True, False)
    assert list(right.ranks) == ["shape", "rate", "log_likelihood"]
    assert [bar.get_height() for bar in jc.plots.calibration(right).axes[0].patches[1:]] == right.counts()[
        "shape"
    ].tolist()


@pytest.mark.parametrize("name", papers.names())
@pytest.mark.parametrize("quick", [False, True])
def test_the_papers_studies_are_well_formed(name, quick):
    arguments = papers.arguments(papers.specification(name, quick))
    covariates = {key: jc.data.Covariate(jnp.zeros(1)) for key in arguments.get("covariates", ())}
    for truth in arguments["truth"].values():
        assert tuple(truth) == arguments["model"].structure(covariates).names
