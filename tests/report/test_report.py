import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc

HOSTILE = r"=<script>alert(1)</script> $\bad{ 50% a_b|c"
TABLE = pd.DataFrame({"label": [HOSTILE, "b"], HOSTILE: [-1.23456789, np.nan]})


@pytest.fixture(scope="module")
def hostile(best, eyes):
    return jc.mle(best.model, jc.Data(eyes.time, eyes.event, members=[HOSTILE, "_b"]))


def test_labels_stay_text_in_every_format():
    back = pd.read_csv(io.StringIO(jc.report.table(TABLE, "csv")))
    assert back.columns[1] == back.iloc[0, 0] == f"'{HOSTILE}"
    assert back.iloc[0, 1] == -1.23456789
    assert json.loads(jc.report.table(TABLE, "json"))[1] == {"label": "b", HOSTILE: None}
    assert "<script>" not in jc.report.table(TABLE, "html")
    assert r"\$\textbackslash{}bad\{ 50\% a\_b\textbar{}c & -1.235 \\" in jc.report.table(TABLE, "latex")
    assert r"| =\<script\>alert(1)\</script\> \$\\bad{ 50% a_b\|c | -1.235 |" in jc.report.table(TABLE, "markdown")


def test_results_print(post, best, study):
    for result, figure in (
        (post, post.estimates["shape_1"]),
        (best, best.estimates["shape_1"]),
        (study, study.overall()["rmse"][0]),
    ):
        assert f"{figure:#.4g}" in repr(result)
        assert f"<td>{figure:#.4g}</td>" in result._repr_html_()


def test_plots_show_the_results_numbers(post, study):
    plots, draws = jc.plots, post.draws["shape_1"]

    def first_line(figure):
        figure.savefig(io.BytesIO(), dpi=30)
        return figure.axes[0].lines[0].get_ydata()

    np.testing.assert_array_equal(first_line(plots.trace(post)), draws[0])
    assert first_line(plots.ergodic_mean(post))[-1] == pytest.approx(draws[0].mean())
    assert first_line(plots.gelman_rubin(post))[-1] == pytest.approx(post.summary(extra="gelman_rubin").iloc[0, -1])
    assert plots.autocorrelation(post, ["kendall_tau"]).axes[0].patches[0].get_height() == pytest.approx(1)
    assert len(plots.pairs(post).axes) == 15
    assert first_line(plots.survival(post))[-1] == jc.kaplan_meier(post.data).query("member == 1")["survival"].iloc[-1]
    assert plots.influence(post).axes[0].texts[0].get_text() == str(post.influence()["kl"].idxmax())
    assert len(plots.dependence_check(post).axes) == 3
    assert first_line(plots.study(study, truth="D1", censoring=0))[0] == study.summary()["bias"][0]
    with pytest.raises(jc.InputError, match="result of jc.fit"):
        plots.trace(study)


def test_many_sizes_have_their_errors_shaded(study, monkeypatch):
    table = pd.concat([study.summary().assign(n=n, bias=1 / n, bias_mcse=0.01) for n in range(10, 210, 10)])
    monkeypatch.setattr(type(study), "summary", lambda _: table)
    [panel] = jc.plots.study(study, "bias", "shape_1", truth="D1", censoring=0).axes
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert not panel.containers
    assert (heights.min(), heights.max()) == pytest.approx((1 / 200 - 0.02, 1 / 10 + 0.02))


@pytest.mark.slow
def test_a_report_holds_the_model_the_priors_and_its_origin(post, study):
    for result in (post, study):
        page = jc.report.html(result)
        for text in ("amh", "gamma(0.01, 0.01)", "<dt>seed</dt>", "<dt>jax</dt>", "data:image/png"):
            assert text in page


def test_a_browser_loads_a_report_with_no_error_and_no_request(hostile, tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("no Chromium or Chrome is installed")
    jc.report.write(hostile, tmp_path / "report.html", title=HOSTILE)
    events = []
    with api.sync_playwright() as driver:
        # No name resolves, so the browser itself can reach nothing either.
        page = driver.chromium.launch(
            executable_path=browser, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        ).new_page()
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url))
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.goto((tmp_path / "report.html").as_uri())
        assert page.inner_text("h1") == HOSTILE
        assert HOSTILE in page.inner_text("body").partition("Data")[2]
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 3
    assert events == []


def test_the_report_of_interval_censored_data_counts_its_events_and_names_turnbull():
    data = jc.Data.from_intervals([0, 1, 1, 2, 2, 3], [1, 2, 3, 2, float("inf"), 4])
    assert data.summary().iloc[0][["events", "exact", "right_censored"]].tolist() == [5, 1, 1]
    page = jc.report.html(jc.mle(jc.Model(None, "exponential"), data))
    assert "Turnbull" in page
    assert "Kaplan-Meier" not in page
