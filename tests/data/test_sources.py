"""Tables and files other than delimited text."""

import datetime
import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest

import jaxcop as jc

FRAME = pd.DataFrame({"t": [5.0, 8, 9], "d": [1, 0, 1]})


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([36, 48, 72], unit="h").as_unit("s"),
        [datetime.timedelta(hours=h) for h in (36, 48, 72)],
        ["1 days 12:00:00", "2 days", "3 days"],
    ],
)
def test_durations_are_days_in_every_role(times):
    frame = FRAME.assign(t=times, start=pd.to_timedelta([12, 0, 0], unit="h"))
    for table in (frame, polars.from_pandas(frame).lazy(), io.StringIO(frame.to_csv(index=False))):
        data = jc.read(table, "t", "d", entry="start")
        assert (data.time.tolist(), data.entry[0]) == ([1.5, 2, 3], 0.5)
        assert "Durations were read as days." in data.notes


def test_a_workbooks_durations_are_days(tmp_path):
    book = openpyxl.Workbook()
    for row in [["t", "d"], [datetime.timedelta(hours=36), 1], [datetime.timedelta(days=3), 0]]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert jc.read(tmp_path / "a.xlsx", "t", "d").time.tolist() == [1.5, 3]


def test_a_prediction_takes_durations():
    model, week = jc.Model(None, "exponential"), pd.Timedelta(weeks=1)
    best = jc.mle(model, jc.Data(pd.to_timedelta(FRAME["t"], unit="D"), FRAME["d"]))
    assert best.predict("survival", [week])["estimate"][0] == pytest.approx(np.exp(-7 * 2 / 22))
    with pytest.warns(jc.DataWarning, match="only if the data's times are days"):
        jc.mle(model, jc.Data(FRAME["t"], FRAME["d"])).predict("survival", week)


@pytest.mark.parametrize(
    "dates", [pd.date_range("2020-01-01", periods=3, tz="UTC"), ["3/1/2020"] * 3, ["01JAN2020"] * 3]
)
def test_dates_are_named(dates):
    with pytest.raises(jc.InputError, match="a date is not a lifetime"):
        jc.read(FRAME.assign(t=dates), "t", "d")


def test_two_levels_of_names():
    long = pd.DataFrame({"id": [1, 1, 2, 2], "eye": list("LRLR"), "t": [1.0, 2, 3, 4], "d": [1, 0, 1, 1]})
    wide = long.pivot(index="id", columns="eye")
    for time in ("t", [("t", "L"), ("t", "R")], ["t_L", "t_R"]):
        assert jc.read(wide, time, "d", pair="id").time.tolist() == [[1, 2], [3, 4]]
    assert jc.read(wide, ("t", "R"), ("d", "R")).event.tolist() == [0, 1]


def test_statas_labels_are_levels_and_their_codes_flags(tmp_path):
    labels = {"d": {0: "alive", 1: "dead"}, "arm": {1: "placebo", 2: "drug"}}
    FRAME.assign(arm=[2, 1, 1]).to_stata(tmp_path / "a", value_labels=labels, version=118)
    for value in (None, "dead", 1):
        data = jc.read(tmp_path / "a", "t", "d", event_value=value)
        assert (data.event.tolist(), data.encoded["arm"].levels) == ([1, 0, 1], ("placebo", "drug"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"$FL2@(#) IBM", "SPSS file.*Save As"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "R data file.*write.csv"),
        (gzip.compress(b"RDX3\nX\n"), "R data file"),
        (gzip.compress(b"t,d\n"), "compressed"),
        (b"<stata_dta>cut", "Stata file that cannot be read"),
    ],
    ids=range(5),
)
def test_a_file_is_named_for_what_it_is(content, message):
    with pytest.raises(jc.InputError, match=message):
        jc.read(io.BytesIO(content), "t", "d")


def test_a_workbooks_hidden_rows_and_unsaved_formulas_are_mentioned(tmp_path):
    book = openpyxl.Workbook()
    for row in [["t", "d", "twice"], [1, 1, "=2*A2"], [2, 1, "=2*A3"]]:
        book.active.append(row)
    book.active.row_dimensions[3].hidden = True
    book.save(tmp_path / "a.xlsx")
    with pytest.warns(jc.DataWarning, match="hidden.*row 3"):
        data = jc.read(tmp_path / "a.xlsx", "t", "d")
    with pytest.raises(jc.InputError, match="Row 2, column 'twice'.*formula with no saved value"):
        jc.Model(None, "exponential", formulas={"rate": "twice"}).parameter_names(data)


def test_a_plus_must_agree_with_the_flags():
    frame = FRAME.assign(t=["5", "8,5+", "9"])
    assert jc.read(frame, "t", "d").time.tolist() == [5, 8.5, 9]
    with pytest.raises(jc.InputError, match="Row 2.*marked as censored"):
        jc.read(frame, "t", uncensored=True)
