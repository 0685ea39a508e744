import csv
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.data import grid
from tests.support import EYES_COLUMNS, EYES_CSV, shared_file

LONG = pd.read_csv(EYES_CSV)
TEXT = LONG.assign(laser=LONG["laser"].replace("xenon", "xénon")).to_csv(index=False)
SMALL = {"time": "t", "event": "d"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return jc.read(tmp_path / "file", **options)

    return read


def assert_eyes(data, eyes):
    np.testing.assert_array_equal(data.time, eyes.time)
    np.testing.assert_array_equal(data.event, eyes.event)


def flagged(yes, no):
    return LONG.assign(status=np.where(LONG["status"], yes, no)).to_csv(index=False)


VARIANTS = {
    "plain": TEXT,
    "tabs": LONG.to_csv(index=False, sep="\t"),
    "aligned": LONG.to_string(index=False),
    "r_row_names": LONG.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "semicolons": LONG.to_csv(index=False, sep=";", decimal=","),
    "quoted_decimal_commas": LONG.to_csv(index=False, decimal=","),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "utf16_unmarked": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "title_and_blanks": "Eye study, 1989\n,,,\n\n" + TEXT.replace("\n14,", "\n\n14,") + ",,\nSource: the DRS\n",
    "spaces_and_case": TEXT.replace(",", " , ").replace("futime", "FUTime").replace("\n", " \n"),
    "shuffled": LONG.sample(frac=1, random_state=0).to_csv(index=False),
    "true_false": flagged("TRUE", "FALSE"),
    "yes_no": flagged("Yes", "no"),
    "float_flags": flagged(1.0, 0.0),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it(name, read, eyes):
    data = read(VARIANTS[name], **EYES_COLUMNS)
    assert_eyes(data, eyes)
    for covariate in ("age", "type", "trt", "risk"):
        np.testing.assert_array_equal(data.covariates[covariate], eyes.covariates[covariate])
    assert any("Flags in 'status'" in note for note in data.notes)


def test_r_flags_are_read_with_a_warning(read, eyes):
    with pytest.warns(jc.DataWarning, match="2 = event, 1 = censored"):
        assert_eyes(read(flagged(2, 1), **EYES_COLUMNS), eyes)
    assert_eyes(read(flagged("lost", "kept"), **EYES_COLUMNS, event_value="Lost"), eyes)


def test_frames_workbooks_and_parquet(tmp_path, eyes):
    with pd.ExcelWriter(tmp_path / "eyes.xlsx") as book:
        pd.DataFrame(["Notes"]).to_excel(book, sheet_name="About", header=False, index=False)
        LONG.to_excel(book, sheet_name="Eyes", startrow=2, startcol=1, index=False)
    LONG.astype({"status": bool}).to_parquet(tmp_path / "eyes.parquet")
    for source in (LONG, LONG.set_index("id").convert_dtypes(), tmp_path / "eyes.xlsx", tmp_path / "eyes.parquet"):
        assert_eyes(jc.read(source, **EYES_COLUMNS), eyes)


@pytest.mark.parametrize("header", [True, False])
def test_wide_columns_go_by_number(header, read, eyes):
    text = "A title\n" + eyes.to_frame().to_csv(index=False, header=header)
    data = read(text, time=[2, 4], event=["3", "5"])
    assert_eyes(data, eyes)
    assert ("risk" in data.covariates) == header


@pytest.mark.parametrize(
    ("name", "options", "n", "events"),
    [
        ("DiaRet.txt", {"time": [8, 11], "event": [7, 10]}, 197, 155),
        ("leucemia.txt", {"time": 2, "event": 3}, 103, 39),
        ("reduction_cells.csv", {"time": "days", "event": "status"}, 20, 17),
        ("loss.tab", {"time": ["loss", "alae"], "censored": ["censored", None]}, 1500, 2966),
        ("AREDS.csv", {"lower": "Left", "upper": "Right", "pair": "id", "member": "ind"}, 629, 0),
    ],
)
def test_public_files_read_as_they_stand(name, options, n, events):
    data = jc.read(shared_file(name), **options)
    assert (data.n, data.event.sum()) == (n, events)


def test_a_missing_member_is_counted(read):
    with pytest.warns(jc.DataWarning, match="missing member.*: 2"):
        data = read("i,m,t,d,x\n1,a,1,1,5\n1,b,2,0,5\n2,b,3,1,6\n3,a,4,1,7\n3,b,NA,,7\n", **SMALL, pair="i", member="m")
    assert data.missing.tolist() == [[False, False], [True, False], [False, True]]
    assert data.covariates["x"].tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("title\n\nt,d\n1,1\n\n0,1\n", {}, "Row 6, column 't': '0' is not allowed.*positive"),
        ("t,d\n1,1\nabc,1\n", {}, "Row 3, column 't': 'abc' is not a number"),
        ("t,d\n1,1\n,1\n", {}, "Row 3, column 't': the blank cell"),
        ("t,d\n1,1\n2,\n", {}, "Row 3, column 'd': the blank cell"),
        ("t,d\n1,0\n2,1\n3,2\n", {}, "Row 4, column 'd'.*0, 1, 2.*event_value"),
        ("t,d\n1,dead\n2,alive\n", {}, "alive, dead.*event_value"),
        ('t,d\n"1,234",1\n567,0\n', {}, "Row 2, column 't': '1,234'.*decimal="),
        ("t;d\n1.234;1\n567;0\n", {}, "'1.234'.*decimal="),
        ("t,d\n1.5,1\n2,5,1\n3.5,0\n", {}, "Row 3 has 3 values"),
        ("t d x\n1 1 4\n2 1\n3 0 5\n4 0 5\n", {}, "Row 3 has 2 values"),
        ("i,t,d\n7,1,1\n7,2,1\n7,3,0\n", {"pair": "i"}, r"pair 7 has 3 rows \(rows 2, 3, 4\)"),
        ("i,m,t,d\n7,a,1,1\n7,a,2,1\n", {"pair": "i", "member": "m"}, "Row 3, column 'm'"),
        ("time,d\n1,1\n", {}, "Unknown column 't'.*time, d"),
        ("t,T ,t,d\n1,1,1,1\n", {}, "Columns 1 and 3 are both named"),
        ("oops,1\n2,0\n3,1\n", {"time": 1, "event": 2}, "Row 1, column 'V1'"),
        ("1,1\n2,0\n", {}, "no header"),
        ("t,d\n", {}, "no rows"),
        ("", {}, "is empty"),
    ],
)
def test_a_fault_is_reported_where_it_is(text, options, message, read):
    with pytest.raises(jc.InputError, match=message):
        read(text, **SMALL | options)


def test_decimal_settles_an_ambiguous_number(read):
    text = 't,d\n"1,234",1\n567,0\n'
    assert [read(text, **SMALL, decimal=mark).time[0] for mark in ".,"] == [1234, 1.234]


def test_text_in_a_numeric_covariate_is_refused_when_it_is_used(read):
    data = read("t,d,age\n1,1,30\n2,1,4O\n3,0,50\n", **SMALL)
    with pytest.raises(jc.InputError, match="Row 3, column 'age': '4O'"):
        jc.mle(jc.Model(None, "weibull", formulas={"rate": "age"}), data)


def test_limits_are_checked_before_reading(tmp_path, read, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(grid.MAX_BYTES + 1)
    with pytest.raises(jc.InputError, match="limit is 2,000,000,000"):
        jc.read(tmp_path / "huge.csv", **SMALL)
    with pytest.raises(jc.InputError, match="rows, and the limit is 10,000,000"):
        read("t,d\n" + "1,1\n" * 10_001_000, **SMALL)
    monkeypatch.setattr(grid, "MAX_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 200_000)
    with pytest.raises(jc.InputError, match="when unpacked"):
        jc.read(tmp_path / "bomb.xlsx", **SMALL)


@given(
    st.lists(st.floats(1e-6, 1e9), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.booleans(),
)
def test_numbers_survive_any_dialect(tmp_path_factory, times, dialect, header):
    path, times = tmp_path_factory.mktemp("dialect") / "file", [*times, 0.5]
    pd.DataFrame({"t": times, "d": 1}).to_csv(path, sep=dialect[0], decimal=dialect[1], index=False, header=header)
    assert jc.read(path, time=1, event=2).time.tolist() == times


@pytest.mark.filterwarnings("ignore::jaxcop.errors.DataWarning")
@given(st.text('td01.,; \t\n"-e', max_size=40), st.sampled_from(["", "t,d\n"]))
def test_any_text_gives_data_or_an_input_error(tmp_path_factory, text, start):
    path = tmp_path_factory.mktemp("any") / "file"
    path.write_text(start + text)
    try:
        data = jc.read(path, time=1, event=2)
    except jc.InputError:
        return
    assert (data.time > 0).all()
