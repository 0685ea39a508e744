"""Tables and columns of Polars and Arrow, as those of pandas. Each library is imported only when it is met."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def as_pandas(table: Any) -> Any:
    """A Polars or an Arrow table, or any that offers Arrow's stream, as a DataFrame. Anything else is unchanged."""
    if _library(table) == "polars":
        table = table.collect() if hasattr(table, "collect") else table
        table = _polars_to_arrow(table) if hasattr(table, "columns") else table
    if _library(table) == "pandas" or not hasattr(table, "__arrow_c_stream__"):
        return table
    import pyarrow as pa

    try:
        return from_arrow(pa.table(table))
    except pa.ArrowInvalid:  # One column offers a stream too.
        return table


def as_series(column: Any) -> Any:
    """A column of Polars or Arrow, or pandas' wrapping of Arrow's categories, as a plain Series.

    Anything else is unchanged.
    """
    if _library(column) == "polars" and hasattr(column, "to_frame") and not column.dtype.is_nested():
        return as_pandas(column.to_frame()).iloc[:, 0]
    wrapped_type = getattr(getattr(column, "dtype", None), "pyarrow_dtype", None)
    if (_library(column) == "pyarrow" and hasattr(column, "type")) or hasattr(wrapped_type, "index_type"):
        import pyarrow as pa

        array = column if wrapped_type is None else pa.array(column)
        return from_arrow(pa.table({"values": array}))["values"]
    return column


def from_arrow(table: "pa.Table") -> "pd.DataFrame":
    """An Arrow table as a DataFrame, with its integers exact and its categories in the order that their maker gave."""
    import pandas as pd
    import pyarrow as pa

    frame = table.to_pandas()
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    categorical = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    index = [name for name in (table.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    kept = [k for k, name in enumerate(table.column_names) if name not in index]
    for position, k in enumerate(kept):
        field, cells = table.field(k), frame.iloc[:, position]
        if pa.types.is_integer(field.type) and cells.dtype.kind == "f" and cells.abs().max() >= 2**53:
            # A missing value has made floats of them, which cannot tell long ids apart.
            cells = pd.Series(pd.array(table.column(k).to_pylist()), frame.index)
        elif field.name in categorical and not isinstance(cells.dtype, pd.CategoricalDtype):
            # Parquet gives categories back as such only if they are text.
            cells = cells.astype("category")
        elif isinstance(cells.dtype, pd.CategoricalDtype) and _is_lexical(field):
            cells = cells.cat.reorder_categories(sorted(cells.cat.categories))
        else:
            continue
        frame.isetitem(position, cells)
    return frame


def _is_lexical(field: "pa.Field") -> bool:
    """Whether it is Polars' Categorical, which sorts as text but is stored in the order of first appearance."""
    return any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())


def _polars_to_arrow(frame: Any) -> "pa.Table":
    import polars

    for name, kind in frame.schema.items():
        if kind == polars.Categorical:
            text = frame[name].cast(polars.String)
            frame = frame.with_columns(text.cast(polars.Enum(text.drop_nulls().unique().sort())))
        elif str(kind) in ("Int128", "UInt128"):  # Arrow has no integers so wide.
            narrow = frame[name].cast(polars.Int64, strict=False)
            fits = narrow.null_count() == frame[name].null_count()
            frame = frame.with_columns(narrow if fits else frame[name].cast(polars.String))
    return frame.to_arrow()


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]
