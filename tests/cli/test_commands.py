import gzip
import io
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main
from tests.support import D1, EYES_CSV, PAPER_MODEL, ROOT

EYES = [str(EYES_CSV), "--time=futime", "--event=status", "--pair=id", "--member=trt", "--members=1,0"]
PRIORS = ["--priors", "shape=gamma(0.01, 0.01),rate=gamma(0.01, 0.01)"]


@pytest.fixture
def jaxcop(capsys):
    def run(*arguments, status=0):
        assert main(list(map(str, arguments))) == status
        return capsys.readouterr()

    return run


def csv(printed):
    return pd.read_csv(io.StringIO(printed.out))


@pytest.mark.parametrize(
    "command", ["", "fit", "compare", "simulate", "study", "predict", "report", "bench", "test", "sample-size"]
)
def test_help_has_an_example_and_imports_nothing_heavy(command):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcop", *command.split(), "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert f"example:\n  jaxcop {command}" in done.stdout
    assert not {"jax", "pandas", "numpy"} & set(done.stderr.split())


def test_fit_equals_python_and_its_saved_folder_makes_a_report(jaxcop, post, tmp_path):
    printed = jaxcop("fit", *EYES, *PRIORS, "--format=csv", "--out", tmp_path / "fit")
    np.testing.assert_allclose(csv(printed)["mean"], post.summary()["mean"], rtol=1e-13)
    assert "1 = event, 0 = censored" in printed.err
    jaxcop("report", tmp_path / "fit")
    assert "1 = event, 0 = censored" in (tmp_path / "fit.html").read_text()


def test_compare(jaxcop):
    printed = jaxcop("compare", *EYES, "--copula=independence,clayton", "--method=mle", "--format=json")
    rows = json.loads(printed.out)
    assert [row["model"] for row in rows] == ["clayton/weibull", "independence/weibull"]
    assert rows[0]["loglik"] == pytest.approx(-829.5804, abs=1e-3)


def test_simulated_data_read_back(jaxcop, tmp_path):
    jaxcop("simulate", "--truth=D1", "--n=25", "--censoring=0.3", "--seed=1", *PRIORS, "--out", tmp_path / "pairs.csv")
    data = jc.read(tmp_path / "pairs.csv", time=["time_1", "time_2"], event=["event_1", "event_2"])
    np.testing.assert_array_equal(data.time, jc.simulate(PAPER_MODEL, D1, 25, 0.3, seed=1).time)


def test_a_study_from_options_toml_or_a_name_equals_python(jaxcop, study, tmp_path):
    truth = ",".join(f"{name}={value}" for name, value in D1.items())
    (tmp_path / "s.toml").write_text(
        f"n = 25\ncensoring = [0.3]\ntruth.D1 = {{{truth}}}\n"
        '[model]\npriors = {shape = "gamma(0.01, 0.01)", rate = "gamma(0.01, 0.01)"}'
    )
    expected = study.overall().query("truth == 'D1' and censoring == 0.3 and method == 'auto'")["rmse"].tolist()
    for source in (
        [f"--truth=D1:{truth}", "--n=25", "--censoring=0.3", *PRIORS],
        [tmp_path / "s.toml"],
        ["amh-weibull", "--quick", "--truth=D1", "--censoring=0.3", "--methods=auto"],
    ):
        printed = jaxcop("study", *source, "--replicates=20", "--seed=1", "--format=csv")
        assert csv(printed)["rmse"].tolist() == pytest.approx(expected, rel=1e-13)
        assert "100%" in printed.err


def test_bench_races_the_suite(jaxcop, tmp_path):
    options = ["--suite", "--targets=normal,logistic", "--methods=auto", "--n=5", "--format=csv"]
    printed = jaxcop("bench", *options, "--plot", tmp_path / "suite.png")
    assert csv(printed)[["target", "status", "biased"]].to_numpy().tolist() == [
        ["normal", "ok", False],
        ["logistic", "ok", False],
    ]
    assert "--n has no effect" in printed.err
    assert (tmp_path / "suite.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_bench_writes_figures_a_plot_and_a_trace_with_the_stages(jaxcop, tmp_path):
    model = ["--copula=none", "--truth=shape=2,rate=1", "--methods=rwm", "--iterations=40", "--burn-in=0", "--thin=1"]
    printed = jaxcop(
        "bench", *model, "--n=20", "--batch=4", "--format=json", "--plot", tmp_path / "b.png", "--profile", tmp_path
    )
    document = json.loads(printed.out)
    (row,) = document["results"]
    assert row["sweeps_per_second"] == pytest.approx(4 * 40 / row["seconds"], rel=1e-3)
    assert row["evaluations_per_second"] == pytest.approx(2 * row["sweeps_per_second"])
    assert min(row["compile_seconds"], row["peak_megabytes"], row["ess_per_second"]) > 0
    assert {"device", "jax"} <= set(document["environment"])
    assert (tmp_path / "b.png").read_bytes().startswith(b"\x89PNG")
    (trace,) = tmp_path.glob("*.trace.json.gz")
    names = {event["name"] for event in json.loads(gzip.decompress(trace.read_bytes()))["traceEvents"]}
    assert {"update_shape", "update_rate", "random_numbers", "simulate"} <= names


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx", "a.tsv", "a.feather"])
def test_a_simulated_file_is_of_its_extensions_kind(name, jaxcop, tmp_path):
    jaxcop("simulate", "--truth=D1", "--n=5", "--out", tmp_path / name)
    read = {"tsv": pd.read_table, "xlsx": pd.read_excel}.get(name[2:]) or getattr(pd, f"read_{name[2:]}")
    np.testing.assert_allclose(read(tmp_path / name), jc.simulate(PAPER_MODEL, D1, 5).to_frame())


def test_standard_input_is_read_and_idle_options_are_named(jaxcop, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"weeks\n6\n6+\n8\n")))
    options = ["--margins=exponential", "--method=mle", "--start=rate=3", "--chains=2", "--sheet=1", "--format=csv"]
    printed = jaxcop("fit", "-", "--time=weeks", *options)
    assert csv(printed)["estimate"][0] == pytest.approx(0.1)
    assert "warning: --chains has no effect" in printed.err
    assert "(--sheet) has no effect" in printed.err


@pytest.mark.slow
def test_clusters_are_simulated_tested_and_bootstrapped(jaxcop, tmp_path):
    truth = ["--margins=exponential", "--truth=rate=1,kendall_tau=0.3", "--n=40", "--cluster-size=2,5"]
    jaxcop("simulate", *truth, "--out", tmp_path / "a.csv")
    options = [tmp_path / "a.csv", "--time=time", "--event=event", "--cluster=cluster", truth[0], "--format=csv"]
    assert csv(jaxcop("test", *options, "--null=dependence=0"))["p_value"][0] < 1e-3
    assert csv(jaxcop("fit", *options, "--method=mle", "--bootstrap=50", "--fixed=rate=1"))["failed"][0] == 0
    assert (
        csv(jaxcop("study", *truth, "--methods=mle", "--replicates=20", "--null=rate=2", "--format=csv"))["power"][0]
        > 0.5
    )


@pytest.mark.slow
def test_a_trial_is_planned(jaxcop, tmp_path):
    model = [
        "--copula=clayton",
        "--margins=exponential",
        "--shared=rate",
        "--formula=rate=trt",
        "--covariate=trt=(1, 0)",
    ]
    truth = ["--truth=rate[Intercept]=0,rate[trt]=-0.3,kendall_tau=0.3", "--null=rate[trt]=0", "--replicates=200"]
    assert "gives a power of 0.8" in jaxcop("sample-size", *model, *truth, "--plot", tmp_path / "a.png").out


def test_a_misplaced_toml_key_is_named(jaxcop, tmp_path):
    (tmp_path / "a.toml").write_text("n = 5\n[truth]\nrate = 1\nreplicates = 9\n")
    assert "'replicates' stands under [truth]" in jaxcop("study", tmp_path / "a.toml", status=2).err


@pytest.mark.parametrize("wait", [0.7, *(pytest.param(x, marks=pytest.mark.slow) for x in (2, 7))])
def test_ctrl_c_stops_imports_and_compilation(wait, tmp_path):
    command = [sys.executable, "-m", "jaxcop", "study", "--truth=D1", "--n=99", "--methods=slice", f"--out={tmp_path}"]
    cold = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "XLA_FLAGS": ""}
    # A shell leaves Ctrl-C ignored in a background job, and so in that job's children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=cold, cwd=ROOT) as process:
        signal.signal(signal.SIGINT, before)
        time.sleep(wait)
        process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert "jaxcop: stopped" in said
    assert "Traceback" not in said


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["fit", EYES[0]], "columns are id, laser"),
        (["simulate", "--truth=D1", "--n=5", "--out=a.dta"], "Cannot write a .dta"),
        (["fit", *EYES, "--report=a.pdf"], ".html"),
        (["fit", "absent.csv", "--time=t", "--event=d"], "absent.csv"),
        (["fit", *EYES, "--copula=claytn"], "claytn"),
        (["fit", *EYES, "--thin=3"], "--thin is not a setting of auto"),
        (["fit", *EYES, "--formula", "rate=I(exit(3))"], "not allowed in a formula"),
        (["fit", *EYES, "--chains=two"], "two"),
        (["study", "--truth=D1", "--n=25", "--methods=rwm", "--iterations=10", "--burn-in=10"], "burn_in (10)"),
        (["study", "--truth=shape_1"], "shape_1"),
        (["study", "--truth=D1"], "needs n"),
        (["study", "nothing.toml"], "amh-weibull"),
        (["report", "."], "not a saved jaxcop result"),
        ([], "COMMAND"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(arguments, named, jaxcop):
    printed = jaxcop(*arguments, status=2)
    assert printed.out == ""
    assert named in printed.err.splitlines()[-1]
    assert printed.err.splitlines()[-1].startswith("jaxcop: error:")


@pytest.mark.slow
def test_a_new_user_can_install_and_run_it():
    done = subprocess.run([ROOT / "scripts" / "check-install"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
