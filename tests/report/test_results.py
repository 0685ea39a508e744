"""The figures and the report of a trial."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from jaxcop.lifetimes.checks.residual_test import residual_test
from tests.support import FROM_R, shared_file

DEATHS = pd.read_csv(shared_file("colon.csv")).query("etype == 2")
ARMS = ["Lev", "Lev+5FU", "Obs"]


@pytest.fixture(scope="module")
def trial():
    model = jc.Model(None, "weibull", formulas={"rate": "age + C(rx, 'Obs') + node4"})
    return jc.mle(model, jc.read(DEATHS, "time", "status"))


def dashed(panel):
    return [line for line in panel.lines if line.get_linestyle() == "--"]


def words(page):
    return re.sub(r"<img[^>]*>", "", page).replace("&lt;", "<")


@pytest.mark.parametrize("start", [None, 400])
def test_a_groups_fitted_curve_is_averaged_over_its_own_rows(trial, start):
    """`obstruct` is not in the model."""
    e, lines = trial.estimates, dashed(jc.plots.survival(trial, by="obstruct", start=start).axes[0])
    for line, (_, rows) in zip(lines, DEATHS.groupby("obstruct"), strict=True):
        arm = rows["rx"].map(lambda x: e.get(f"rate[C(rx, 'Obs')[T.{x}]]", 0))
        rate = np.exp(e["rate[Intercept]"] + e["rate[age]"] * rows["age"] + e["rate[node4]"] * rows["node4"] + arm)
        curve = np.exp(-np.outer(line.get_xdata() ** e["shape"], rate)).mean(1)
        assert line.get_xdata()[0] == (start or 0)
        np.testing.assert_allclose(line.get_ydata(), curve / curve[0], atol=2e-3)


def test_data_alone_give_curves_and_numbers_at_risk(trial):
    figure = jc.plots.survival(trial.data, by="rx")
    figure.savefig(io.BytesIO(), dpi=30)
    panel, table = figure.axes
    assert not dashed(panel)
    time, survival = panel.lines[2].get_data()
    assert survival[time <= 1826][-1] == pytest.approx(FROM_R["km_by_group"]["survival"][0])
    assert len(table.texts) > 9
    for text in table.texts:
        at, line = text.get_position()
        assert int(text.get_text()) == ((DEATHS["rx"] == ARMS[line]) & (DEATHS["time"] >= at)).sum()


def test_a_forest_plot_draws_and_prints_the_effects(trial, best):
    labels, panel, figures = jc.plots.effects(trial, 0.9).axes
    row = trial.effects(0.9).query("level == 'Lev+5FU' and measure == 'hazard_ratio'").iloc[0]
    line = next(x.get_position()[1] for x in labels.texts if x.get_text() == "rx: Lev+5FU vs Obs")
    drawn = [x for own in panel.lines[:-1] if own.get_ydata()[0] == line for x in own.get_xdata()]
    assert (panel.get_xscale(), drawn) == ("log", [row["lower"], row["upper"], row["estimate"]])
    printed = [x.get_text() for x in figures.texts if x.get_position()[1] == line]
    assert printed[0] == "{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**row)
    with pytest.raises(jc.InputError, match="no ratios"):
        jc.plots.effects(best)


def test_a_report_reads_as_a_papers_results(trial):
    page = words(jc.report.html(trial))
    assert re.findall("<h2>(.*?)<", page)[:7] == ["Effects", "Survival", "Checks", "Estimates", "Model", "Data", "Fit"]
    p = stats.chi2.sf(FROM_R["km_by_group"]["logrank_chisq"], 2)
    assert f"levels of rx, the log-rank test finds a difference (p = {p:.3f})" in page
    assert "The data are 929 lifetimes, with 452 events." in page
    assert "does not pass the check" in page.partition("<h2>")[0]
    with pytest.raises(jc.InputError, match="Unknown covariate 'arm'"):
        jc.report.html(trial, by="arm")


def test_a_refused_section_becomes_its_sentence(trial, monkeypatch):
    def refusal(name):
        def refuse(*_):
            raise jc.InputError(f"No {name} here.")

        return refuse

    monkeypatch.setattr(type(trial), "_heading", lambda _: ["A fit"])
    names = ("criteria", "check_hazards", "residuals", "_effects", "_uncertainty")
    for name in names:
        monkeypatch.setattr(type(trial), name, refusal(name))
    page = jc.report.html(trial, by="sex")
    assert all(f"No {name} here." in page for name in names)
    assert page.count("<img") == 1
    assert "levels of sex, the log-rank test finds no clear difference" in page


@pytest.mark.slow
def test_one_early_death_does_not_spoil_the_curves_of_late_entrants():
    rng = np.random.default_rng(0)
    entry = np.append(1, rng.uniform(60, 70, 400))
    time = np.append(2, entry[1:] + rng.exponential(10, 400))
    page = jc.report.html(jc.mle(jc.Model(None, "exponential"), jc.Data(time, np.ones(401), entry=entry)))
    assert "those who reach 62," in page


@pytest.mark.parametrize("kind", ["exact", "entry", "intervals", "cluster"])
def test_the_test_of_residuals_keeps_its_level_and_finds_a_wrong_shape(kind):
    rng = np.random.default_rng(0)

    def p_value(shape):
        time, more = rng.weibull(shape, 400), {}
        if kind == "entry":
            more["entry"] = rng.uniform(0, 0.5, 400)
        if kind == "cluster":
            time, more["cluster"] = time[:200].repeat(2), np.arange(200).repeat(2)
        table = pd.DataFrame({"pair": range(400), "residual": np.minimum(time, 2), "event": time < 2, **more})
        if kind == "intervals":
            lower = table["residual"] // 0.25 * 0.25
            table = table.assign(residual=lower, upper=np.where(time < 2, lower + 0.25, np.inf), event=0)
        return residual_test(table[time > more.get("entry", 0)]).p_value

    assert np.mean([p_value(1) < 0.05 for _ in range(400)]) == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 400))
    assert p_value(1.6) < 1e-3
