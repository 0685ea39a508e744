"""What each command does. Results go to standard output, and all else to standard error."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jaxcop as jc
from jaxcop.cli import outputs, translate, values
from jaxcop.cli.translate import Options, pick
from jaxcop.errors import DataWarning, InputError, check_choice, check_level
from jaxcop.fitting.base import Fit
from jaxcop.lifetimes import papers
from jaxcop.optimise.mle import INTERVALS
from jaxcop.saving import folders

_READING = (
    "time event censored lower upper entry pair member members uncensored event_value decimal "
    "delimiter encoding sheet header weights terminal cluster"
)
_NOT_OF_SUITE = (
    "batch reference layout profile copula margins cure shared clustered fixed priors formulas "
    "truth n censoring covariates terminal cluster_size entry"
)


def run(arguments: argparse.Namespace) -> None:
    options = vars(arguments)
    # A benchmark times compilation, so it must not find its programs on disk.
    if not options.get("no_cache") and options["command"] != "bench":
        try:
            jc.enable_cache()
        except OSError as error:
            _note(f"Compiled programs will not be kept: {error}.")
    checks = {"report": outputs.check_report, "plot": outputs.check_plot}
    checks |= {"out": outputs.check_folder} if options["command"] in ("fit", "study") else {}
    for name in checks.keys() & options.keys():
        checks[name](options[name])
    _COMMANDS[options["command"]](options)


def _fit(options: Options) -> None:
    data = _read(options["file"], options)
    if "out" in options:
        folders.check_destination(options["out"])
    asked = pick(options, "interval level")
    check_level(asked.get("level", 0.95))
    if "interval" in asked:
        is_mle = isinstance(_method(options), jc.MLE)
        check_choice("interval", asked["interval"], INTERVALS if is_mle else ("equal_tailed", "hpd"))
    if "bootstrap" in options and not isinstance(_method(options), jc.MLE):
        raise InputError("--bootstrap needs --method mle.")
    _check_estimation(options)
    result = _estimate(_model(options, data), data, options)
    if "out" in options:
        result.save(options["out"])
    if "bootstrap" in options:
        _warn_of_idle(options, "interval", "on the bootstrap")
        table = result.bootstrap(options["bootstrap"], progress=True, **pick(options, "seed level"))
    else:
        table = result.summary(**asked)
    _show(table, options, result._heading())
    _write_report(result, options.get("report"))


def _compare(options: Options) -> None:
    paths = options["files"]
    if len(paths) > 1 or Path(paths[0]).is_dir():
        _warn_of_idle(
            options, " ".join(options.keys() - {"command", "files", "criterion", "format", "no_cache"}), "on saved fits"
        )
        fits: Any = {path: jc.load(path) for path in paths}
    else:
        data = _read(paths[0], options)
        usual = "clayton,positive_stable,frank,independence" if "cluster" in options else "none"
        copulas = values.items(
            options.get("copula", "amh,fgm,clayton,frank,gumbel,independence" if data.is_paired else usual)
        )
        choices = [{"copula": c, "margins": [m]} for c in copulas for m in options.get("margins", ["weibull"])]
        _check_estimation(options)
        fits = []
        for model in [_model({**options, **choice}, data) for choice in choices]:
            _note(f"Fitting {model.label}.")
            fits.append(_estimate(model, data, options))
    _show(jc.compare(fits, criterion=options.get("criterion")), options)


def _test(options: Options) -> None:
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
    _show(jc.likelihood_ratio(*fits).to_frame().T.astype({"df": int}), options)


def _sample_size(options: Options) -> None:
    keys = translate.simulation(options, {}) | pick(options, "power level replicates precision device")
    if absent := [name for name in ("truth", "null") if name not in options]:
        raise InputError(f"sample-size needs --{absent[0]}.")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "censoring") if name in keys}
    model, method = papers.model_from(translate.model_keys(options, {})), _method({"sampler": "mle", **options})
    found = jc.study.sample_size(model, null=translate.numbers(options["null"]), method=method, progress=True, **keys)
    _show(found.curve, options, [repr(found).partition("\n")[0]])
    if "plot" in options:
        jc.plots.power(found).savefig(options["plot"], dpi=200)


def _simulate(options: Options) -> None:
    keys = translate.simulation(options, {})
    for name in ("truth", "n"):
        if name not in keys:
            raise InputError(f"simulate needs --{name}.")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "n", "censoring") if name in keys}
    _warn_of_idle(options, "priors", "on a simulation")
    write = outputs.table_writer(options["out"], options.get("format")) if "out" in options else None
    table = jc.simulate(papers.model_from(translate.model_keys(options, {})), **keys).to_frame()
    if write is None:
        sys.stdout.write(jc.report.table(table, options.get("format", "csv")))
    else:
        write(table)


def _study(options: Options) -> None:
    if "study" in options:
        keys = papers.specification(options["study"], options.get("quick", False))
    elif options.get("quick"):
        raise InputError("--quick needs a study's name or TOML file.")
    else:
        keys = {"model": {}}
    keys["model"] = translate.model_keys(options, keys["model"])
    keys |= translate.simulation(options, keys["truth"] if isinstance(keys.get("truth"), dict) else {})
    if "methods" in options:
        # Methods that are asked for by name run in every cell.
        keys.pop("only", None)
    keys |= pick(
        options, "methods replicates fit criteria chains estimate interval level out progress precision device"
    )
    keys["methods"] = translate.with_settings(keys.get("methods", "auto"), options)
    arguments = papers.arguments({"progress": True, **keys})
    _check_methods(options, keys["methods"])
    name = options.get("table", "power" if "null" in options else "overall")
    if (name == "power") != ("null" in options):
        raise InputError("--table power and --null go together.")
    if name == "selection" and "fit" not in keys:
        raise InputError("--table selection needs --fit.")
    with _cluster(options.get("scheduler")) as executor:
        result = jc.study.run(**arguments, executor=executor)
    table = result.power(translate.numbers(options["null"])) if name == "power" else getattr(result, name)
    _show(table() if callable(table) else table, options, result._heading())
    if name == "overall" and options.get("format", "table") == "table":
        _show(result.efficiency(), options, heading=[])
    _write_report(result, options.get("report"))


def _report(options: Options) -> None:
    result = jc.load(options["saved"])
    if "format" in options:
        _show(result._main_table(), options)
    if "format" not in options or "out" in options:
        path = options.get("out", f"{Path(options['saved']).resolve()}.html")
        outputs.check_report(path)
        _write_report(result, path, options.get("title"))
    else:
        _warn_of_idle(options, "title", "without a report")


def _bench(options: Options) -> None:
    is_suite = options.get("suite") or "targets" in options
    methods = translate.with_settings(options.get("methods", ["auto", "nuts", *["rwm"] * (not is_suite)]), options)
    _check_methods(options, methods)
    result = _race_suite(methods, options) if is_suite else _time_batches(methods, options)
    if options.get("format") == "json":
        print(result.to_json())
    else:
        _show(result._main_table(), options, result._heading())
    for failure in result._failures():
        _note(f"warning: {failure}")
    if "plot" in options:
        jc.plots.bench(result).savefig(options["plot"], dpi=200)


def _race_suite(methods: Any, options: Options) -> "jc.bench.Benchmark":
    _warn_of_idle(options, _NOT_OF_SUITE, "on the suite, whose posteriors are fixed")
    return jc.bench.suite(methods, progress=True, **pick(options, "targets chains seed precision device"))


def _time_batches(methods: Any, options: Options) -> "jc.bench.Benchmark":
    keys = translate.simulation(options, {}) | pick(options, "batch layout profile device chains reference")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "censoring") if name in keys}
    if model_keys := translate.model_keys(options, {}):
        keys["model"] = papers.model_from(model_keys)
    return jc.bench.run(methods, precision=values.items(options.get("precision", "auto")), **keys)


def _read(path: str, options: Options) -> jc.Data:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        data = jc.read(sys.stdin.buffer if path == "-" else path, **pick(options, _READING))
    for note in data.notes:
        _note(f"warning: {note}" if note in [str(warning.message) for warning in caught] else note)
    return data


def _model(options: Options, data: jc.Data) -> jc.Model:
    return papers.model_from(translate.model_keys(options, {} if data.is_paired else {"copula": None}))


def _method(options: Options) -> Any:
    return translate.with_settings([options.get("sampler", "auto")], options)[0]


def _warn_of_idle(options: Options, names: str, where: str) -> None:
    for name in sorted(pick(options, names)):
        _note(f"warning: --{name.replace('_', '-')} has no effect {where}.")


def _check_estimation(options: Options) -> None:
    if isinstance(_method(options), jc.MLE):
        _warn_of_idle(
            options, "chains precision priors" + " seed" * ("bootstrap" not in options), "on maximum likelihood"
        )
    if str(options.get("copula")).lower() in ("none", "independence"):
        _warn_of_idle(options, "two_step", "without a dependence")


def _check_methods(options: Options, methods: Any) -> None:
    if all(isinstance(x, jc.MLE) for x in (methods.values() if isinstance(methods, dict) else methods)):
        _warn_of_idle(options, "chains estimate interval precision priors", "on maximum likelihood")


def _estimate(model: jc.Model, data: jc.Data, options: Options) -> Any:
    method = _method(options)
    common = {"progress": True, **pick(options, "device")}
    if "start" in options:
        common["start"] = translate.numbers(options["start"])
    if isinstance(method, jc.MLE):
        return jc.mle(model, data, two_step=options.get("two_step", method.two_step), **common)
    return jc.fit(model, data, method, **common, **pick(options, "chains seed two_step precision"))


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxcop's `dask` extra.") from None
    try:
        client = Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    with client:
        yield client


def _show(table: Any, options: Options, heading: list[str] | None = None) -> None:
    kind = options.get("format", "table")
    if heading is not None and kind == "table":
        print(*heading, "", sep="\n")
    elif heading:
        _note("\n".join(heading))
    sys.stdout.write(jc.report.table(table, kind))
    sys.stdout.flush()


def _write_report(result: Fit | jc.study.StudyResult, path: str | None, title: str | None = None) -> None:
    if path is not None:
        jc.report.write(result, path, title)
        _note(f"Wrote {path}.")


def _note(message: str) -> None:
    print(message, file=sys.stderr)


_COMMANDS = {
    "fit": _fit,
    "compare": _compare,
    "test": _test,
    "sample-size": _sample_size,
    "simulate": _simulate,
    "study": _study,
    "report": _report,
    "bench": _bench,
}
