"""Studies obey the laws in every crossing of kinds, and every entry point refuses the same crossings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc
from tests.laws import kinds
from tests.laws.kinds import Crossing

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.ConvergenceWarning")
#: Every table of a study, from a result with two methods called `a` and `b`.
TABLES = {
    "replicates": lambda result: result.replicates,
    "runs": lambda result: result.runs,
    "summary": lambda result: result.summary(),
    "overall": lambda result: result.overall(),
    "efficiency": lambda result: result.efficiency(),
    "compare": lambda result: result.compare("a", "b"),
    "power": lambda result: result.power({result.replicates["parameter"][0]: 0.9}),
    "selection": lambda result: result.selection(),
}
# A terminal event ends the visits, so those two are fitted together but not simulated.
SIMULATED = [
    *(name.replace(" weights", "") for name in kinds.SAMPLE if "terminal intervals" not in name),
    "pair terminal cure fixed",
    "pair intervals cure fixed",
]


def run(crossing, replicates, **more):
    method = jc.MLE(two_step="two_steps" in crossing, robust="robust" in crossing)
    settings = {"methods": {"a": method, "b": method}, "replicates": replicates} | crossing.simulation | more
    return jc.study.run(crossing.true_model, crossing.truth, 300, **settings)


def assert_routes_agree(crossing, result, folder):
    result.save(folder)
    loaded = jc.load(folder)
    for name, table in TABLES.items():
        if (name, "cox" in crossing) != ("selection", True):
            pd.testing.assert_frame_equal(table(loaded), table(result))
    data, replayed = loaded.replay(method="a")
    np.testing.assert_allclose(
        data.time, jc.simulate(crossing.true_model, crossing.truth, 300, **crossing.simulation).time, rtol=1e-12
    )
    rows = result.replicates.query("method == 'a' and replicate == 0").set_index("parameter")
    for fit in (replayed, jc.mle(crossing.model, data, two_step="two_steps" in crossing, robust="robust" in crossing)):
        np.testing.assert_allclose(fit.summary().loc[rows.index], rows[["estimate", "sd", "lower", "upper"]], rtol=1e-4)
        assert fit.status == rows["status"].iloc[0]
        assert "cox" in crossing or fit.aic == pytest.approx(result.runs["aic"][0])
    # The two labels stand for one method, which sees the same data under both.
    assert (result.compare("a", "b")["difference"] == 0).all()


@pytest.mark.usefixtures("optimised")
def test_routes(tmp_path):
    crossing = Crossing("single entry fixed")
    assert_routes_agree(crossing, run(crossing, 3, fit=[crossing.model]), tmp_path)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", SIMULATED)
def test_level_and_routes(name, tmp_path):
    crossing, count = Crossing(name), 200
    result = run(crossing, count, fit=[crossing.model])
    assert_routes_agree(crossing, result, tmp_path)
    table = result.summary().query("method == 'a'").set_index("parameter")
    assert (table["failed"] == 0).all()
    if not crossing.is_weibull:
        is_comparable = table.index.str.fullmatch(r"(rate|hazard_ratio).*\[x\]|dependence|cure_fraction")
        table = table[is_comparable].dropna(subset="coverage")
    # Together, the 80 or so rows of all the crossings fail by chance about once in 100.
    least, most = stats.binom(count, 0.95).ppf([1e-4, 1 - 1e-4]) / count
    assert table["coverage"].between(least, most).all(), table["coverage"]
    name = table.index[0]
    truth = crossing.truth | {"cure_fraction": kinds.CURED, "hazard_ratio[x]": np.exp(kinds.SLOPES["x"])}
    assert result.power({name: truth[name]})["power"][0] == pytest.approx(1 - table["coverage"][name])


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "name", ["single entry intervals formulas", "pair entry cure fixed shared", "cluster formulas"]
)
def test_routes_to_the_evidence(name):
    crossing = Crossing(name)
    result = jc.study.run(crossing.model, crossing.truth, 100, replicates=1, criteria="evidence", **crossing.simulation)
    (data, replayed), row = result.replay(), result.runs.iloc[0]
    for estimate, mcse in (replayed.log_evidence(), jc.fit(crossing.model, data).log_evidence()):
        assert abs(estimate - row["evidence"]) < 4 * np.hypot(mcse, row["evidence_mcse"]) < 0.2


@pytest.mark.parametrize(("pair", "cause"), kinds.REFUSED.items(), ids=[" ".join(x) for x in kinds.REFUSED])
def test_what_one_entry_point_refuses_all_refuse(pair, cause):
    crossing = Crossing.of(pair)
    if "cox" in crossing:
        pytest.skip("Nothing is simulated from a Cox margin, so the next test takes it.")
    prefix = "two_step_" * ("two_steps" in crossing)
    truth = crossing.without(*set(pair) - {*kinds.LAYOUTS, "spells"}).truth
    settings, keys = crossing.simulation, np.zeros((1, 2), np.uint32)
    others = {name: x for name, x in settings.items() if name != "censoring"}
    priors = {"rate": "normal(0, 1)" if "formulas" in crossing else "gamma(4, 4)"}
    calls = [
        lambda: crossing.fit(jc.mle),
        lambda: crossing.fit(jc.fit),
        lambda: jc.study.run(crossing.model, truth, 50, methods=f"{prefix}mle", **settings),
        lambda: jc.study.sample_size(crossing.model, truth, {"shape": 1}, method=f"{prefix}mle", **settings),
        lambda: jc.study.calibrate(crossing.model.replace(priors=priors), f"{prefix}auto", **settings),
        lambda: jc.bench.run(f"{prefix}auto", model=crossing.model, truth=truth, **settings),
        lambda: jc.study.program(crossing.model, f"{prefix}mle", 50, **others)(keys, truth, settings["censoring"]),
    ]
    for call in calls + [lambda: jc.simulate(crossing.model, truth, 50, **settings)] * (not prefix):
        with pytest.raises(jc.InputError, match=cause):
            call()


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        *((pair[0], cause) for pair, cause in kinds.REFUSED.items() if pair[1] == "cox"),
        *((kind, "two steps.*biased") for kind in ("entry", "terminal", "competing")),
    ],
)
def test_a_fit_and_a_study_refuse_the_same_of_cox_margins(kind, cause):
    crossing = Crossing(f"pair formulas {kind}")

    def cox():
        return crossing.model.replace(margins="cox")

    for call in (lambda: jc.mle(cox(), crossing.data), lambda: run(crossing, 1, fit=[cox()])):
        with pytest.raises(jc.InputError, match=cause):
            call()


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    "name", ["single entry intervals weights formulas", "pair terminal fixed shared", "cluster cure fixed two_steps"]
)
@pytest.mark.parametrize("sampler", ["qmc", "hmc"])
def test_every_sampler_is_a_route_to_the_same_posterior(sampler, name):
    crossing = Crossing(name)
    fits = (jc.fit(crossing.model, crossing.data, x, two_step="two_steps" in crossing) for x in ("auto", sampler))
    theirs, ours = (fit.summary().dropna(subset="ess") for fit in fits)
    # The second of two steps also moves with the first's Monte Carlo error.
    error = np.hypot(theirs["mcse"], ours["mcse"]) * (1 + ("two_steps" in crossing))
    assert (abs(ours["mean"] - theirs["mean"]) < 4.5 * error).all()
