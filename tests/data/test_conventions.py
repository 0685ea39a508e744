"""The traps of clinical and reliability files. Any `DataWarning` that a test does not expect is an error."""

import io

import pytest

import jaxcop as jc

ADTTE = "USUBJID,PARAMCD,AVAL,CNSR\nS1,OS,30,0\nS1,PFS,11,0\nS2,OS,44,1\nS2,PFS,20,0\nS3,OS,9,0\nS3,PFS,9,0\n"
SURVIVAL = "USUBJID,PARAMCD,AVAL,CNSR\nS1,OS,30,0\nS2,OS,44,1\nS3,OS,9,0\n"
DEATHS = "months,status\n5,cancer death\n9,other death\n14,alive\n3,other death\n"
BY_CNSR = {"time": "AVAL", "censored": "CNSR"}
BY_ENDS = {"lower": "From", "upper": "To"}


def inspections(name, marks, last="900"):
    rows = zip(["0,10", "10,100", "100,900", f"900,{last}"], marks.split(), strict=True)
    return f"From,To,{name}\n" + "".join(f"{ends},{mark}\n" for ends, mark in rows)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ADTTE, BY_CNSR, r"'PARAMCD' \(OS, PFS\) were pooled"),
        (ADTTE.lower(), BY_CNSR, "'paramcd'.*pooled"),
        (ADTTE.replace("PARAMCD", "PARAM"), BY_CNSR, "'PARAM'.*pooled"),
        (ADTTE.replace("PFS", "OS"), BY_CNSR, "Subject S1 has several rows"),
        ("AVAL,AVALU,CNSR\n30,DAYS,0\n2,MONTHS,1\n", BY_CNSR, "one unit"),
        (SURVIVAL, {"time": "AVAL", "event": "CNSR"}, "'CNSR' is 0 at an event"),
        (SURVIVAL.replace("CNSR", "OS_CNSR"), {"time": "AVAL", "event": 4}, "'OS_CNSR' is 0 at an event"),
        (SURVIVAL + "S4,OS,5,2\n", BY_CNSR | {"event_value": 1}, "any positive code means censored"),
        ("t,isCensored\n1,TRUE\n2,FALSE\n", {"time": 1, "event": 2}, "give it as censored="),
        ("t,died\n1,1\n2,0\n", {"time": 1, "censored": 2}, "give it as event="),
        (DEATHS, {"time": 1, "event": 2, "event_value": ["cancer death", "other deaths"]}, "No flag is 'other deaths'"),
        (inspections("Censoring Indicator", "Left Interval Interval Suspended"), BY_ENDS, "Row 5.*'Suspended'"),
        (inspections("Kind", "Left Interval Interval Right"), BY_ENDS, "Row 5.*'Right'"),
        ("unit,From,To\na,1,2\nb,3,5\nTotal,4,7\n", BY_ENDS, "Row 4 is labelled 'Total'"),
        (inspections("F or S", "F F F S"), BY_ENDS, "Row 5.*'S'"),
        (inspections("Kind", "Failed Failed Failed Censored", "1000"), BY_ENDS, "Row 5.*'Censored'"),
        (inspections("status", "1 1 1 0", "1000"), BY_ENDS, "flags in 'status' were not used"),
        (inspections("status", "1 1 1 0"), BY_ENDS, "flags in 'status' were not used"),
        ("t,State\n1,Failed\n2,Suspended\n", {"time": "t", "uncensored": True}, "Row 3.*in place of uncensored"),
        (
            "t,State,Count\n1,Failed,1\n2,Censored,9\n",
            {"time": 1, "event": 2, "event_value": "failed"},
            "weights='Count'",
        ),
    ],
)
def test_a_trap_is_warned_of(text, options, message):
    with pytest.warns(jc.DataWarning, match=message):
        jc.read(io.StringIO(text), **options)


def test_suspensions_with_equal_ends_are_not_silently_failures():
    text = "From,To,Censoring Indicator,Count\n10,10,Left,4\n10,100,Interval,7\n900,900,Suspended,480\n"
    with pytest.warns(jc.DataWarning, match="Row 2, column 'Censoring Indicator'.*2 cells.*upper end blank"):
        jc.read(io.StringIO(text), **BY_ENDS, weights="Count")


@pytest.mark.parametrize(
    ("text", "options", "events"),
    [
        (SURVIVAL, BY_CNSR, 2),
        (SURVIVAL, {"time": "AVAL", "event": "CNSR", "event_value": 0}, 2),
        (ADTTE, BY_CNSR | {"pair": "USUBJID", "member": "PARAMCD"}, 5),
        (ADTTE, BY_CNSR | {"cluster": "USUBJID"}, 5),
        ("t,cens,count\n1,1,250\n2,0,300\n", {"time": 1, "event": 2}, 1),
        ("t,d\n1,1\n2,0\n", {"time": 1, "event": 2, "event_value": [1, 2]}, 1),
        (inspections("Kind", "Left Interval Interval Suspended", "Inf"), BY_ENDS, 0),
        (inspections("status", "1 1 1 0", ""), BY_ENDS, 0),
        (inspections("status", "2 3 3 1"), BY_ENDS, 1),
        (inspections("eye", "left right right left"), BY_ENDS, 1),
    ],
)
def test_a_sound_reading_is_not_warned_of(text, options, events):
    assert jc.read(io.StringIO(text), **options).event.sum() == events
