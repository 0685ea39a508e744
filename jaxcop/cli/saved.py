"""The commands that open a saved result."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcop as jc
from jaxcop.cli import console, outputs, values
from jaxcop.cli.translate import Options, pick
from jaxcop.data import Covariate, cells, sources
from jaxcop.data.table import Table
from jaxcop.errors import InputError, check_choice
from jaxcop.fitting.base import Fit

_AS_IN_PREDICT = "member p average failed_at survived_to cluster level"
#: The options that each table, figure and page of `report` takes.
_TAKEN = {
    "summary": "level",
    "effects": "level",
    "hazards": "",
    "curves": "by start level",
    "logrank": "by strata",
    "plot": "by start level",
    "forest": "level",
    "page": "by title",
}


def predict(options: Options) -> None:
    fit = _fit(jc.load(options["saved"]), "predict")
    if "hypothesis" in options:
        if others := sorted(options.keys() - {"command", "saved", "hypothesis", "level", "format", "no_cache"}):
            raise InputError(f"--hypothesis is about the parameters, and takes no --{others[0].replace('_', '-')}.")
        table = fit.hypothesis(options["hypothesis"], **pick(options, "level"))
    else:
        table = _prediction(fit, options)
    _repeat_warnings(fit)
    console.show(table, options)


def report(options: Options) -> None:
    result = jc.load(options["saved"])
    if of_fit := list(pick(options, "table plot forest by")):
        _fit(result, f"--{of_fit[0]}")
    asked = [*pick(options, "table").values(), *pick(options, "plot forest")]
    has_page = "out" in options or not (asked or "format" in options)
    taken = {name for part in asked + ["page"] * has_page for name in _TAKEN[part].split()}
    console.warn_of_idle(options, " ".join({"by", "strata", "start", "level", "title"} - taken), "on this output")
    if "table" in options:
        console.show(_table(_fit(result, "--table"), options), options)
    elif "format" in options:
        console.show(result._main_table(), options)
    if asked and isinstance(result, Fit):
        _repeat_warnings(result)
        outputs.write_figures(result, options, options.get("start"))
    if has_page:
        path = options.get("out", f"{Path(options['saved']).resolve()}.html")
        outputs.check_report(path)
        outputs.write_report(result, path, **pick(options, "title by"))


def _fit(result: object, asker: str) -> Fit:
    if not isinstance(result, Fit):
        raise InputError(f"{asker} needs a saved fit, from 'jaxcop fit --out', not a {type(result).__name__}.")
    return result


def _repeat_warnings(fit: Fit) -> None:
    """Whoever opens a fit may not have seen it made."""
    for message in fit.warnings:
        console.note(f"warning: {message}")


def _table(fit: Any, options: Options) -> pd.DataFrame:
    name = options["table"]
    settings = pick(options, _TAKEN[name])
    if name == "logrank" and "by" not in settings:
        raise InputError("--table logrank needs --by, the covariate whose levels it compares.")
    if name in ("curves", "logrank"):
        function = jc.kaplan_meier if name == "curves" else jc.logrank
        return function(fit._problem.of_lifetimes().data, **settings)
    table: pd.DataFrame = getattr(fit, "check_hazards" if name == "hazards" else name)(**settings)
    if table.empty:
        raise InputError("This fit has no ratios to show. They come from formulas, as in --formula rate=age.")
    return table


def _prediction(fit: Fit, options: Options) -> pd.DataFrame:
    known = fit._problem.of_lifetimes().data.encoded
    first, second = (_covariates(options.get(name, ()), known) for name in ("covariates", "versus"))
    common = {name: first.pop(name) for name in list(first) if name not in second}
    if "rows" in options:
        common = _rows(options["rows"], known) | common
        common = {name: column for name, column in common.items() if name not in second}
    quantity, times = options.get("quantity", "survival"), _times(options.get("times"))
    settings: dict[str, Any] = pick(options, _AS_IN_PREDICT) | {"covariates": common or None}
    if "alive_at" in options:
        ages = [None if x is None else _number("--alive-at", x) for x in values.columns(options["alive_at"])]
        settings["alive_at"] = ages[0] if len(ages) == 1 else ages
    if quantity != "quantile":
        console.warn_of_idle(options, "p", "without --quantity quantile")
    if not second:
        if "ratio" in options:
            raise InputError("--ratio needs --versus, as in --at rx=Lev --versus rx=Obs --ratio.")
        return fit.predict(quantity, times, **settings)
    if lacking := sorted(second.keys() - first.keys()):
        raise InputError(f"--versus sets {lacking[0]!r}, so give the value to compare it with: --at {lacking[0]}=...")
    return fit.contrast(quantity, times, first, second, "ratio" in options, **settings)


def _times(texts: list[str] | None) -> list[Any] | None:
    """Numbers, or in brackets one for each member."""
    if texts is None:
        return None
    return [_times(values.items(x[1:-1])) if _is_bracketed(x) else _number("--times", x) for x in texts]


def _covariates(texts: Iterable[str], known: Mapping[str, Covariate]) -> dict[str, Any]:
    """From `rx=Obs,Lev,age=60`. A name that comes again, or a value with no name, adds a row."""
    columns: dict[str, list[Any]] = {}
    for text in texts:
        name, _, rest = text.partition("=")
        # A level may hold commas and brackets itself.
        is_one_level = name in known and rest in (known[name].levels or ())
        for k, item in enumerate([text] if is_one_level else values.items(text)):
            if "=" in item:
                name, _, item = (part.strip() for part in item.partition("="))
            elif not k:
                raise InputError(f"Write name=value, not {item!r}.")
            check_choice("covariate", name, known)
            columns.setdefault(name, []).append(_value(item, known[name]))
    for column in columns.values():
        if any(isinstance(x, list) for x in column):
            column[:] = [x if isinstance(x, list) else [x, x] for x in column]
    paths = {name: column for name, column in columns.items() if any(isinstance(x, dict) for x in column)}
    if several := [name for name, column in paths.items() if len(column) > 1]:
        raise InputError(f"{several[0]!r} follows a path, so it takes no further value.")
    return columns | {name: column[0] for name, column in paths.items()}


def _value(text: str, fitted: Covariate) -> Any:
    """A number or a level, in brackets one for each member, or a path such as `{0: off, 12: on}`."""
    if text.startswith("{") and text.endswith("}") and text not in (fitted.levels or ()):
        steps = (item.partition(":") for item in values.items(text[1:-1]))
        return {_number("A path", start): _value(value.strip(), fitted) for start, _, value in steps}
    if _is_bracketed(text) and text not in (fitted.levels or ()):
        return [_value(item, fitted) for item in values.items(text[1:-1])]
    return values.number_or_text(text) if fitted.levels is None else text


def _rows(path: str, known: Mapping[str, Covariate]) -> dict[str, np.ndarray]:
    """A file's columns of the fit's covariates. `x_1` and `x_2` are the members' values of `x`."""
    table = Table(sources.load(path, None, None, None), [], header=True, has_flags=False)
    style, found = cells.NumberStyle.of(table.columns, None, table.delimiter), {}
    columns = table.others([])
    for name, fitted in known.items():
        own = [columns.get(x) for x in ([name] if name in columns else [f"{name}_1", f"{name}_2"])]
        parts = [cells.covariate(x, style).decoded() if fitted.levels is None else x.text for x in own if x is not None]
        if len(parts) == len(own):
            found[name] = np.asarray(parts[0]) if len(parts) == 1 else np.column_stack(parts)
    if not found:
        raise InputError(f"No column of {path} is one of the fit's covariates, which are: {', '.join(known)}.")
    return found


def _is_bracketed(text: str) -> bool:
    return text.startswith(("(", "[")) and text.endswith((")", "]"))


def _number(option: str, text: str) -> float:
    if isinstance(number := values.number_or_text(text), str):
        raise InputError(f"{option} takes numbers, not {text!r}.")
    return number
