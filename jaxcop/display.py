"""How a result shows itself in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod

import pandas as pd


def number(value: float) -> str:
    """Four significant digits, without an exponent where that is short."""
    if pd.isna(value):
        return ""
    if 1e3 <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value:#.4g}" if value else "0"


def formatted(table: pd.DataFrame) -> pd.DataFrame:
    """A table of text. Likelihoods and criteria keep two decimals, since differences matter."""
    fixed = {"loglik", "aic", "bic", "dic", "eaic", "ebic", "lpml", "waic", "loo", "evidence", "difference_from_best"}

    def cell(name: object, value: object) -> str:
        if not isinstance(value, float):
            return "" if pd.isna(value) else str(value)
        if name in ("censoring", "true", "time", "p") and value == value:
            return f"{value:.6g}"
        return f"{value:.2f}" if name in fixed and value == value else number(value)

    columns = [[cell(name, value) for value in column.tolist()] for name, column in table.items()]
    return pd.DataFrame(zip(*columns, strict=True), index=table.index, columns=table.columns)


def text(table: pd.DataFrame) -> str:
    """A table for a terminal. A named index becomes the first column."""
    if table.index.name is None:
        return formatted(table).to_string(index=False)
    return formatted(table).rename_axis(None).to_string()


class Displayed(ABC):
    """A result with a heading, a main table and warnings."""

    warnings: tuple[str, ...]

    @abstractmethod
    def _heading(self) -> list[str]: ...

    @abstractmethod
    def _main_table(self) -> pd.DataFrame: ...

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        """The tables that are printed, each with its title, which may be empty."""
        return [("", self._main_table())]

    def __repr__(self) -> str:
        tables = [f"\n{title}\n{text(table)}" if title else f"\n{text(table)}" for title, table in self._shown()]
        return "\n".join([*self._heading(), *tables, *(f"Warning: {message}" for message in self.warnings)])

    def _repr_html_(self) -> str:
        heading = "<br>".join(map(html.escape, self._heading()))
        tables = "".join(
            f"<p><b>{title}</b></p>" * bool(title) + formatted(table).to_html(index=table.index.name is not None)
            for title, table in self._shown()
        )
        notes = "".join(f"<p><b>Warning:</b> {html.escape(message)}</p>" for message in self.warnings)
        return f"<p>{heading}</p>{tables}{notes}"
