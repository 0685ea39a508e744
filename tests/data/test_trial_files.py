"""Choosing rows, leaving out incomplete ones, and flags beside the ends of intervals."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from tests.data.files import stata_file
from tests.support import shared_file

INF, NAN = np.inf, np.nan
TRIAL = """USUBJID,PARAMCD,AVAL,CNSR,DOSE,SITE,FLAG
1,OS,5,0,2.50,007,TRUE
1,PFS,oops,7,2.5,007,FALSE
2,OS,6,1,2.0,7,
3,OS,7,0,2,NA,TRUE
"""


def trial(text=TRIAL, **where):
    return jc.read(io.StringIO(text), "AVAL", censored="CNSR", where={"paramcd": "OS"} | where)


@pytest.mark.parametrize(
    ("where", "times"),
    [
        ({}, [5, 6, 7]),
        ({"paramcd": "os"}, [5, 6, 7]),
        ({"dose": "2"}, [6, 7]),
        ({"DOSE": 2.5}, [5]),
        ({"USUBJID": [1, "3"]}, [5, 7]),
        ({"SITE": "007"}, [5]),
        ({"SITE": "NA"}, [7]),
        ({"FLAG": True}, [5, 7]),
        ({"FLAG": ""}, [6]),
    ],
)
def test_rows_are_chosen_before_anything_is_read(where, times):
    data = trial(**where)
    assert data.time.tolist() == times
    assert f"Kept the {len(times)} of 4 rows" in data.notes[0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"ARM": 1}, "column 'ARM'"),
        ({"paramcd": ["OS", "DFS"]}, "'DFS'.*OS, PFS"),
        ({"DOSE": 2, "USUBJID": 1}, "no rows.*DOSE is 2 and USUBJID is 1"),
        ({"DOSE": []}, "no value for 'DOSE'"),
    ],
)
def test_a_filter_that_cannot_be_met_is_named(where, message):
    with pytest.raises(jc.InputError, match=message):
        trial(**where)


def test_a_row_that_is_left_out_for_its_spelling_gets_a_warning():
    with pytest.warns(jc.DataWarning, match="Row 4.*'os' was left out"):
        assert trial(TRIAL.replace("2,OS", "2,os")).n == 2


def test_errors_keep_the_files_row_numbers():
    with pytest.raises(jc.InputError, match="Row 5, column 'AVAL'"):
        trial(TRIAL.replace("OS,7", "OS,-7"))


@pytest.mark.parametrize("value", ["active", 2, "2"])
def test_statas_labels_and_codes_choose_rows(value):
    frame = pd.DataFrame({"t": [1.0, 2.0, 3.0], "arm": [1, 2, 2]})
    source = stata_file(frame, value_labels={"arm": {1: "placebo", 2: "active"}})
    data = jc.read(source, "t", uncensored=True, where={"arm": value})
    assert (data.time.tolist(), data.encoded["arm"].levels) == ([2, 3], ("active",))


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=8), st.sampled_from([int, float, str]))
def test_a_filter_is_pandas_own(keys, kind):
    frame = pd.DataFrame({"t": np.arange(1, len(keys) + 1), "key": np.array(keys, float)})
    data = jc.read(frame, "t", uncensored=True, where={"key": kind(keys[0])})
    assert data.time.tolist() == frame["t"][frame["key"] == keys[0]].tolist()


def test_complete_pairs_are_those_of_the_file_without_the_others():
    text = "id,eye,t,age,arm\n1,L,1,50,a\n1,R,2,,a\n2,L,3,60,b\n3,L,4,70,c\n3,R,5,70,c\n"
    with pytest.warns(jc.DataWarning, match="missing member"):
        data = jc.read(io.StringIO(text), "t", uncensored=True, pair="id", member="eye")
    with pytest.warns(jc.DataWarning, match="1 of 3 pairs.*'age' in 1"):
        kept = data.complete("age")
    assert (kept.ids.tolist(), kept.covariates["age"].tolist(), data.n) == ([2, 3], [60, 70], 3)
    assert (kept.encoded["arm"].levels, kept._place(1, 1)) == (("b", "c"), "row 6 (pair 3)")
    assert data.complete(["arm"]).n == 3


def test_a_member_with_no_record_lacks_nothing():
    frame = pd.DataFrame({"a": [1, 2], "b": [NAN, 3], "x_1": [1, 2], "x_2": [NAN, 3]})
    with pytest.warns(jc.DataWarning, match="missing member"):
        data = jc.read(frame, ["a", "b"], uncensored=True)
    assert data.complete().n == 2


def test_a_cluster_loses_only_its_incomplete_lifetimes():
    data = jc.Data([1, 2, 3, 4], [1] * 4, {"x": [NAN, 1, NAN, 2]}, cluster=list("abbc"), weights=[5, 6, 7])
    with pytest.warns(jc.DataWarning, match="2 of 4 lifetimes.*2 of 3 clusters"):
        kept = data.complete()
    assert (kept.time.tolist(), kept.cluster.tolist(), kept.weights.tolist()) == ([2, 4], ["b", "c"], [6, 7])
    with pytest.raises(jc.InputError, match="covariate 'y'"):
        data.complete("y")
    with pytest.raises(jc.InputError, match="All 1 lifetimes"):
        jc.Data([1], [1], {"x": [NAN]}).complete()


def ends(rows, **flag):
    data = jc.read(io.StringIO("l,u,s\n" + rows.replace(" ", "\n")), lower="l", upper="u", **(flag or {"event": "s"}))
    return list(zip(data.time, np.where(data.event, data.time, data.upper), strict=True))


def test_a_record_with_no_event_is_censored_at_its_last_finite_end():
    expected = [(1, 9), (0, 2), (3, 3), (5, INF), (4, INF), (6, INF)]
    assert ends("1,9,1 ,2,1 3,3,1 4,5,0 4,Inf,0 6,,0") == expected
    assert ends("1,9,no ,2,no 3,3,no 4,5,yes 4,Inf,yes 6,,yes", censored="s") == expected


def test_the_codes_of_surv_are_read():
    assert ends("1,,0 2,2,0 3,,1 4,,2 ,5,2 6,7,3") == [(1, INF), (2, INF), (3, 3), (0, 4), (0, 5), (6, 7)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,1 3,Inf,1", "Row 3.*marks an event"),
        ("1,2,1 3,0,0", "Row 3.*below the lower end"),
        ("1,2,1 3,4,", "Row 3.*must hold a flag"),
        ("1,2,1 ,,0", "Row 3.*both ends"),
        ("1,1,1 3,4,0", "Row 3.*may mean interval-censored"),
        ("1,2,3 3,4,1", "Row 3.*does not fit"),
        ("1,2,2 3,,3", "Row 2.*does not fit"),
    ],
)
def test_flags_that_contradict_the_ends_name_the_row(rows, message):
    with pytest.raises(jc.InputError, match=message):
        ends(rows)


def test_a_number_that_may_stand_for_no_end_gets_a_warning():
    with pytest.warns(jc.DataWarning, match="until 9999"):
        ends("1,2,1 3,9999,0 4,9999,0")


def test_the_udders_and_the_eyes_are_read():
    frame = pd.read_csv(shared_file("udder.csv"))
    data = jc.read(shared_file("udder.csv"), lower="left", upper="right", event="status")
    np.testing.assert_array_equal(data.time, frame["left"].where(frame["status"] == 1, frame["right"]))
    np.testing.assert_array_equal(data.upper, frame["right"].where(frame["status"] == 1, INF))
    layout = {"lower": "Left", "upper": "Right", "pair": "id", "member": "ind"}
    with_flags, without = (jc.read(shared_file("AREDS.csv"), event=x, **layout) for x in ("status", None))
    np.testing.assert_equal(with_flags.arrays(), without.arrays())
