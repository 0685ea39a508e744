import json

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcop as jc
from tests.support import REFERENCE, SINGLE, shared_file


def joint(fit, t1, t2):
    p = fit.estimates
    powers = [np.exp(p["dependence"] * p[f"rate_{j}"] * t ** p[f"shape_{j}"]) for j, t in ((1, t1), (2, t2))]
    return (powers[0] + powers[1] - 1) ** (-1 / p["dependence"])


QUESTIONS = {
    "member": ({"member": 2}, lambda f, t: joint(f, 0, t)),
    "first": ({"member": "first"}, lambda f, t: joint(f, t, t)),
    "last": ({"member": "last"}, lambda f, t: joint(f, t, 0) + joint(f, 0, t) - joint(f, t, t)),
    "survived_to": ({"member": 1, "survived_to": 9}, lambda f, t: joint(f, t, 9) / joint(f, 0, 9)),
    "failed_at": (
        {"member": 2, "failed_at": 9},
        lambda f, t: (joint(f, 8.999, t) - joint(f, 9.001, t)) / (joint(f, 8.999, 0) - joint(f, 9.001, 0)),
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_survival_matches_its_closed_form(name, best):
    options, survival = QUESTIONS[name]
    table = best.predict("survival", [0, 12, 48], **options)
    np.testing.assert_allclose(table["estimate"], survival(best, table["time"]), rtol=1e-7)
    assert (table["lower"] <= table["estimate"]).all()
    assert (table["estimate"] <= table["upper"]).all()


def test_hazard_quantile_and_restricted_mean(best):
    options, survival = QUESTIONS["last"]

    def ask(*question, **more):
        return best.predict(*question, **options, **more)["estimate"][0]

    assert ask("hazard", 20) == pytest.approx(np.log(survival(best, 19.999) / survival(best, 20.001)) / 0.002, rel=1e-6)
    assert survival(best, ask("quantile", p=0.3)) == pytest.approx(0.7)
    assert ask("restricted_mean", 60) == pytest.approx(integrate.quad(lambda t: survival(best, t), 0, 60)[0])
    assert best.predict("joint_survival", [[5, 30]])["estimate"][0] == pytest.approx(joint(best, 5, 30))


def test_intervals_are_the_parameters_own(best, post):
    ends = ["lower", "upper"]
    scale = best.predict("quantile", p=1 - np.exp(-1), member=1)
    np.testing.assert_allclose(scale[ends].iloc[0], best.summary().loc["scale_1", ends], rtol=1e-7)
    survival = np.exp(-post.draws["rate_1"] * 12 ** post.draws["shape_1"])
    expected = [survival.mean(), *np.quantile(survival, [0.025, 0.975])]
    # A prediction uses 4,000 of the draws; a tail quantile of those errs by about 0.05 sd.
    np.testing.assert_allclose(
        post.predict("survival", 12, member=1)[["estimate", *ends]].iloc[0], expected, atol=0.15 * survival.std()
    )


def test_mixture_cure_with_categories(eyes):
    fit = jc.mle(
        jc.Model(None, "exponential", cure="mixture", formulas={"cured": "type"}),
        jc.Data(eyes.time[:, 0], eyes.event[:, 0], {"type": eyes.covariates["type"]}),
    )
    logits = np.cumsum([fit.estimates["cured[Intercept]"], fit.estimates["cured[type[T.juvenile]]"]])
    table = fit.predict("cure_fraction", covariates={"type": ["adult", "juvenile"]})
    np.testing.assert_allclose(table["estimate"], 1 / (1 + np.exp(-logits)))
    assert fit.predict("quantile", covariates={"type": "adult"}, p=0.9)["estimate"][0] == np.inf
    for covariates, message in ((None, "needs a value of 'type'"), ({"type": "teen"}, "level of 'type'")):
        with pytest.raises(jc.InputError, match=message):
            fit.predict("survival", 1, covariates)


def test_kaplan_meier_with_entry_matches_r():
    data = jc.read(REFERENCE / "peers.csv", "time", "event", entry="entry", pair="id", member="member")
    with pytest.warns(jc.DataWarning, match="both members outlive their entry"):
        curve = jc.kaplan_meier(data).query("member == 1").set_index("time")[["survival", "lower", "upper"]]
    expected = json.loads((REFERENCE / "peers.json").read_text())["kaplan_meier at 1 and 2: survival, lower, upper"]
    np.testing.assert_allclose(curve.asof([1.0, 2.0]).to_numpy().T.ravel(), expected, rtol=1e-9)


def test_turnbull_of_current_status_data_is_the_observed_share():
    data = jc.Data.from_intervals([0, 1, 1, 1, 0, 0, 0, 2], [1, np.inf, np.inf, np.inf, 2, 2, 2, np.inf])
    np.testing.assert_allclose(jc.kaplan_meier(data)["survival"], [0.75, 0.25], atol=1e-5)


def test_residuals_and_distance_from_kaplan_meier(best, eyes):
    p, total = best.estimates, 0
    for j in (1, 2):
        time, event = eyes.time[:, j - 1], eyes.event[:, j - 1]
        hazard = p[f"rate_{j}"] * time ** p[f"shape_{j}"]
        np.testing.assert_allclose(best.residuals().query(f"member == {j}")["residual"], hazard)
        curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
        total += ((curve.evaluate(time) - np.exp(-hazard)) ** 2).sum()
    assert best.kaplan_meier_rmse() == pytest.approx(np.sqrt(total / 197))


def test_the_weibull_papers_rmse_is_a_mean_square():
    fit = jc.mle(SINGLE, jc.read(shared_file("reduction_cells.csv"), "days", "status"))
    assert fit.kaplan_meier_rmse() ** 2 == pytest.approx(0.00133, abs=1e-3)


def test_the_dependence_check_passes_the_true_copula_and_fails_a_wrong_tail(best):
    truth = {"shape_1": 2, "rate_1": 1, "shape_2": 3, "rate_2": 1, "dependence": 3}
    right, wrong = (jc.simulate(jc.Model(name, "weibull"), truth, 197, 0.2) for name in ("clayton", "gumbel"))
    assert jc.mle(best.model, right).check_dependence().summary()["p_value"].between(0.005, 0.995).all()
    assert jc.mle(best.model, wrong).check_dependence().summary()["p_value"]["early"] < 0.005
