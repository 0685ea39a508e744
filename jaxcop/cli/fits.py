"""The commands that fit models to a file."""

import sys
import warnings
from pathlib import Path
from typing import Any

import jaxcop as jc
from jaxcop.cli import console, outputs, translate, values
from jaxcop.cli.translate import Options, pick
from jaxcop.errors import DataWarning, InputError, check_choice, check_level
from jaxcop.lifetimes import papers
from jaxcop.lifetimes.checks.groups import groups_of
from jaxcop.lifetimes.formulas import formula
from jaxcop.optimise.mle import INTERVALS
from jaxcop.saving import folders

_READING = (
    "time event censored lower upper entry pair member members uncensored event_value decimal "
    "delimiter encoding sheet header weights terminal cluster cause causes censored_value subject"
)


def fit(options: Options) -> None:
    data = _read(options["file"], options)
    if "out" in options:
        folders.check_destination(options["out"])
    asked = pick(options, "interval level")
    check_level(asked.get("level", 0.95))
    if "interval" in asked:
        is_mle = isinstance(translate.method(options), jc.MLE)
        check_choice("interval", asked["interval"], INTERVALS if is_mle else ("equal_tailed", "hpd"))
    for name in pick(options, "bootstrap robust"):
        if not isinstance(translate.method(options), jc.MLE):
            raise InputError(f"--{name} needs --method mle.")
    groups_of(data, options.get("by"))
    if not options.keys() & {"report", "plot"}:
        console.warn_of_idle(options, "by", "without --report or --plot")
    _check_estimation(options)
    result = _estimate(_model(options, data), data, options)
    if "out" in options:
        result.save(options["out"])
    if "bootstrap" in options:
        console.warn_of_idle(options, "interval", "on the bootstrap")
        table = result.bootstrap(options["bootstrap"], progress=True, **pick(options, "seed level"))
        console.show(table, options, result._heading())
    elif asked or options.get("format", "table") != "table":
        console.show(result.summary(**asked), options, result._heading())
    else:
        print(*result._heading(), sep="\n")
        for title, table in result._shown():
            print(f"\n{title}" if title else "")
            console.show(table, options)
    if "report" in options:
        outputs.write_report(result, options["report"], **pick(options, "by"))
    outputs.write_figures(result, options)


def compare(options: Options) -> None:
    paths = options["files"]
    if len(paths) > 1 or Path(paths[0]).is_dir():
        console.warn_of_idle(
            options, " ".join(options.keys() - {"command", "files", "criterion", "format", "no_cache"}), "on saved fits"
        )
        fits: Any = {path: jc.load(path) for path in paths}
    else:
        data = _read(paths[0], options)
        usual = "clayton,positive_stable,frank,independence" if "cluster" in options else "none"
        usual = "amh,fgm,clayton,frank,gumbel,independence" if data.is_paired else usual
        copulas = values.items(options.get("copula", "independence" if data.terminal == "both" else usual))
        choices = [{"copula": c, "margins": [m]} for c in copulas for m in options.get("margins", ["weibull"])]
        _check_estimation(options)
        fits = []
        for model in [_model({**options, **choice}, data) for choice in choices]:
            console.note(f"Fitting {model.label}.")
            fits.append(_estimate(model, data, options))
    console.show(jc.compare(fits, criterion=options.get("criterion")), options)


def test(options: Options) -> None:
    paths = options["files"]
    if len(paths) != (1 if "null" in options else 2):
        raise InputError("Give a data file and --null, or two saved fits with the smaller first.")
    fits: list[Any]
    if "null" in options:
        data = _read(paths[0], options)
        model = _model(options, data)
        fits = [jc.mle(x, data) for x in (model.replace(fixed=model.fixed | translate.numbers(options["null"])), model)]
    else:
        fits = [jc.load(path) for path in paths]
    console.show(jc.likelihood_ratio(*fits).to_frame().T.astype({"df": int}), options)


def _read(path: str, options: Options) -> jc.Data:
    where = translate.where(options["where"]) if "where" in options else None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        source, start = sys.stdin.buffer if path == "-" else path, _spell_start(options)
        data = jc.read(source, where=where, start=start, **pick(options, _READING))
        if "complete" in options:
            data = data.complete(options["complete"] or _covariates(options))
    for note in data.notes:
        console.note(f"warning: {note}" if note in [str(warning.message) for warning in caught] else note)
    return data


def _spell_start(options: Options) -> list[str | None] | None:
    """`--start` names the spells' column too, unless it has the `=` of a search's start."""
    given = [values.columns(x) for x in options.get("start", ()) if "=" not in x]
    if len(given := given + list(pick(options, "spell_start").values())) > 1:
        raise InputError("The spells' start is given twice. For a search's start, write --start name=value.")
    return given[0] if given else None


def _covariates(options: Options) -> list[str]:
    """Those of the model's formulas."""
    formulas = translate.mapping(options.get("formulas", ())).values()
    if not (names := sorted({name for text in formulas for name in formula.variables(text)})):
        raise InputError("--complete needs columns, as in --complete age,sex, since no formula names any.")
    return names


def _model(options: Options, data: jc.Data) -> jc.Model:
    usual = {"copula": "independence"} if data.terminal == "both" else {} if data.is_paired else {"copula": None}
    return papers.model_from(translate.model_keys(options, usual))


def _check_estimation(options: Options) -> None:
    if isinstance(translate.method(options), jc.MLE):
        console.warn_of_idle(
            options, "chains precision priors" + " seed" * ("bootstrap" not in options), "on maximum likelihood"
        )
    if str(options.get("copula")).lower() in ("none", "independence"):
        console.warn_of_idle(options, "two_step", "without a dependence")


def _estimate(model: jc.Model, data: jc.Data, options: Options) -> Any:
    method = translate.method(options)
    common = {"progress": True, **pick(options, "device")}
    if starts := [x for x in options.get("start", ()) if "=" in x]:
        common["start"] = translate.numbers(starts)
    if isinstance(method, jc.MLE):
        settings = {name: options.get(name, getattr(method, name)) for name in ("two_step", "robust")}
        return jc.mle(model, data, **settings, **common)
    return jc.fit(model, data, method, **common, **pick(options, "chains seed two_step precision"))
