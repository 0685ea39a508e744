"""Where a table begins and ends in a text file, and where its columns do."""

import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc

FULL = "3,4,1,61,1.5,3,88\n4,9,1,55,2.5,1,70\n5,20,0,47,0.5,2,91\n"


def read(text, *roles, **options):
    return jc.read(io.StringIO(text), *roles, **options)


@pytest.mark.parametrize("header", [None, False])
@pytest.mark.parametrize("title", ["", "Fleet,2019\n", "5\n"])
@pytest.mark.parametrize("blank", ["NA", "", "unknown"])
def test_first_rows_with_missing_covariates_are_neither_a_title_nor_the_header(blank, title, header):
    text = title + f"1,12,0{f',{blank}' * 4}\n2,15,0{f',{blank}' * 4}\n" + FULL
    assert read(text, 2, 3, header=header).time.tolist() == [12, 15, 4, 9, 20]


@pytest.mark.parametrize(
    ("text", "roles", "times"),
    [
        ("6+\n7\n9+\n", {"time": 1}, [6, 7, 9]),
        ("3 days,yes\n4 days,no\n", {"time": 1, "event": 2, "delimiter": ","}, [3, 4]),
        ("12,,,,\n3,4,61,1.5,3\n5,6,55,2.5,1\n", {"lower": 1, "upper": 2}, [12, 3, 5]),
        ("a,12,0,,,,\n" + FULL, {"time": "V2", "event": "V3"}, [12, 4, 9, 20]),
    ],
)
def test_a_first_row_with_few_plain_numbers_is_kept(text, roles, times):
    assert read(text, **roles).time.tolist() == times


def test_a_first_row_that_lacks_its_flag_is_refused():
    with pytest.raises(jc.InputError, match="Row 1, column 'V3'"):
        read("1,12,,,,,\n" + FULL, 2, 3)


def test_a_label_that_begins_with_a_hash_is_no_remark():
    assert read("unit,t,d\n#1,5,1\nB2,6,0\n#3,7,1\n# the end\n", "t", "d").time.tolist() == [5, 6, 7]
    with pytest.warns(jc.DataWarning, match="Row 4 begins with #"):
        assert read("unit,t,d\n1,5,1\n2,6,0\n#3,7,1\n", "t", "d").time.tolist() == [5, 6]


@given(st.lists(st.lists(st.sampled_from(["", "NA", "1.5", "7", "x"]), min_size=5, max_size=5), min_size=1, max_size=6))
def test_no_pattern_of_covariates_loses_a_row(covariates):
    body = "".join(f"{k + 1},1,{','.join(row)}\n" for k, row in enumerate(covariates))
    for text in (body, "t,d,a,b,c,e,f\n" + body):
        assert read(text, 1, 2, delimiter=",").time.tolist() == list(range(1, len(covariates) + 1))


def test_aligned_columns_whose_labels_hold_spaces_are_read():
    text = (
        "   id       school    years   split\n"
        "    1    9-11 yrs     10.5      No\n"
        "    2     < 9 yrs     34.9      No\n"
        "    3    9-11 yrs      2.8     Yes\n"
        "    4    9-11 yrs     17.5     Yes\n"
    )
    data = read(text, time="years", event="split")
    assert data.time.tolist() == [10.5, 34.9, 2.8, 17.5]
    assert data.covariates["school"].tolist() == ["9-11 yrs", "< 9 yrs", "9-11 yrs", "9-11 yrs"]


@given(
    st.lists(st.sampled_from(["New York", "Rome", "La Paz", "Rio de Janeiro"]), min_size=2, max_size=6),
    st.permutations(["time", "d", "city"]),
    st.booleans(),
)
def test_a_printed_frame_is_read_back(cities, order, index):
    """Where every label has two words, the extra one must not be taken for R's row names."""
    frame = pd.DataFrame({"time": [1.5 + k for k in range(len(cities))], "d": 1, "city": cities})[order]
    data = read(frame.to_string(index=index), "time", "d")
    assert (data.time.tolist(), data.covariates["city"].tolist()) == (frame["time"].tolist(), cities)


def test_unaligned_labels_with_spaces_are_refused_with_a_remedy():
    with pytest.raises(jc.InputError, match="Row 3 has 4 values.*double quotes"):
        read("city t d\nRome 1 1\nNew York 2 1\nOslo 3 0\n", "t", "d")


def test_ditto_marks_that_swallow_a_row_are_called_out(tmp_path):
    (path := tmp_path / "ditto.csv").write_text('time,event,note\n1,1,ill\n2,1,"\n3,0,"\n4,1,well\n')
    with pytest.warns(jc.DataWarning, match="row 3 seems to hold further rows"):
        jc.read(path, time="time", event="event")
