"""A user's labels come through a table whole."""

import csv
import io
import sys

import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.cli import main, outputs

LEVELS = ["x\r=1+1", "a\r\nb", 'say "\r\n"', "c\nd", "plain"]
TABLE = pd.DataFrame({"level\r": LEVELS, "estimate": 0.5})
ROWS = [["level\r", "estimate"], *([level, "0.5"] for level in LEVELS)]


def test_a_line_break_in_a_level_stays_in_its_csv_cell():
    text = jc.report.table(TABLE, "csv")
    assert list(csv.reader(io.StringIO(text, newline=""))) == ROWS
    assert text.endswith('",0.5\nplain,0.5\n')


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.tsv", "\t")])
def test_a_line_break_stays_in_its_cell_in_a_file(name, separator, tmp_path):
    outputs.table_writer(str(tmp_path / name), None)(TABLE)
    with (tmp_path / name).open(newline="") as file:
        assert list(csv.reader(file, delimiter=separator)) == ROWS


@pytest.mark.parametrize(("is_chosen", "expected"), [(False, "≥65".encode()), (True, rb"\u226565")])
def test_a_table_can_be_redirected_on_windows(is_chosen, expected, tmp_path, monkeypatch):
    """There a redirected output has the ANSI code page. It becomes UTF-8, unless the user has chosen an encoding."""
    pd.DataFrame({"t": range(1, 13), "d": 1, "age": ["<65", "≥65"] * 6}).to_csv(tmp_path / "a.csv")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    if is_chosen:
        monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    options = "--time t --event d --margins exponential --method mle --formula rate=age --format csv"
    assert main(["fit", str(tmp_path / "a.csv"), *options.split()]) == 0
    assert expected in written.getvalue()
