"""Competing risks: a pair in which each member's event ends the other's follow-up."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop import cli
from tests.support import FROM_R

MGUS, R = jc.datasets.path("mgus2"), FROM_R["competing_risks"]
INDEPENDENT = jc.Model("independence", "weibull")
TABLE = pd.DataFrame({"t": [1.0, 2, 3, 4, 5], "why": [1, 2, 0, 3, 1]})


@pytest.fixture(scope="module")
def data():
    return jc.read(MGUS, "etime", cause="cause", causes=[1, 2])


@pytest.fixture(scope="module")
def best(data):
    return jc.mle(INDEPENDENT, data)


def test_the_curves_and_their_errors_are_rs(data):
    with pytest.warns(jc.DataWarning, match="cumulative incidence"):
        table = jc.kaplan_meier(data)
    for j in (0, 1):
        rows = table[table["member"] == j + 1].set_index("time").asof(R["times"])
        left = rows["survival"].to_numpy()
        se = np.log(np.log(rows["lower"]) / np.log(left)) * -np.log(left) * left / stats.norm.ppf(0.975)
        np.testing.assert_allclose(1 - left, np.array(R["aalen_johansen"])[:, j], rtol=1e-9)
        np.testing.assert_allclose(se, np.array(R["aj_se"])[:, j], rtol=1e-7)


def test_independent_causes_are_rs_cause_specific_fits(best, tmp_path):
    assert best.loglik == pytest.approx(R["loglik"], abs=1e-4)
    expected = [row["est"] for cause in ("cause1", "cause2") for row in R[cause]]
    np.testing.assert_allclose(list(best.estimates.values()), expected, rtol=1e-3)
    best.save(tmp_path)
    assert jc.load(tmp_path).data.terminal == "both"
    assert json.loads((tmp_path / "manifest.json").read_text())["format"] == 2


def test_the_logrank_test_is_of_each_cause_with_the_other_censored(data):
    alone = [jc.logrank(jc.Data(data.time[:, j], data.event[:, j], data.covariates), "sex") for j in (0, 1)]
    np.testing.assert_allclose(jc.logrank(data, "sex")["statistic"], pd.concat(alone)["statistic"])


def test_the_plot_shows_rising_incidences(data):
    panel = jc.plots.survival(data).axes[0]
    heights = [np.interp(120.5, *line.get_data()) for line in panel.lines]
    assert panel.get_ylabel() == "Cumulative incidence"
    np.testing.assert_allclose(heights, R["aalen_johansen"][0], atol=0.003)


@pytest.mark.parametrize(
    ("why", "more", "events"),
    [
        (TABLE["why"], {"causes": [[1, 3], 2]}, [[1, 0], [0, 1], [0, 0], [1, 0], [1, 0]]),
        (TABLE["why"], {"causes": [2, 1], "censored_value": 3}, [[0, 1], [1, 0], [0, 0], [0, 0], [0, 1]]),
        (["Relapse", "death", "Alive", "relapse", "censored"], {}, [[0, 1], [1, 0], [0, 0], [0, 1], [0, 0]]),
        ([10, 9, 0, 0, 9], {}, [[0, 1], [1, 0], [0, 0], [0, 0], [1, 0]]),
        ([0, 1, 2, 2, 0], {"causes": [0, 1], "censored_value": 2}, [[1, 0], [0, 1], [0, 0], [0, 0], [1, 0]]),
    ],
)
def test_causes_are_read(why, more, events):
    data = jc.read(TABLE.assign(why=why, begun=0.5, count=2), "t", cause="why", entry="begun", weights="count", **more)
    assert (data.event.tolist(), data.terminal, data.entry.shape, data.weights.sum()) == (events, "both", (5, 2), 10)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"causes": [1, 2]}, r"column 'why': '3' is an unknown cause.*censored_value"),
        ({}, "not clear which two causes"),
        ({"causes": [[1, 2, 3], 4]}, "No row has the cause 4"),
        ({"causes": [[1, 2], [2, 3]]}, "name it twice"),
        ({"causes": [1, 2, 3]}, "two causes"),
        ({"causes": [1, [2, 3]], "event": "why"}, "combined with event"),
        ({"causes": [1, [2, 3]], "cluster": "why"}, "combined with cluster"),
    ],
)
def test_unclear_causes_are_refused(more, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read(TABLE, "t", cause="why", **more)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [({"time": [[1, 2]]}, "same time"), ({"event": [[1, 1]]}, "only one member"), ({"entry": [[0, 1]]}, "same entry")],
)
def test_other_pairs_are_not_competing_risks(arrays, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Data(**({"time": [[2, 2]], "event": [[1, 0]]} | arrays), terminal="both")


def test_a_time_needs_its_cause():
    with pytest.raises(jc.InputError, match="column 'why'.*needs its cause"):
        jc.read(TABLE.assign(why=[1, 2, 0, None, 1]), "t", cause="why")


def test_undeclared_causes_are_pointed_out(data):
    with pytest.warns(jc.DataWarning, match="terminal='both'"):
        jc.Data(data.time, data.event)
    with pytest.warns(jc.DataWarning, match="cause='cause'"):
        jc.read(MGUS, "etime", "cause", event_value=1)
    table = pd.read_csv(MGUS).eval("ended = cause > 0")
    with pytest.warns(jc.DataWarning, match="cause='cause'"):
        jc.read(table, "etime", "ended")
    jc.read(MGUS, "etime", "cause", event_value=[1, 2])
    jc.read(table.assign(cause=table["sex"]), "etime", "ended")


def test_what_the_data_cannot_tell_is_refused(data, best):
    with pytest.raises(jc.InputError, match="Two-step.*competing"):
        jc.mle(jc.Model("clayton", "weibull"), data, two_step=True)
    with pytest.raises(jc.InputError, match="cannot check a copula"):
        best.check_dependence()


def test_simulated_causes_have_their_shares():
    """Under Gumbel's copula with exponential margins, cause 1 has the share `a**theta / (a**theta + b**theta)`."""
    truth = {"rate_1": 1, "rate_2": 2, "dependence": 2}
    data = jc.simulate(jc.Model("gumbel", "exponential"), truth, 20_000, 0.3, terminal="both")
    np.testing.assert_allclose(data.event.mean(0), [0.7 * 0.2, 0.7 * 0.8], atol=4 * 0.5 / 20_000**0.5)


@pytest.mark.slow
def test_a_free_dependence_is_doubted(data):
    model, truth = jc.Model("clayton", "exponential"), {"rate_1": 1, "rate_2": 2, "dependence": 2}
    with pytest.warns(jc.ConvergenceWarning) as caught:
        jc.mle(model, data)
    assert "fit.sensitivity()" in str(caught[0].message)
    with pytest.warns(jc.ConvergenceWarning) as caught:
        jc.study.run(model, truth, 100, methods="mle", replicates=4, terminal="both")
    assert any("cannot tell the dependence" in str(x.message) for x in caught)


@pytest.mark.slow
def test_intervals_cover_at_a_known_dependence():
    model = jc.Model("clayton", "weibull", fixed={"dependence": 2})
    truth = {"shape_1": 1.5, "rate_1": 1, "shape_2": 0.8, "rate_2": 0.7}
    table = jc.study.run(model, truth, 300, 0.2, "mle", 400, terminal="both", entry="uniform(0, 0.2)").summary()[:4]
    assert (abs(table["coverage"] - 0.95) < 3.5 * (0.95 * 0.05 / 400) ** 0.5).all()


@pytest.mark.slow
def test_the_command_takes_independent_causes(capsys):
    cli.main(["fit", str(MGUS), "--time", "etime", "--cause", "cause", "--causes", "1,2", "--method", "mle"])
    assert "independence" in capsys.readouterr().out
