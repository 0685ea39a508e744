"""The commands that simulate their data."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jaxcop as jc
from jaxcop.cli import console, outputs, translate, values
from jaxcop.cli.translate import Options, pick
from jaxcop.errors import InputError
from jaxcop.lifetimes import papers

_NOT_OF_SUITE = (
    "batch reference layout profile copula margins cure shared clustered fixed priors formulas "
    "truth n censoring covariates terminal cluster_size entry"
)


def simulate(options: Options) -> None:
    keys = translate.simulation(options, {})
    for name in ("truth", "n"):
        if name not in keys:
            raise InputError(f"simulate needs --{name}.")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "n", "censoring") if name in keys}
    console.warn_of_idle(options, "priors", "on a simulation")
    write = outputs.table_writer(options["out"], options.get("format")) if "out" in options else None
    table = jc.simulate(papers.model_from(translate.model_keys(options, {})), **keys).to_frame()
    if write is None:
        sys.stdout.write(jc.report.table(table, options.get("format", "csv")))
    else:
        write(table)


def study(options: Options) -> None:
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
    console.show(table() if callable(table) else table, options, result._heading())
    if name == "overall" and options.get("format", "table") == "table":
        console.show(result.efficiency(), options, heading=[])
    if "report" in options:
        outputs.write_report(result, options["report"])


def sample_size(options: Options) -> None:
    keys = translate.simulation(options, {}) | pick(options, "power level replicates precision device")
    if absent := [name for name in ("truth", "null") if name not in options]:
        raise InputError(f"sample-size needs --{absent[0]}.")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "censoring") if name in keys}
    model, method = (
        papers.model_from(translate.model_keys(options, {})),
        translate.method({"sampler": "mle", **options}),
    )
    found = jc.study.sample_size(model, null=translate.numbers(options["null"]), method=method, progress=True, **keys)
    console.show(found.curve, options, [repr(found).partition("\n")[0]])
    if "plot" in options:
        jc.plots.power(found).savefig(options["plot"], dpi=200)


def bench(options: Options) -> None:
    is_suite = options.get("suite") or "targets" in options
    methods = translate.with_settings(options.get("methods", ["auto", "nuts", *["rwm"] * (not is_suite)]), options)
    _check_methods(options, methods)
    result = _race_suite(methods, options) if is_suite else _time_batches(methods, options)
    if options.get("format") == "json":
        print(result.to_json())
    else:
        console.show(result._main_table(), options, result._heading())
    for failure in result._failures():
        console.note(f"warning: {failure}")
    if "plot" in options:
        jc.plots.bench(result).savefig(options["plot"], dpi=200)


def _race_suite(methods: Any, options: Options) -> "jc.bench.Benchmark":
    console.warn_of_idle(options, _NOT_OF_SUITE, "on the suite, whose posteriors are fixed")
    return jc.bench.suite(methods, progress=True, **pick(options, "targets chains seed precision device"))


def _time_batches(methods: Any, options: Options) -> "jc.bench.Benchmark":
    keys = translate.simulation(options, {}) | pick(options, "batch layout profile device chains reference")
    keys |= {name: translate.single(name, keys[name]) for name in ("truth", "censoring") if name in keys}
    if model_keys := translate.model_keys(options, {}):
        keys["model"] = papers.model_from(model_keys)
    return jc.bench.run(methods, precision=values.items(options.get("precision", "auto")), **keys)


def _check_methods(options: Options, methods: Any) -> None:
    if all(isinstance(x, jc.MLE) for x in (methods.values() if isinstance(methods, dict) else methods)):
        console.warn_of_idle(options, "chains estimate interval precision priors", "on maximum likelihood")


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
