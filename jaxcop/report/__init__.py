"""Results to send on: a self-contained HTML page, and tables in other formats."""

from jaxcop.report.formats import table
from jaxcop.report.page import html, write

__all__ = ["html", "table", "write"]
