"""A trial's results from the command line."""

import contextlib
import io

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main
from tests.support import EYES_CSV, FROM_R, shared_file

COLON = shared_file("colon.csv")
DEATHS = ["--time=time", "--event=status", "--where=etype=2", "--method=mle"]
FORMULA = "--formula=rate=C(rx, 'Obs') + sex + age + obstruct + node4"
PATIENT = {"sex": 1, "age": 60, "obstruct": 0, "node4": 1}
AT = "--at=sex=1,age=60,obstruct=0,node4=1"


def run(*arguments, status=0):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        assert main(list(map(str, arguments))) == status, err.getvalue()
    return err.getvalue() if status else out.getvalue()


def table(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments, "--format=csv")))


def assert_same(printed, expected):
    pd.testing.assert_frame_equal(
        printed, pd.read_csv(io.StringIO(jc.report.table(expected, "csv"))), check_dtype=False
    )


@pytest.fixture(scope="module")
def first_command(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trial") / "deaths"
    return folder, run("fit", COLON, *DEATHS, FORMULA, "--out", folder)


@pytest.fixture
def saved(first_command):
    return first_command[0]


def test_three_commands_give_the_ratios_the_gain_and_the_figure(first_command, tmp_path):
    saved, printed = first_command
    fit = jc.load(saved)
    assert printed.strip() == repr(fit)
    assert printed.index("hazard ratio") < printed.index("shape")
    gain = table("predict", saved, "--times=1826", "--at=rx=Lev+5FU", "--versus=rx=Obs", "--average")
    assert_same(gain, fit.contrast("survival", 1826, {"rx": "Lev+5FU"}, {"rx": "Obs"}, average=True))
    observed = FROM_R["km_by_group"]["survival"]
    assert 0 < gain["lower"][0] < observed[2] - observed[0] < gain["upper"][0]
    run("report", saved, "--by=rx", "--plot", tmp_path / "arms.png", "--forest", tmp_path / "forest.svg")
    assert (tmp_path / "arms.png").read_bytes().startswith(b"\x89PNG")
    assert "Lev+5FU vs Obs" in (tmp_path / "forest.svg").read_text()
    assert not saved.with_suffix(".html").exists()


def test_predictions_are_pythons(saved, tmp_path):
    fit, arms = jc.load(saved), {"rx": ["Obs", "Lev"]}
    given = table("predict", saved, "--times=1826", AT, "--at=rx=Obs,Lev", "--alive-at=365", "--level=0.9")
    assert_same(given, fit.predict("survival", 1826, PATIENT | arms, alive_at=365, level=0.9))
    (tmp_path / "rows.csv").write_text("note,rx\na,Obs\nb,Lev\n")
    medians = table("predict", saved, "--quantity=quantile", "--p=0.25,0.5", AT, "--rows", tmp_path / "rows.csv")
    assert_same(medians, fit.predict("quantile", None, PATIENT | arms, p=[0.25, 0.5]))
    ratio = table("predict", saved, "--times=9", AT, "--at=rx=Obs", "--versus=age=50", "--ratio")
    shared = {"sex": 1, "obstruct": 0, "node4": 1, "rx": "Obs"}
    assert_same(ratio, fit.contrast("survival", 9, {"age": 60}, {"age": 50}, True, covariates=shared))
    path = table("predict", saved, "--times=900", AT, "--at=rx={0: Obs, 365: Lev}")
    assert_same(path, fit.predict("survival", 900, PATIENT | {"rx": {0: "Obs", 365: "Lev"}}))
    text = "rate[sex] - rate[node4]"
    assert_same(table("predict", saved, "--hypothesis", text), fit.hypothesis(text))


def test_a_saved_fits_tables(saved):
    fit = jc.load(saved)
    assert_same(table("report", saved, "--table=effects", "--level=0.9"), fit.effects(0.9))
    assert_same(table("report", saved, "--table=hazards"), fit.check_hazards())
    curves = table("report", saved, "--table=curves", "--by=rx,sex", "--start=100")
    assert_same(curves, jc.kaplan_meier(fit.data, by=["rx", "sex"], start=100))
    test = table("report", saved, "--table=logrank", "--by=rx")
    assert test["statistic"][0] == pytest.approx(FROM_R["km_by_group"]["logrank_chisq"])


def test_rows_are_chosen_and_incomplete_ones_left_out(tmp_path):
    (tmp_path / "a.csv").write_text("t,site,x,z\n1,a,0,\n2,b,0,1\n3,c,0,1\n4,a,,1\n5,b,1,1\n7,a,1,1\n")
    words = ["fit", tmp_path / "a.csv", "--time=t", "--uncensored", "--margins=exponential", "--method=mle"]
    words += ["--where=site=a", "--where=site=b"]
    assert table(*words, "--complete=z")["estimate"][0] == pytest.approx(4 / 18)
    assert table(*words, "--formula=rate=x", "--complete")["estimate"][2] == pytest.approx(3 / 12)


@pytest.mark.slow
def test_pairs_share_all_with_robust_errors_and_predict_by_member(tmp_path):
    eyes = [EYES_CSV, "--time=futime", "--event=status", "--pair=id", "--member=trt", "--copula=clayton"]
    printed = table("fit", *eyes, "--shared=all", "--formula=rate=trt", "--method=mle", "--robust", "--out", tmp_path)
    model = jc.Model("clayton", "weibull", shared=["shape", "rate"], formulas={"rate": "trt"})
    fit = jc.mle(model, jc.load(tmp_path).data, robust=True)
    assert_same(printed, fit.summary())
    joint = table("predict", tmp_path, "--quantity=joint_survival", "--times=(12, 24),(6, 6)", "--at=trt=(1, 0)")
    assert_same(joint, fit.predict("joint_survival", [[12, 24], [6, 6]], {"trt": [[1, 0]]}))
    for option, keys in {"--failed-at=6": {"failed_at": 6}, "--alive-at=6,9": {"alive_at": (6, 9)}}.items():
        given = table("predict", tmp_path, "--times=24", "--member=2", option)
        assert_same(given, fit.predict("survival", 24, member=2, **keys))


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("predict --times=9 --average --at=rx=Placebo", "Placebo"),
        ("predict --times=9 --average --at=arm=Obs", "'arm'"),
        ("predict --times=9 --average --at=Obs", "name=value"),
        ("predict --times=9 --average --versus=rx=Obs", "--at rx="),
        ("predict --times=9 --average --ratio", "--versus"),
        ("predict --times=soon --average", "soon"),
        ("predict --times=9 --hypothesis=shape-1", "no --times"),
        ("predict --times=9 --rows=absent.csv", "absent.csv"),
        ("report --table=logrank", "--by"),
        ("report --table=curves --by=age", "too many"),
    ],
)
def test_a_mistake_is_named(saved, words, named):
    assert named in run(*words.split(), saved, status=2)


def test_a_fits_options_are_checked_before_the_work():
    assert "--robust needs --method mle" in run("fit", COLON, *DEATHS[:3], "--robust", status=2)
    assert "'arm'" in run("fit", COLON, *DEATHS, "--by=arm", status=2)
    assert "--complete needs columns" in run("fit", COLON, *DEATHS, "--complete", status=2)
