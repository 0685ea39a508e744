"""Every result of a fit obeys every law in every crossing of kinds, or is refused with the cause."""

import io
import warnings
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import jaxcop as jc
from jaxcop.cli import main
from tests.laws import kinds, results
from tests.laws.kinds import Crossing
from tests.laws.results import COVARIATES, GIVEN, LIFETIMES, TIMES
from tests.support import users_options

pytestmark = pytest.mark.filterwarnings("ignore::jaxcop.errors.DataWarning")
# In widths of an interval. An end of a posterior's has a Monte Carlo error of 0.02 widths at 2,000 effective
# draws, and twice that in a skewed tail, so two fits differ by under 0.2 at four errors.
TOLERANCE = {jc.mle: 1e-4, jc.fit: 0.2}
# An integral of a posterior's average may be off by 0.03 sds a draw. Its correction rests on 128 draws, which leaves
# this many widths in the mean, at four errors.
AVERAGE_ERROR = 0.003
#: Beside "own", what the quick tests ask of each crossing of the sample in turn.
QUICK_LIFETIMES = (
    *("averaged", "alive", "partner_failed", "first", "last both_alive", "partner_survived", "in_cluster"),
    *("path", "in_cluster", "partner_failed", "alive", "sensitivity", "first", "path", ""),
)


class Fitted:
    """A crossing's fit. Unless `is_whole`, it is asked only the results that are quick, for two of the lifetimes."""

    def __init__(self, crossing, fitter, is_whole, fit=None):
        self.crossing, self.fitter, self.is_whole, self.fit = crossing, fitter, is_whole, fit or crossing.fit(fitter)
        assert self.fit.status == "ok"

    def seen_as(self, **view):
        return Fitted(self.crossing.seen_as(**view), self.fitter, self.is_whole)

    def is_asked(self, name):
        if self.is_whole:
            return True
        chosen = QUICK_LIFETIMES[kinds.SAMPLE.index(self.crossing.name)].split()
        if not name.startswith("predict"):
            return name in chosen or name not in ("profile", "sensitivity", *results.RANDOM)
        return name.split()[2] in ("own", *chosen) or name == "predict cumulative_incidence averaged"

    @cached_property
    def answers(self):
        found = {}
        for name, ask in (results.OF_MAXIMUM if self.fitter is jc.mle else results.OF_POSTERIOR).items():
            if not self.is_asked(name):
                continue
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*(Pareto k|rests on the default priors)")
                if (cause := results.refusal(name, self.crossing)) is None:
                    found[name] = ask(self.fit, self.crossing)
                else:
                    with pytest.raises(jc.InputError, match=cause):
                        ask(self.fit, self.crossing)
        return found

    def predict(self, quantity, lifetime, at=None):
        return results.predict(quantity, lifetime, self.fit, self.crossing, at)["estimate"].to_numpy()

    @property
    def lifetimes(self):
        return [x for x in LIFETIMES if f"predict survival {x}" in self.answers]


def cases():
    for name in kinds.SAMPLE:
        yield pytest.param((name, jc.mle, False), id=f"quick mle {name}")
    # Most of the time goes into compiling predictions, which like models share if they follow one another.
    every = sorted([*kinds.SAMPLE, *kinds.every_pair()], key=lambda x: repr(Crossing(x).model.replace(fixed=None)))
    for fitter, names in ((jc.mle, every), (jc.fit, kinds.SAMPLE)):
        for name in (x for x in names if fitter is jc.mle or "cox" not in x):
            yield pytest.param((name, fitter, True), id=f"{fitter.__name__} {name}", marks=pytest.mark.slow)


@pytest.fixture(scope="module", params=cases())
def plain(request):
    name, fitter, is_whole = request.param
    crossing, is_slow = Crossing(name), is_whole
    if is_slow and {"cure", "strata", "terminal"} <= crossing.kinds:
        # With fewer pairs, nobody need be cured in one stratum. A tenth of the bootstrap's resamples then have no
        # maximum, and the posterior has the prior's long tail. All of a posterior's averages would take an hour.
        crossing, is_whole = replace(crossing, size=4 * crossing.size), fitter is jc.mle
    with users_options() if is_slow else nullcontext():
        yield Fitted(crossing, fitter, is_whole)


def assert_same(first, second, but=()):
    for name in first.answers.keys() - set(but):
        a, b = first.answers[name], second.answers[name]
        assert a.shape == b.shape, name
        if "lower" in a:
            width = (a["upper"] - a["lower"]).to_numpy()[:, None]
            tolerance = TOLERANCE[jc.fit if name in results.RANDOM else first.fitter]
            is_close = (np.abs(a.to_numpy() - b.to_numpy()) <= tolerance * width + 1e-9) | (
                a.to_numpy() == b.to_numpy()
            )
            assert is_close.all(), f"{name}:\n{a}\n{b}"
        elif first.fitter is jc.mle or name.split()[0] in ("kaplan_meier", "logrank", "check_hazards"):
            np.testing.assert_allclose(a, b, rtol=2e-5, atol=1e-5, err_msg=name)
        else:
            # A deviance has a Monte Carlo error of about 0.15, and the other results one of under a hundredth.
            is_deviance = "criterion" in a
            np.testing.assert_allclose(
                a,
                b,
                rtol=0 if is_deviance else 0.2 if name == "influence" else 0.03,
                atol=1 if is_deviance else 0.01,
                err_msg=name,
            )


def test_relabelling(plain):
    assert_same(plain, plain.seen_as(is_relabelled=True))


def test_units(plain):
    assert_same(plain, plain.seen_as(time_unit=86_400, covariate_unit=1e-3))


def test_reduction_of_weights_to_repeated_rows(plain):
    if "weights" not in plain.crossing:
        pytest.skip("It has no weights.")
    assert_same(plain, plain.seen_as(repeats_rows=True))


def test_reduction_of_a_split_spell_to_the_whole(plain):
    if "spells" not in plain.crossing:
        pytest.skip("It has no spells.")
    assert_same(plain, plain.seen_as(splits_spells=True))


def test_reduction_of_a_fixed_special_case_to_the_simpler_family(plain):
    crossing, larger = plain.crossing, plain.crossing.model
    if plain.fitter is jc.fit:
        pytest.skip("The families have the same likelihood, which the maximum tests.")
    if "cox" in crossing:
        # No two events are tied, unless by weights.
        larger = larger if "weights" in crossing else larger.replace(margins="cox(ties='breslow')")
    elif "smooth" not in crossing:
        larger = larger.replace(margins="modified_weibull", fixed=larger.fixed | {"acceleration": 0})
    if "pair" in crossing and not crossing.is_independent:
        fixed = {name: x for name, x in larger.fixed.items() if name != "kendall_tau"} | {"power": 1}
        fixed |= {"dependence": kinds.DEPENDENCE} if "competing" in crossing else {}
        larger = larger.replace(copula="bb1", fixed=fixed)
    if larger == crossing.model:
        pytest.skip("It is no special case of another family.")
    fit = jc.mle(larger, crossing.data, two_step="two_steps" in crossing, robust="robust" in crossing)
    table = fit.summary().loc[list(plain.fit.parameter_names)]
    pd.testing.assert_frame_equal(table, plain.fit.summary()[: len(table)], rtol=1e-4)
    assert fit.loglik == pytest.approx(plain.fit.loglik)
    assert "cox" in crossing or fit.criteria() == pytest.approx(plain.fit.criteria())


def assert_one_curve(plain, lifetime):
    is_approximate = plain.fitter is jc.fit and LIFETIMES[lifetime].get("average")
    nodes = 81 if is_approximate else 801
    grid = np.union1d(np.linspace(0, 1, nodes) ** 2 * GIVEN, np.linspace(GIVEN, TIMES[-1], nodes))
    survival = plain.predict("survival", lifetime, grid)
    assert survival[0] == 1
    assert (np.diff(survival) <= 0).all(), lifetime
    area, lower, upper = results.predict("restricted_mean", lifetime, plain.fit, plain.crossing).iloc[-1]
    error = AVERAGE_ERROR * (upper - lower) if is_approximate else 0
    assert area == pytest.approx(integrate.trapezoid(survival, grid), 1e-5, error)
    assert plain.predict("cure_fraction", lifetime) == pytest.approx(
        plain.predict("survival", lifetime, [1e9]), abs=1e-9
    )
    if plain.fitter is jc.fit:
        return  # The other relations are not linear, so they hold for each draw and not for the means.
    before, now, after = (plain.predict("survival", lifetime, TIMES + step) for step in (-1e-5, 0, 1e-5))
    np.testing.assert_allclose(plain.predict("hazard", lifetime), (before - after) / 2e-5 / now, 1e-5, 1e-9)
    np.testing.assert_allclose(plain.predict("cumulative_hazard", lifetime), -np.log(now), 1e-9, 1e-12)
    quantiles = plain.predict("quantile", lifetime)
    reached = plain.predict("survival", lifetime, np.minimum(quantiles, 1e9))
    assert np.where(np.isinf(quantiles), reached > 1 - results.SHARES, np.isclose(reached, 1 - results.SHARES)).all()


def assert_one_step_curve(plain, lifetime):
    """A Cox margin's curve moves only at the times of events."""
    data = plain.crossing.data
    grid = np.union1d(np.minimum(data.time[data.event == 1], TIMES[-1]), [0, GIVEN, *TIMES])
    survival = plain.predict("survival", lifetime, grid)
    assert survival[0] == 1
    assert (np.diff(survival) <= 1e-15).all(), lifetime
    assert plain.predict("restricted_mean", lifetime)[-1] == pytest.approx(survival[:-1] @ np.diff(grid))
    now = plain.predict("survival", lifetime)
    np.testing.assert_allclose(plain.predict("cumulative_hazard", lifetime), -np.log(now), 1e-9, 1e-12)
    for quantile, share in zip(plain.predict("quantile", lifetime), results.SHARES, strict=True):
        assert min(quantile, TIMES[-1]) == pytest.approx(grid[survival <= 1 - share].min(initial=TIMES[-1])), lifetime


def test_calculus(plain):
    for name, table in plain.answers.items():
        if "lower" in table and name not in results.RANDOM:
            assert (table["lower"] <= table["estimate"]).all() & (table["estimate"] <= table["upper"]).all(), name
        if any(x in name for x in ("survival", "incidence", "fraction", "tau")):
            assert table.ge(0).all(axis=None) & table.le(1).all(axis=None), name
    for lifetime in plain.lifetimes:
        (assert_one_step_curve if "cox" in plain.crossing else assert_one_curve)(plain, lifetime)
    if "competing" in plain.crossing:
        causes = plain.fit.predict("cumulative_incidence", TIMES, average=True).groupby("time")["estimate"].sum()
        either, lower, upper = results.predict("cumulative_incidence", "first", plain.fit, plain.crossing).to_numpy().T
        error = AVERAGE_ERROR * (upper - lower) * (plain.fitter is jc.fit)
        assert (np.abs(causes.to_numpy() - either) <= 1e-6 * either + error).all()
    if "terminal" in plain.crossing or "competing" in plain.crossing:
        relapse, either = (plain.predict("cumulative_incidence", x, [*TIMES, np.inf]) for x in ("averaged", "first"))
        assert (relapse <= either).all()
    else:
        assert plain.predict("cumulative_incidence", "averaged") == pytest.approx(
            1 - plain.predict("survival", "averaged")
        )


def test_simulation(plain):
    """Pairs are drawn at the estimates, both here and by `jc.simulate`."""
    crossing, count = plain.crossing, 400_000
    if plain.fitter is jc.fit:
        pytest.skip("A posterior has no one set of values.")
    if not crossing.is_weibull:
        pytest.skip("Its estimates are not a Weibull's, so the next test takes it.")
    values = {"dependence": kinds.DEPENDENCE} | plain.fit.estimates | crossing.model.fixed

    def each(name, default=0.0):
        base, bracket, column = name.partition("[")
        return np.array([values.get(f"{base}_{j}{bracket}{column}", values.get(name, default)) for j in (1, 2)])

    rate = each("rate")
    if "formulas" in crossing:
        rate = np.exp(each("rate[Intercept]") + sum(each(f"rate[{name}]") * x[0] for name, x in COVARIATES.items()))
    ours = kinds.lifetimes(
        np.random.default_rng(2), (count, 2), rate, each("shape"), each("cured"), values["dependence"]
    )
    covariates = {name: x[0][0] if "single" in crossing else tuple(x[0]) for name, x in COVARIATES.items()}
    structure = {"cluster_size": 2 if "cluster" in crossing else None, "censoring": "type1(time=50)"}
    if "formulas" in crossing:
        # A formula cannot be laid out on constants, so `x` varies by too little to matter.
        spread = [f"normal({x}, 1e-9)" for x in COVARIATES["x"][0]]
        structure["covariates"] = covariates | {"x": spread[0] if "single" in crossing else tuple(spread)}
    simulated = jc.simulate(crossing.model, plain.fit.estimates, count // 10, **structure).time
    for drawn in (ours, simulated.reshape(count // 10, -1)):
        for question, (share, error) in shares_seen(plain, drawn).items():
            assert (np.abs(plain.predict(*question) - share) < 4.5 * error).all(), question


def test_simulation_at_the_truth(plain):
    """A fit to many observations predicts the shares seen at the values that they were drawn from."""
    if plain.fitter is jc.fit or (plain.crossing.is_weibull and "spells" not in plain.crossing):
        pytest.skip("The test before takes it.")
    crossing = replace(plain.crossing.without("weights"), size=4000)
    fit, random, (x, trt) = crossing.fit(jc.mle), np.random.default_rng(2), np.array([*COVARIATES.values()])[:2]
    shares = shares_seen(plain, crossing.true_lifetimes(random, (400_000, 2), x, trt))
    on_path = crossing.true_lifetimes(random, (400_000, 2), x, trt, results.LATER_X, GIVEN)
    shares["survival", "path"] = shares_seen(plain, on_path)["survival", "own"]
    for question, (share, error) in shares.items():
        estimate, lower, upper = results.predict(*question, fit, crossing).to_numpy().T
        assert (np.abs(estimate - share) < 4.5 * np.hypot(error, (upper - lower) / 3.92)).all(), question


def shares_seen(plain, drawn):
    """For each question: its answer among some simulated pairs, and the error of that."""
    first, second, is_ended = drawn[:, 0], drawn[:, -1], bool(plain.crossing.kinds & {"terminal", "competing"})
    is_near, is_alive = np.abs(first - GIVEN) < 0.02, second > (first if is_ended else 0)
    samples = {
        "own": first,
        "last": drawn.max(1),
        "alive": first[first > GIVEN],
        "partner_survived": first[second > GIVEN],
        "partner_failed": np.where(second > first, np.maximum(second, GIVEN + 1e-9), second)[is_near & is_alive],
    }
    events = {("survival", x): samples[x][:, None] > TIMES for x in plain.lifetimes if x in samples}
    if "single" not in plain.crossing:
        events["joint_survival", "own"] = (first[:, None] > TIMES) & (second[:, None] > TIMES[::-1])
    events["cumulative_incidence", "own"] = (first[:, None] <= TIMES) & is_alive[:, None]
    events["restricted_mean", "own"] = np.minimum(first[:, None], TIMES)
    return {k: (x.mean(0), np.maximum(x.std(0), len(x) ** -0.5) / len(x) ** 0.5) for k, x in events.items()}


def test_routes_through_a_file(plain, tmp_path):
    plain.fit.save(tmp_path)
    loaded = Fitted(plain.crossing, plain.fitter, plain.is_whole, jc.load(tmp_path))
    for name, answer in plain.answers.items():
        pd.testing.assert_frame_equal(loaded.answers[name], answer, obj=name)
    assert repr(loaded.fit) == repr(plain.fit)
    assert not plain.is_whole or "<h2>Fit</h2>" in jc.report.html(loaded.fit)


def test_routes_through_the_command(plain, tmp_path, capsys):
    crossing, model, data = plain.crossing, plain.crossing.model, plain.crossing.data
    columns = (
        data.arrays()
        | data.covariates
        | {"upper": np.where(data.event, data.time, np.inf if data.upper is None else data.upper)}
    )
    labels = next(x for x in (data.cluster, data.subject, data.ids) if x is not None)
    columns |= {"weight": data._row_weights, "id": labels, "subject": data.subject}
    table = pd.DataFrame(
        {k: np.ravel(x).repeat(data.time.size // np.size(x)) for k, x in columns.items() if x is not None}
    )
    table.assign(member=np.arange(len(table)) % 2).dropna(subset="time").to_csv(tmp_path / "data.csv", index=False)
    options = {
        "--lower time --upper upper" if "intervals" in crossing else "--time time --event event": True,
        "--pair id --member member": "pair" in crossing,
        "--cluster id": "cluster" in crossing,
        f"--copula {model.copula.name if model.copula else 'none'} --margins {model.margins[0].name}": True,
        f"--terminal {data.terminal}": data.terminal,
        "--spell-start entry" if "spells" in crossing else "--entry entry": data.entry is not None,
        "--subject subject": "spells" in crossing and "pair" not in crossing,
        "--weights weight": "weights" in crossing,
        "--cure mixture": "cure" in crossing,
        "--shared all": "shared" in crossing,
        " ".join(f"--fixed {name}={x!r}" for name, x in model.fixed.items()): True,
        f"--formula rate={model.formulas.get('rate', '').replace(' ', '')}": "formulas" in crossing,
        "--robust": "robust" in crossing and plain.fitter is jc.mle,
        "--two-step": "two_steps" in crossing,
        "--method mle" if plain.fitter is jc.mle else "--ess 2000 --chains 1": True,
    }
    words = " ".join(text for text, is_given in options.items() if is_given).split()
    assert main(["fit", str(tmp_path / "data.csv"), *words, "--format", "csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0)
    pd.testing.assert_frame_equal(printed, plain.fit.summary(), rtol=1e-5)
