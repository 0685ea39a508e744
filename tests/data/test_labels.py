"""Labels stay apart, categories keep their order, and single precision keeps its decimals, from every source."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcop as jc
from jaxcop.data.floats import widened

PLOTS = pd.DataFrame({"plot": ["1.1", "1.1", "1.2", "1.2", "1.10", "1.10"], "t": np.arange(1.0, 7), "d": 1})


def as_text(frame):
    return io.StringIO(frame.to_csv(index=False))


def written(write):
    file = io.BytesIO()
    write(file)
    return io.BytesIO(file.getvalue())


def columns(formula, data):
    return [name[5:-1] for name in jc.Model(None, "exponential", formulas={"rate": formula}).parameter_names(data)]


@pytest.mark.parametrize("twins", [("1.1", "1.10"), ("7", "007"), ("1E1", "10"), ("+1", "1"), ("1,5", "1,50")])
@pytest.mark.parametrize("role", ["pair", "cluster"])
def test_labels_that_are_equal_only_as_numbers_stay_apart(twins, role):
    frame = PLOTS.assign(plot=np.repeat([*twins, "2"], 2))
    for source in (frame, as_text(frame)):
        assert jc.read(source, "t", "d", **{role: "plot"}).n == 3


def test_a_whole_number_is_one_label_with_or_without_a_point():
    assert jc.read(io.StringIO("i,t,d\n7,1,1\n7.0,2,1\n"), "t", "d", pair="i").ids.tolist() == [7]


@pytest.mark.parametrize("members", [["1.10", "1.1"], ["a", "A"], ["1", "01"]])
@pytest.mark.filterwarnings("ignore:In .m., levels that differ only in case")
def test_two_members_that_are_spelt_alike_stay_apart(members):
    frame = PLOTS.assign(m=members[::-1] * 3)
    assert jc.read(frame, "t", "d", pair="plot", member="m", members=members).time[0].tolist() == [2, 1]


def test_a_covariates_spellings_are_not_silently_one_level():
    assert columns("factor(plot)", jc.read(PLOTS, "t", "d"))[1:] == ["factor(plot)[T.1.10]", "factor(plot)[T.1.2]"]
    from_file = jc.read(as_text(PLOTS), "t", "d")
    assert columns("plot", from_file) == ["Intercept", "plot"]
    with pytest.warns(jc.DataWarning, match="'1.1' and '1.10' are the same as numbers"):
        columns("factor(plot)", from_file)


@pytest.mark.parametrize("twin", ["Mill\u00a0Lane", "mill lane", "Mill  Lane", "Mill Lane\u200b"])
def test_a_stray_space_does_not_silently_split_a_cluster(twin):
    text = f"herd,days,status\n{twin},61,1\nMill Lane,88,1\nHigh Top,45,1\nHigh Top,72,0\n"
    with pytest.warns(jc.DataWarning, match="In 'herd', labels that differ only in case or spaces"):
        assert jc.read(io.StringIO(text), time="days", event="status", cluster="herd").n == 3


def test_the_string_na_in_a_dataframe_is_a_level():
    """The frame has no missing value, and NA is North America. Among numbers it does mark a missing one."""
    frame = pd.DataFrame({"t": [1.0, 2, 3, 4], "d": 1, "region": ["NA", "EU"] * 2, "x": ["1", "NA", "3", "4"]})
    data = jc.read(frame, time="t", event="d")
    assert data.covariates["region"].tolist() == ["NA", "EU", "NA", "EU"]
    np.testing.assert_array_equal(data.covariates["x"], [1, np.nan, 3, 4])
    assert jc.read(frame, "t", "d", cluster="region").ids.tolist() == ["EU", "NA"]


@pytest.mark.parametrize(
    "make", [dict, pa.table, polars.DataFrame, lambda x: written(lambda file: pq.write_table(pa.table(x), file))]
)
def test_long_ids_stay_distinct_beside_an_empty_row(make):
    """As floats, which a missing value would make of them, integers over 2**53 would merge."""
    ids = [2**60, 2**60, 2**60 + 1, 2**60 + 1, None]
    table = make({"t": [1.0, 2, 3, 4, None], "d": [1, 1, 1, 1, None], "id": ids})
    assert jc.read(table, "t", "d", cluster="id").n == 2


def test_long_ids_that_arrive_as_floats_are_doubted():
    with pytest.warns(jc.DataWarning, match="too long for floats"):
        jc.read(PLOTS.assign(plot=2.0**60), "t", "d", cluster="plot")


def test_polars_integers_of_128_bits_are_read():
    frame = polars.DataFrame({"t": [1.0, 2], "d": [1, 1], "total": [1, 2]}, schema_overrides={"total": polars.Int128})
    data = jc.read(
        frame.with_columns(id=polars.Series([2**100, 2**100 + 1], dtype=polars.Int128)), "t", "d", cluster="id"
    )
    assert (data.n, data.covariates["total"].tolist()) == (2, [1, 2])


@pytest.mark.parametrize(
    ("kind", "levels"), [(polars.Categorical, ("a", "b", "c")), (polars.Enum(list("cxab")), ("c", "a", "b"))]
)
def test_the_order_of_polars_categories_does_not_depend_on_the_order_of_rows(kind, levels):
    """Polars sorts a Categorical as text, and an Enum as it was declared."""
    frame = polars.DataFrame({"t": [1.0, 2, 3], "d": [1, 1, 1], "g": polars.Series(list("bac"), dtype=kind)})
    files = written(frame.write_parquet), written(frame.write_ipc)
    for source in (frame, frame.lazy(), frame.to_arrow(), frame.to_dict(), *files):
        assert jc.read(source, "t", "d").encoded["g"].levels == levels
    for covariates in (frame.select("g"), {"g": frame["g"]}):
        assert jc.Data(frame["t"], frame["d"], covariates).encoded["g"].levels == levels


@pytest.mark.parametrize("ordered", [True, False])
def test_an_arrow_backed_column_keeps_its_order(ordered):
    """`pd.read_parquet(..., dtype_backend="pyarrow")` gives such columns."""
    table = pa.table({"t": [1.0, 2], "d": [1, 1], "g": pd.Categorical(["high", "low"], ["low", "high"], ordered)})
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    for source in (table, frame, frame.set_index("g"), written(lambda file: pq.write_table(table, file))):
        assert columns("g", jc.read(source, "t", "d")) == ["Intercept", "g[T.high]"]
    for column in (frame["g"], table["g"]):
        assert columns("g", jc.Data([1, 2], [1, 1], {"g": column})) == ["Intercept", "g[T.high]"]


def test_numbered_categories_in_parquet_are_no_slope():
    frame = PLOTS.assign(stage=pd.Categorical([1, 2, 10] * 2)).set_index("plot")
    assert jc.read(written(frame.to_parquet), "t", "d").encoded["stage"].levels == ("1", "2", "10")


def test_single_precision_is_read_as_its_decimals_from_every_source():
    frame = pd.DataFrame({"t": np.float32([0.1, 33.3]), "d": 1, "dose": np.float32([0.7, np.nan])})
    table = pa.table(frame)
    nullable, backed = frame.astype({"t": "Float32", "dose": "Float32"}), table.to_pandas(types_mapper=pd.ArrowDtype)
    sources = frame, nullable, backed, table, polars.from_arrow(table), written(frame.to_parquet)
    for data in [*(jc.read(x, "t", "d") for x in sources), jc.Data(frame["t"], frame["d"], frame[["dose"]])]:
        assert data.time.tolist() == [0.1, 33.3]
        np.testing.assert_array_equal(data.covariates["dose"], [0.7, np.nan])


@given(st.lists(st.floats(width=32), max_size=20), st.integers(-999_999, 999_999), st.integers(0, 12))
def test_widening_loses_nothing_and_restores_six_digits(numbers, digits, places):
    np.testing.assert_array_equal(np.float32(widened(np.array(numbers, np.float32))), np.float32(numbers))
    typed = float(f"{digits}e-{places}")
    assert widened(np.array(typed, np.float32)) == typed


def test_a_polars_array_is_a_covariate_with_a_value_for_each_member():
    doses = [[1.0, 2.0], [3.0, 4.0]]
    column = polars.Series(doses, dtype=polars.Array(polars.Float64, 2))
    assert jc.Data(np.ones((2, 2)), np.ones((2, 2)), {"dose": column}).covariates["dose"].tolist() == doses
