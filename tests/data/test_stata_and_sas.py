"""Stata's labels and floats, and SAS's data sets and transport files."""

import io

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from tests.data.files import data_set_file, stata_file, transport_file

TIME_AND_FLAG = [("T", None, ""), ("D", None, "")]


@pytest.mark.parametrize("version", [114, 117, 118, 119])
def test_a_repeated_stata_label_leaves_every_column_categorical(version):
    """Codes that share a label are separate levels, as they are in Stata."""
    frame = pd.DataFrame({"t": np.arange(1.0, 13), "d": 1, "site": [1, 2, 3] * 4, "why": [1, 8, 9, 1] * 3})
    labels = {"site": {1: "west", 2: "süd", 3: "north"}, "why": {1: "moved", 8: "unknown", 9: "unknown"}}
    data = jc.read(stata_file(frame, value_labels=labels, version=version), "t", "d", cluster="why")
    assert (data.encoded["site"].levels, data.n) == (("west", "süd", "north"), 3)
    assert data.cluster[:3].tolist() == ["moved", "unknown (8)", "unknown (9)"]


def test_a_repeated_stata_label_names_all_its_codes_as_events():
    frame = pd.DataFrame({"t": [1.0, 2, 3], "d": [0, 1, 2]})
    file = stata_file(frame, value_labels={"d": {0: "alive", 1: "dead", 2: "dead"}})
    assert jc.read(file, "t", "d", event_value="dead").event.tolist() == [0, 1, 1]


def test_a_partly_labelled_stata_column_is_numeric_with_a_warning():
    frame = pd.DataFrame({"t": [1.0, 2], "d": 1, "age": [40, 99]})
    with pytest.warns(jc.DataWarning, match="Only some values of 'age'.*'refused'"):
        data = jc.read(stata_file(frame, value_labels={"age": {99: "refused"}}), "t", "d")
    assert data.covariates["age"].tolist() == [40, 99]


def test_a_stata_float_at_a_cut_is_in_the_piece_before_it():
    frame = pd.DataFrame({"t": np.float32([0.05, 0.1, 0.1, 0.1, 0.2, 0.4]), "d": 1})
    best = jc.mle(jc.Model(None, "piecewise(cuts=[0.1])"), jc.read(stata_file(frame), "t", "d"))
    assert best.estimates["rate"] == pytest.approx(4 / 0.55, rel=1e-4)


@pytest.mark.parametrize("members", [[1, 0], ["1", "0"], ["laser", "untreated"]])
def test_the_members_of_a_labelled_stata_column_are_named_by_codes_or_labels(members):
    frame = pd.DataFrame({"id": [1, 1, 2, 2], "t": [1.0, 2, 3, 4], "d": 1, "trt": [0, 1, 0, 1]})
    file = stata_file(frame, value_labels={"trt": {0: "untreated", 1: "laser"}})
    data = jc.read(file, "t", "d", pair="id", member="trt", members=members)
    assert (data.time[0].tolist(), data.members) == ([2, 1], ("trt = laser", "trt = untreated"))


@given(st.integers(1, 12), st.integers(1, 90), st.sampled_from(["", "d"]))
def test_a_transport_file_keeps_its_last_rows(count, width, word):
    """The blanks of a text column in the last 80 bytes are not the file's padding."""
    rows = [(k + 1, k % 2, word) for k in range(count)]
    data = jc.read(transport_file(([*TIME_AND_FLAG, ("ARM", width, "")], rows)), "t", "d")
    assert (data.time.tolist(), data.event.tolist()) == ([row[0] for row in rows], [row[1] for row in rows])


def test_a_transport_file_of_two_data_sets_is_named_as_such():
    table = TIME_AND_FLAG, [(k + 1, 1) for k in range(10)]
    with pytest.raises(jc.InputError, match="2 data sets"):
        jc.read(transport_file(table, table), "t", "d")


def test_a_transport_file_that_was_cut_short_is_doubted():
    content = transport_file((TIME_AND_FLAG, [(k + 1, 1) for k in range(10)])).getvalue()
    with pytest.warns(jc.DataWarning, match="cut off"):
        jc.read(io.BytesIO(content[:-32]), "t", "d")


def test_a_transport_file_of_version_8_is_read(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"days_to_event": [3.5, 4], "d": [1.0, 0]}), tmp_path / "a")
    assert jc.read(tmp_path / "a", "days_to_event", "d").time.tolist() == [3.5, 4]


@pytest.mark.parametrize(("written", "given"), [("utf-8", None), ("latin-1", None), ("cp850", "cp850")])
def test_the_text_of_a_transport_file_is_decoded(written, given):
    file = transport_file(([*TIME_AND_FLAG, ("SITE", 9, "")], [(1, 1, "Zürich".encode(written))]))
    assert jc.read(file, "t", "d", encoding=given).encoded["SITE"].levels == ("Zürich",)


@pytest.mark.parametrize("shown", ["DATE", "YYMMDD", "E8601DA", "IS8601DT", "DATETIME", "MMDDYYS", "MONYY"])
@pytest.mark.parametrize("is_transport", [True, False])
def test_a_sas_date_is_not_a_lifetime(shown, is_transport):
    formats, rows = {"AVAL": "BEST", "ADT": shown, "CNSR": ""}, [(12, 21930, 0), (40, 21975, 1), (7, 21940, 0)]

    def file():
        fields = [(name, None, x) for name, x in formats.items()]
        return transport_file((fields, rows)) if is_transport else data_set_file(formats, rows)

    assert jc.read(file(), time="AVAL", censored="CNSR").time.tolist() == [12, 40, 7]
    for roles in ({"time": "ADT", "censored": "CNSR"}, {"lower": "AVAL", "upper": "ADT"}):
        with pytest.raises(jc.InputError, match="a date is not a lifetime"):
            jc.read(file(), **roles)


@given(st.sets(st.integers(0, 19), max_size=19))
def test_the_deleted_rows_of_a_sas_data_set_are_left_out(deleted):
    file = data_set_file({"t": "", "d": ""}, [(k + 1, 1) for k in range(20)], deleted)
    assert jc.read(file, "t", "d").time.tolist() == [k + 1 for k in range(20) if k not in deleted]
