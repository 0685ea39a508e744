"""Spells, repeated events, and delayed entry in clusters."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxcop as jc
from jaxcop import cli
from jaxcop.data.spells import side_by_side
from jaxcop.lifetimes.checks import goodness
from tests.support import FROM_R, doubts_allowed

CGD, R = jc.datasets.path("cgd"), FROM_R["start_stop_rows"]
ROWS = {"start": "start", "time": "stop", "event": "event"}
KINDS = {
    "single": {"subject": "subject"},
    "pair": {"pair": "group", "member": "member"},
    "cluster": {"cluster": "group", "subject": "subject"},
}
SHAPE, INTERCEPT, SLOPE, THETA = 1.4, -0.3, 0.6, 1.7
PARAMS = {"shape": SHAPE, "rate[Intercept]": INTERCEPT, "rate[x]": SLOPE, "dependence": THETA}
slow = pytest.mark.slow


def at_params(method, data):
    """A model's `log_likelihood` or `log_posterior`, compiled whole, which is quicker than step by step."""
    with jax.enable_x64(True):
        return np.asarray(jax.jit(lambda params: method(params, data))(params_of(method.__self__)))


def model_of(kind, copula="clayton", margin="weibull", **more):
    more = {"formulas": {"rate": "x"}} | more
    if kind == "single":
        return jc.Model(None, margin, **more)
    return jc.Model(copula, margin, **more, **({"shared": "all"} if kind == "pair" else {"clustered": True}))


def params_of(model):
    return {name: x for name, x in PARAMS.items() if model.copula or name != "dependence"}


def histories(groups=40, size=2, is_late=True, repeats=False, seed=0):
    """Shuffled spells, with gaps."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(groups * size):
        now, count = is_late * rng.integers(2) * rng.uniform(0, 0.4), rng.integers(1, 4)
        for k in range(count):
            stop, event = now + rng.uniform(0.05, 0.8), (repeats or k == count - 1) and rng.random() < 0.7
            rows.append((subject // size, subject % size, subject, now, stop, int(event), rng.normal()))
            now = stop + rng.integers(2) * 0.1
    table = pd.DataFrame(rows, columns=["group", "member", "subject", "start", "stop", "event", "x"])
    return table.sample(frac=1, random_state=1)


def split(table):
    """With some spells cut in two."""
    cut = table.assign(middle=0.7 * table["start"] + 0.3 * table["stop"]).iloc[::3]
    halves = cut.assign(stop=cut["middle"], event=0), cut.assign(start=cut["middle"])
    return pd.concat([table.drop(cut.index), *halves], ignore_index=True).drop(columns="middle")


def lifetimes_by_hand(table):
    """A row a lifetime: its cumulative hazard in all and at entry, its flag, and its log hazard at an event."""
    rows = []
    for (group, _), spells in table.sort_values("start").groupby(["group", "subject"]):
        total = entry = None
        for k, x in enumerate(spells.itertuples()):
            rate = np.exp(INTERCEPT + SLOPE * x.x)
            if total is None:
                total = entry = rate * x.start**SHAPE * (k == 0)
            total += rate * (x.stop**SHAPE - x.start**SHAPE)
            if x.event or k == len(spells) - 1:
                rows.append((group, total, entry, x.event, x.event * np.log(rate * SHAPE * x.stop ** (SHAPE - 1))))
                total = None
    return pd.DataFrame(rows, columns=["group", "total", "entry", "event", "log_hazard"])


def log_clayton(hazards):
    return -np.log1p(np.expm1(THETA * np.asarray(hazards)).sum()) / THETA


def loglik_by_hand(table, is_coupled):
    terms = []
    for _, x in lifetimes_by_hand(table).groupby("group"):
        d = x["event"].sum()
        coupled = np.log1p(THETA * np.arange(d)).sum() + THETA * x["total"] @ x["event"]
        coupled += (1 + d * THETA) * log_clayton(x["total"]) - log_clayton(x["entry"])
        terms.append(x["log_hazard"].sum() + (coupled if is_coupled else (x["entry"] - x["total"]).sum()))
    return np.array(terms)


@pytest.mark.parametrize(
    ("kind", "size", "repeats"), [("single", 1, True), ("pair", 2, False), ("cluster", 3, False), ("cluster", 2, True)]
)
def test_the_likelihood_is_claytons_at_the_summed_hazards(kind, size, repeats):
    table, model = histories(size=size, repeats=repeats), model_of(kind)
    table = table.assign(count=1 + table["group"] % 3)
    expected = loglik_by_hand(table, kind != "single") * (1 + np.arange(40) % 3)
    for rows in (table, split(table)):
        data = jc.read(rows, **ROWS, **KINDS[kind], weights="count")
        np.testing.assert_allclose(at_params(model.log_likelihood, data), expected, rtol=1e-10)


def test_a_pair_may_lack_a_member():
    table = histories().query("subject != 5")
    with pytest.warns(jc.DataWarning, match="missing member.*: 1"):
        data = jc.read(table, **ROWS, **KINDS["pair"])
    np.testing.assert_allclose(
        at_params(model_of("pair").log_likelihood, data), loglik_by_hand(table, True), rtol=1e-10
    )
    assert data.summary()[["observed", "missing"]].to_numpy().tolist() == [[40, 0], [39, 1]]


@pytest.mark.parametrize(("kind", "size"), [("pair", 2), ("cluster", 4)])
def test_residuals_are_given_the_others_entry(kind, size):
    table, model = histories(size=size), model_of(kind)
    data, lifetimes = jc.read(table, **ROWS, **KINDS[kind]), lifetimes_by_hand(table)
    found = goodness.cox_snell(model.structure_for(data), data, np.array([*PARAMS.values()]))

    def seen(k, column):
        others = lifetimes.drop(k).query(f"group == {lifetimes['group'][k]}")["entry"]
        return log_clayton(others) - log_clayton([*others, lifetimes[column][k]])

    found = found.sort_values(["pair", "member"]) if kind == "pair" else found
    expected = [[seen(k, "total"), seen(k, "entry")] for k in lifetimes.index]
    np.testing.assert_allclose(found[["residual", "entry"]], expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore::jaxcop.errors.DataWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_splitting_a_spell_moves_no_curve_knot_or_prior(kind):
    table = histories().eval("arm = x > 0")
    both = [jc.read(rows, **ROWS, **KINDS[kind]) for rows in (table, split(table))]
    for result in (jc.Data.summary, lambda x: jc.kaplan_meier(x, by="arm"), lambda x: jc.logrank(x, "arm")):
        assert_frame_equal(*map(result, both))
    knotted = model_of(kind, margin="spline(df=2)", formulas={"rate": "ns(x, 3)"})
    assert knotted.adapted_to(both[0]) == knotted.adapted_to(both[1])
    model = model_of(kind)
    np.testing.assert_allclose(*(at_params(model.log_posterior, x) for x in both), rtol=1e-12)


def test_spells_with_one_covariate_value_are_plain_lifetimes():
    table = histories(size=1).drop_duplicates("subject")
    plain, spells = jc.read(table, "stop", "event", entry="start"), jc.read(split(table), **ROWS, subject="subject")
    assert_frame_equal(jc.kaplan_meier(plain), jc.kaplan_meier(spells))
    model = model_of("single")
    np.testing.assert_allclose(*(at_params(model.log_posterior, x) for x in (plain, spells)), rtol=1e-12)


@pytest.mark.parametrize("copula", ["clayton", *(pytest.param(x, marks=slow) for x in ("gumbel", "frank"))])
def test_clusters_of_two_with_entry_are_pairs_with_entry(copula):
    table = histories().sort_values("start").drop_duplicates("subject")
    pairs = jc.read(table, "stop", "event", entry="start", **KINDS["pair"])
    clusters = jc.read(table, "stop", "event", entry="start", cluster="group")
    np.testing.assert_allclose(
        at_params(model_of("cluster", copula).log_likelihood, clusters),
        at_params(model_of("pair", copula).log_likelihood, pairs),
        rtol=1e-9,
    )
    with pytest.raises(jc.InputError, match="Two-step.*which clusters are seen"):
        jc.mle(model_of("cluster", copula), clusters, two_step=True)


@pytest.fixture(scope="module")
def infections():
    return jc.read(CGD, "tstop", "status", start="tstart", subject="id")


def test_repeated_events_give_rs_fit(infections, tmp_path):
    best = jc.mle(jc.Model(None, "weibull", formulas={"rate": "treat"}), infections, robust=True)
    shape, intercept, slope = best.estimates.values()
    assert (infections.n, best.loglik) == (128, pytest.approx(R["weibull_loglik"], abs=1e-5))
    np.testing.assert_allclose([shape, np.exp(intercept), slope], [x["est"] for x in R["weibull"]], rtol=1e-3)
    best.save(tmp_path)
    assert_frame_equal(jc.load(tmp_path).data.to_frame(), infections.to_frame())
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 2


def test_repeated_events_give_rs_cox_fit_and_robust_error(infections):
    row = jc.mle(jc.Model(None, "cox", formulas={"rate": "treat"}), infections, robust=True).summary().iloc[0]
    assert (row["estimate"], row["se"]) == pytest.approx((R["cox"][0]["coef"], R["cox"][0]["robust se"]), rel=1e-5)


def test_plain_errors_of_repeated_events_are_rs_and_get_a_warning(infections):
    with pytest.warns(jc.ConvergenceWarning, match="robust=True"):
        best = jc.mle(jc.Model(None, "cox", formulas={"rate": "treat"}), infections)
    assert best.summary()["se"].iloc[0] == pytest.approx(R["cox"][0]["se(coef)"], 1e-5)
    assert "Survival" not in jc.plots.survival(infections).axes[0].get_ylabel()


def test_a_clusters_size_counts_its_lifetimes_and_not_their_spells():
    best = jc.mle(model_of("cluster", fixed={"dependence": 1}), jc.read(histories(size=3), **ROWS, **KINDS["cluster"]))
    assert (best.frailties()["size"] == 3).all()


def test_a_cluster_whose_rows_follow_one_another_is_a_subject():
    data = jc.read(CGD, "tstop", "status", start="tstart", cluster="id")
    assert (data._has_repeats, data._is_truncated, "one subject" in " ".join(data.notes)) == (True, False, True)
    table = pd.read_csv(CGD)
    table.loc[1, "tstart"] = 200
    with pytest.warns(jc.DataWarning, match="those of 1 overlap"):
        assert jc.read(table, "tstop", "status", start="tstart", cluster="id")._is_truncated
    with pytest.warns(jc.DataWarning, match="subject='id'"):
        jc.read(CGD, "tstop", "status", start="tstart")


@pytest.mark.parametrize(
    ("rows", "more", "message"),
    [
        ("1,a,0,2,0\n1,a,1,3,1", {"subject": "id"}, "Row 3, column 'start'.*before the same subject's previous"),
        ("1,a,0,2,0\n1,a,2,2,1", {"subject": "id"}, "Row 3, column 'stop'.*after its start"),
        ("1,a,0,2,0\n1,a,,3,1", {"subject": "id"}, "Row 3, column 'start'"),
        ("1,a,0,2,0\n1,b,2,3,1", {"subject": "id", "cluster": "side"}, "Row 3.*another cluster"),
        ("1,a,2,3,0\n1,b,0,3,1\n1,a,0,2,1", {"pair": "id", "member": "side"}, "Row 2.*repeated events"),
        ("1,a,0,2,0\n1,b,0,3,1", {"pair": "id"}, "give pair and member"),
        ("1,a,0,2,0\n1,a,2,3,1", {"subject": "id", "entry": "start"}, "combined with entry"),
        ("1,a,0,2,0\n1,a,2,3,1", {"subject": "id", "weights": "stop"}, "Row 3.*the same in its rows"),
    ],
)
def test_faulty_spells_are_refused(rows, more, message, tmp_path):
    (tmp_path / "rows.csv").write_text(f"id,side,start,stop,event\n{rows}\n")
    with pytest.raises(jc.InputError, match=message):
        jc.read(tmp_path / "rows.csv", **ROWS, **more)


def test_a_copulas_covariate_cannot_change():
    table = histories().assign(late=lambda x: 1.0 * (x["start"] > 0.5))
    with pytest.raises(jc.InputError, match="must belong to the pair"):
        jc.mle(model_of("pair", formulas={"dependence": "late"}), jc.read(table, **ROWS, **KINDS["pair"]))


def test_an_incomplete_subject_goes_whole():
    table = histories(size=1)
    subject = table["subject"].mode()[0]
    table.loc[table.query(f"subject == {subject}").index[0], "x"] = np.nan
    with pytest.warns(jc.DataWarning, match="1 of 40 subjects"):
        data = jc.read(table, **ROWS, subject="subject").complete()
    expected = jc.read(table.query(f"subject != {subject}"), **ROWS, subject="subject")
    assert_frame_equal(data.to_frame(), expected.to_frame())
    assert data.ids.tolist() == expected.ids.tolist()


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 1), st.floats(0, 9)), min_size=1))
def test_each_members_records_stand_in_their_order(records):
    pairs, members, starts = map(np.array, zip(*records, strict=True))
    table = side_by_side(pairs, members, starts)
    for j, column in enumerate(table.T):
        assert [records[k] for k in column[column >= 0]] == sorted(x for x in records if x[1] == j)
    assert (table.max(1) >= 0).all()
    assert np.array_equal(*pairs[table[(table >= 0).all(1)]].T)


def test_the_curve_of_clusters_with_entry_has_the_jackknifes_variance():
    table = histories(size=3).sort_values("start").drop_duplicates("subject")

    def curve(weights):
        with warnings.catch_warnings(action="ignore"):
            data = jc.Data(table["stop"], table["event"], entry=table["start"], cluster=table["group"], weights=weights)
            return jc.kaplan_meier(data).iloc[60]

    row = curve(np.ones(40))
    slopes = [np.log(curve(1 + 1e-6 * x)["survival"] / row["survival"]) / 1e-6 for x in np.eye(40)]
    se = np.log(np.log(row["lower"]) / np.log(row["survival"])) * -np.log(row["survival"]) / 1.959964
    assert se == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


def test_a_simulated_switch_multiplies_the_hazard():
    """With exponential margins, events over time at risk estimate each rate."""
    model, truth = model_of("single", margin="exponential"), {"rate[Intercept]": 0.0, "rate[x]": 1.0}
    data = jc.simulate(model, truth, 5000, 0.2, covariates={"x": "switch(exponential(1))"})
    table = data.to_frame().eval("length = time - start").groupby("x")[["event", "length"]].sum()
    assert data.n == 5000
    assert (abs(np.log(table["event"] / table["length"]) - [0, 1]) < 4 / table["event"] ** 0.5).all()


SWITCH = "switch(exponential(1))"
STUDIES = {
    "single": {"covariates": {"x": SWITCH}, "entry": "uniform(0, 0.5)"},
    "pair": {"covariates": {"x": (SWITCH, SWITCH)}, "entry": ("uniform(0, 0.5)",) * 2},
    "cluster": {"covariates": {"x": (SWITCH, 0)}, "entry": ("uniform(0, 0.4)",) * 2, "cluster_size": [2, 4]},
}


@slow
@pytest.mark.parametrize("kind", STUDIES)
def test_intervals_cover_with_switches_and_entry(kind):
    model = model_of(kind)
    result = jc.study.run(model, params_of(model), 200, 0.3, "mle", 400, **STUDIES[kind])
    table = result.summary().set_index("parameter").loc[list(params_of(model))]
    assert (abs(table["coverage"] - 0.95) < 3.5 * (0.95 * 0.05 / 400) ** 0.5).all()
    replay = result.replay()
    first = result.replicates.query("replicate == 0")["estimate"][: len(table)]
    np.testing.assert_allclose(list(replay.fit.estimates.values()), first, rtol=1e-4)
    assert 1 - replay.data.event.sum() / replay.data._last_rows.sum() == pytest.approx(0.3, abs=0.12)


@slow
@pytest.mark.parametrize("kind", STUDIES)
def test_a_true_model_has_a_report_and_follows_its_curve(kind):
    model = model_of(kind)
    best = jc.mle(model, jc.simulate(model, params_of(model), 2000, 0.3, **STUDIES[kind]))
    residuals = best.residuals()
    exposure = (residuals["residual"] - residuals["entry"]).sum()
    assert abs(residuals["event"].sum() - exposure) < 4 * exposure**0.5
    # Few have entered before 0.1, so a curve from 0 would have a wide interval.
    with warnings.catch_warnings(action="ignore"):
        rows = jc.kaplan_meier(best.data, 0.9999, start=0.1).query("member == 1").set_index("time").asof([0.5, 1.5])
    expected = goodness.expected_curve(best._problem.structure, best.data, best._point, 0, rows.index.to_numpy(), 0.1)
    assert ((rows["lower"] < expected) & (expected < rows["upper"])).all()
    if kind == "pair":
        assert best.check_dependence(50).summary()["p_value"].between(0.01, 0.99).all()
    with doubts_allowed():
        assert "<img" in jc.report.html(best)


@slow
@pytest.mark.parametrize("flag", ["--start", "--spell-start"])
def test_the_command_reads_spells(flag, capsys):
    columns = [flag, "tstart", "--time", "tstop", "--event", "status", "--subject", "id"]
    cli.main(["fit", str(CGD), *columns, "--formula", "rate=treat", "--method", "mle", "--robust"])
    assert "128 subjects" in capsys.readouterr().out
