"""What the papers' scripts share: their options, and how they keep tables and figures."""

import argparse
import re
import shutil
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import jaxcop as jc
from jaxcop.lifetimes import papers

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
CELL = ["truth", "n", "censoring"]
SWEEPS = ("imh", "rwm", "slice", "grid_slice")


class Paper:
    """One run of a paper's script."""

    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.options = name, options
        self.folder = options.to / name
        self.folder.mkdir(parents=True, exist_ok=True)
        self._page = ROOT / "docs" / "papers" / f"{name}.md"

    def study(self) -> jc.study.StudyResult:
        """The result that `jaxcop study NAME --out FOLDER` left."""
        if self.options.study is None:
            raise jc.InputError(f"Run `jaxcop study {self.name} --out FOLDER`, and give --study FOLDER.")
        return jc.load(self.options.study)

    def sweep(self, name: str) -> str:
        """One of the papers' samplers, at their length unless the run is to be quick."""
        return f"{name}(2200, 200, 10)" if self.options.quick else name

    def table(self, name: str, table: pd.DataFrame, digits: str = "%.5g") -> None:
        """Write a table as CSV, and print it if it is short. `--docs` also fills its place in the page."""
        path = self.folder / f"{name}.csv"
        table.to_csv(path, index=False, float_format=digits)
        print(f"\n{path}" + (f"\n{jc.report.table(table)}" if len(table) <= 40 else ""), flush=True)
        self._publish(path)
        if self.options.docs:
            place = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.S)
            markdown = jc.report.table(table, "markdown")
            self._page.write_text(place.sub(lambda found: found[1] + markdown + found[2], self._page.read_text()))

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)
        self._publish(self.folder / f"{name}.png")

    def chain_figures(self, name: str, post: jc.BayesFit) -> None:
        for plot in (jc.plots.trace, jc.plots.ergodic_mean, jc.plots.autocorrelation, jc.plots.gelman_rubin):
            self.figure(f"{name}-{plot.__name__}", plot(post))

    def _publish(self, path: Path) -> None:
        """The manual keeps only the files that its page links to."""
        if self.options.docs and f"({self.name}/{path.name})" in self._page.read_text():
            self._page.with_suffix("").mkdir(exist_ok=True)
            shutil.copy(path, self._page.with_suffix(""))


def main(name: str, description: str | None, parts: Mapping[str, Callable[[Paper], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--study", type=Path, help=f"the --out folder of `jaxcop study {name}`")
    parser.add_argument("--data", type=Path, default=Path(), help="the folder of data that jaxcop does not bundle")
    parser.add_argument("--to", type=Path, default=Path("papers-output"), help="where tables and figures go")
    parser.add_argument("--quick", action="store_true", help="shorter chains and fewer models")
    parser.add_argument("--docs", action="store_true", help="also refresh the paper's page in the manual")
    options = parser.parse_args()
    jc.enable_cache()
    # The tables give each fit's status.
    warnings.simplefilter("ignore", jc.ConvergenceWarning)
    try:
        for part in options.parts:
            parts[part](Paper(name, options))
    except jc.InputError as error:
        parser.error(str(error))


def design(name: str) -> tuple[jc.Model, dict[str, dict[str, float]]]:
    """The model and the truths of a named study."""
    arguments = papers.arguments(papers.specification(name))
    return arguments["model"], arguments["truth"]


def printed(name: str) -> pd.DataFrame:
    """A paper's table of RMSEs, with a row for each cell and method."""
    table = pd.read_csv(HERE / "printed" / f"{name}.csv")
    return table.melt(CELL, var_name="method", value_name="printed")


def with_error(value: float, error: float, decimals: int = 3) -> str:
    return f"{value:,.{decimals}f} ± {error:,.{decimals}f}"


def free_summary(post: jc.BayesFit, **options: object) -> pd.DataFrame:
    """The free parameters' rows of a posterior's summary, with the fit's status."""
    return post.summary(**options).loc[list(post.parameter_names)].assign(status=post.status).reset_index()


def paired_rmse(result: jc.study.StudyResult, pairs: list[tuple[str, str]]) -> pd.DataFrame:
    """For each two methods: the mean over cells of their relative difference in overall RMSE, and who wins."""
    rows = []
    for a, b in (pair for pair in pairs if set(pair) <= set(result.record["methods"])):
        cells = result.compare(a, b).query("parameter == 'overall' and measure == 'rmse'")
        # Cells have independent data, so their errors add in squares.
        gaps, errors = (100 * cells[column] / cells["b"] for column in ("difference", "difference_mcse"))
        mean = with_error(gaps.mean(), (errors**2).sum() ** 0.5 / len(cells), 2)
        wins = {f"{side} wins": (cells["winner"] == label).sum() for side, label in (("a", a), ("b", b))}
        rows.append({"a": a, "b": b, "cells": len(cells), "RMSE of a over b, %": mean} | wins)
    return pd.DataFrame(rows)
