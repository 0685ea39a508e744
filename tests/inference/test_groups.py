"""Curves by group and the log-rank test. Numbers written here are those of R's survival 3.8."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcop as jc
from tests.support import EYES_COLUMNS, EYES_CSV, FROM_R, clayton_hazards, shared_file

COLON = pd.read_csv(shared_file("colon.csv"))
DEATHS = COLON[COLON["etype"] == 2]


@pytest.fixture(scope="module")
def colon():
    return jc.read(COLON, "time", "status", pair="id", member="etype", terminal=2)


@pytest.fixture(scope="module")
def by_age():
    table = pd.read_csv(shared_file("mgus2.csv"))
    entry = 12 * table["age"]
    return jc.Data(entry + table["etime"] + table["id"] / 1e4, table["cause"] > 0, table[["sex"]], entry=entry)


def at(table, time, by):
    return table[table["time"] <= time].groupby(by, sort=False).last()


def test_curves_by_arm_are_survfits():
    expected, table = FROM_R["km_by_group"], jc.kaplan_meier(jc.read(DEATHS, "time", "status"), by="rx")
    arms = [name.removeprefix("rx=") for name in expected["group"]]
    for name in ("survival", "lower", "upper"):
        np.testing.assert_allclose(at(table, 1826, "rx").loc[arms, name], expected[name], rtol=1e-9)
    assert table.query("time >= 1826").groupby("rx")["at_risk"].first()[arms].tolist() == expected["at_risk"]


def test_herds_widen_the_interval_and_the_test_as_in_r():
    herds = jc.read(shared_file("insem.csv"), "Time", "Status", cluster="Herd")
    row = at(jc.kaplan_meier(herds), 100, "member").loc[1, ["survival", "lower", "upper"]]
    np.testing.assert_allclose(row, np.delete(FROM_R["km_cluster_robust"]["robust"], 1), rtol=1e-8)
    assert jc.logrank(herds, "Heifer")["statistic"][0] == pytest.approx(7.6048084702)


def test_a_starting_age_is_survfits_start_time(by_age):
    table = jc.kaplan_meier(by_age, by="sex", start=840)
    expected = [[0.379122766765, 0.324598644371, 0.433418444127], [0.245735351001, 0.204365448909, 0.289223111647]]
    np.testing.assert_allclose(at(table, 1000, "sex")[["survival", "lower", "upper"]], expected, rtol=1e-9)
    with pytest.raises(jc.InputError, match="No one is followed to start=5000"):
        jc.kaplan_meier(by_age, start=5000)


def test_a_start_revives_a_curve_that_had_reached_zero():
    exact = jc.Data([2, 5, 6, 7], [1, 1, 1, 0], entry=[1, 3, 3, 3])
    visits = jc.Data.from_intervals([1.5, 4, 5, 7], [2, 5, 6, np.inf], entry=[1, 3, 3, 3])
    with pytest.warns(jc.DataWarning, match="start="):
        jc.kaplan_meier(exact)
    for data in (exact, visits):
        np.testing.assert_allclose(jc.kaplan_meier(data, start=3)["survival"][:2], [2 / 3, 1 / 3], atol=1e-4)


def test_a_groups_curve_is_that_of_its_records_alone():
    rng = np.random.default_rng(0)
    time, event, x = rng.exponential(size=(60, 2)), rng.random((60, 2)) < 0.7, rng.integers(2, size=(60, 2))
    weights, site = rng.integers(1, 4, 60), rng.choice(["a", "b"], 60)
    table = jc.kaplan_meier(jc.Data(time, event, {"x": x, "site": site}, weights=weights), by=["x", "site"])
    for (member, value, name), curve in table.groupby(["member", "x", "site"]):
        rows = (x[:, member - 1] == value) & (site == name)
        alone = jc.kaplan_meier(jc.Data(time[rows, member - 1], event[rows, member - 1], weights=weights[rows]))
        np.testing.assert_allclose(curve[alone.columns[1:]], alone.iloc[:, 1:])


def test_missing_levels_are_counted():
    arm = DEATHS["rx"].where(DEATHS["id"] > 9)
    data = jc.Data(DEATHS["time"], DEATHS["status"], {"rx": arm})
    with pytest.warns(jc.DataWarning, match="'rx' is missing in 9 of 929"):
        assert jc.kaplan_meier(data, by="rx").query("rx.isna()")["at_risk"].max() == 9
    with pytest.warns(jc.DataWarning, match="leaves them out"):
        pd.testing.assert_frame_equal(
            jc.logrank(data, "rx"), jc.logrank(jc.read(DEATHS.query("id > 9"), "time", "status"), "rx")
        )


@pytest.mark.parametrize(
    ("by", "message"), [("age", "Cut it"), ("arm", "Unknown covariate 'arm'"), (3, "must be the name")]
)
@pytest.mark.parametrize("function", [jc.kaplan_meier, jc.logrank])
def test_what_makes_no_groups_is_refused(colon, function, by, message):
    with pytest.raises(jc.InputError, match=message):
        function(colon, by=by)


def test_the_log_rank_test_is_survdiffs(colon, by_age):
    table = jc.logrank(colon, "rx")
    np.testing.assert_allclose(table["statistic"], [23.0617381583, FROM_R["km_by_group"]["logrank_chisq"]])
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"], 2))
    assert jc.logrank(colon, ["rx", "sex"]).loc[1, ["statistic", "df"]].tolist() == pytest.approx([18.4383891037, 5])
    assert jc.logrank(colon, "rx", strata=["obstruct", "node4"])["statistic"][1] == pytest.approx(10.7102903868)
    assert jc.logrank(by_age, "sex")["statistic"][0] == pytest.approx(31.6000225748)


def test_pairs_and_clusters_get_coxphs_robust_score_test():
    paired = jc.logrank(jc.read(EYES_CSV, **EYES_COLUMNS), "trt")
    assert paired[["member", "statistic", "df"]].to_numpy().tolist() == [["both", pytest.approx(26.3334187823), 1]]
    both = jc.logrank(jc.read(COLON, "time", "status", cluster="id"), "rx", strata="etype")
    assert both["statistic"][0] == pytest.approx(19.0612566763)


@given(st.integers(0, 10**6), st.sampled_from(["plain", "entry", "cluster", "intervals"]))
def test_a_weight_is_a_repeated_row(seed, kind):
    rng = np.random.default_rng(seed)
    time, event, weights = rng.integers(2, 9, 40), rng.random(40) < 0.7, rng.integers(1, 4, 40)

    def statistic(rows, **more):
        more |= {
            "entry": {"entry": rows % 2},
            "cluster": {"cluster": np.arange(rows.size)},
            "intervals": {"upper": np.where(event, np.inf, time + 2)[rows]},
        }.get(kind, {})
        return jc.logrank(jc.Data(time[rows], event[rows], {"x": rows % 3}, **more), "x")["statistic"][0]

    rows = np.arange(40)
    assert statistic(rows, weights=weights) == pytest.approx(statistic(rows.repeat(weights)), rel=1e-5)


def test_narrow_intervals_give_the_robust_test_of_exact_times():
    time, event, arm = DEATHS["time"], DEATHS["status"] == 1, DEATHS[["rx"]]
    narrow = jc.Data.from_intervals(time - 0.5 * event, np.where(event, time, np.inf), arm)
    exact = jc.logrank(jc.Data(time, event, arm, cluster=DEATHS["id"]), "rx")
    assert jc.logrank(narrow, "rx")["statistic"][0] == pytest.approx(exact["statistic"][0], rel=1e-3)


def herds_by_arm(rng):
    hazards, _ = clayton_hazards(rng, 80, 5, 2.0)
    herd = np.arange(80).repeat(5)
    return jc.Data(np.minimum(hazards.ravel(), 1.5), hazards.ravel() < 1.5, {"x": herd % 2}, cluster=herd)


def unequal_visits(rng):
    x, time = np.arange(200) % 3 == 0, rng.exponential(size=200)
    gap, end = np.where(x, 0.5, 0.25), np.where(x, 1.0, 2.0)
    lower = np.minimum(time // gap * gap, end)
    return jc.Data.from_intervals(lower, np.where(time < end, lower + gap, np.inf), {"x": x})


@pytest.mark.slow
@pytest.mark.parametrize("draw", [herds_by_arm, unequal_visits])
def test_the_test_keeps_its_level(draw):
    rng = np.random.default_rng(1)
    share = np.mean([jc.logrank(draw(rng), "x")["p_value"][0] < 0.05 for _ in range(2000)])
    assert share == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 2000))
