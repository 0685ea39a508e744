"""The papers' scripts run, and the tables in the manual agree with the reference."""

import subprocess
import sys

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.lifetimes import papers
from tests.support import REFERENCE, ROOT, doubts_allowed, reference

PAGES = ROOT / "docs" / "papers"


def script(name, *arguments):
    path = ROOT / "scripts" / "papers" / f"{name.replace('-', '_')}.py"
    return subprocess.run([sys.executable, path, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("method", ["rwm", "slice", "auto"])
def test_the_main_studys_table_is_whole_and_agrees_with_the_exact_rmse(method):
    exact = pd.read_csv(REFERENCE / "amh-weibull-rmse.csv").rename(columns={"rmse": "reference"})
    cells = pd.read_csv(PAGES / "amh-weibull" / "rmse.csv").query("method == @method")
    assert (cells["ok"] + cells["not_mixed"]).tolist() == [200] * 80
    table = cells.merge(exact)
    # The reference has ten times the replicates, and so a tenth of the variance.
    gaps = (table["rmse"] - table["reference"]) / (table["rmse_mcse"] * 1.1**0.5)
    assert len(table) == len(exact)
    assert gaps.abs().max() < 4


@pytest.mark.parametrize("method", ["mle", "rwm", "slice"])
def test_the_weibull_studys_table_is_whole_and_agrees_with_the_printed_uncensored_cells(method):
    cells = pd.read_csv(PAGES / "weibull" / "rmse.csv").query("method == @method")
    assert len(cells) == 64
    table = cells.query("censoring == 0 and truth != 'table_10'")
    # The paper has as many replicates, and so the same variance.
    gaps = (table["rmse"] - table["printed"]) / (table["rmse_mcse"] * 2**0.5)
    assert (gaps.abs() < 4).tolist() == [True] * 12


def test_a_script_says_which_study_it_needs(tmp_path):
    ran = script("weibull", "study", "--to", tmp_path)
    assert (ran.returncode, "jaxcop study weibull --out" in ran.stderr) == (2, True)


@pytest.mark.slow
def test_a_script_tabulates_a_study_and_redoes_an_analysis(tmp_path):
    name = "fgm-modified-weibull"
    with doubts_allowed():
        result = jc.study.run(**papers.arguments(papers.specification(name, quick=True)), out=tmp_path / "run")
    ran = script(name, "study", "eyes", "--quick", "--study", tmp_path / "run", "--to", tmp_path)
    assert ran.returncode == 0, ran.stderr
    coverage = result.summary().query("parameter == 'dependence'")["coverage"].tolist()
    assert pd.read_csv(tmp_path / name / "dependence.csv")["coverage"].tolist() == pytest.approx(coverage, abs=1e-4)
    expected = reference("retinopathy, years")["exponential"]["posterior"]["dic"]
    assert pd.read_csv(tmp_path / name / "eyes.csv")["dic"][0] == pytest.approx(expected, abs=0.3)
