"""Tables of other libraries."""

from typing import Any


def as_pandas(table: Any) -> Any:
    """A Polars or an Arrow table, or any that offers Arrow's stream, as a DataFrame. Anything else is unchanged."""
    library = type(table).__module__.partition(".")[0]
    if library == "polars":
        table = table.collect() if hasattr(table, "collect") else table
        table = table.to_arrow() if hasattr(table, "columns") else table
    if library == "pandas" or not hasattr(table, "__arrow_c_stream__"):
        return table
    import pyarrow as pa

    try:
        return pa.table(table).to_pandas()
    except pa.ArrowInvalid:  # One column offers a stream too.
        return table
