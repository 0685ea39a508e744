"""From parsed options to the arguments of the Python functions."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from jaxcop.cli import values
from jaxcop.errors import InputError, unknown
from jaxcop.fitting import methods
from jaxcop.lifetimes import papers
from jaxcop.samplers import TwoStep

Options = Mapping[str, Any]
_SETTINGS = "iterations burn_in thin ess draws warmup sd"


def pick(options: Options, names: str) -> dict[str, Any]:
    """Those of the space-separated options that were given."""
    return {name: options[name] for name in names.split() if name in options}


def mapping(texts: Iterable[str]) -> dict[str, Any]:
    return dict(pair for text in texts for pair in values.assignments(text))


def numbers(texts: Iterable[str]) -> dict[str, Any]:
    return {name: values.number_or_text(text) for name, text in mapping(texts).items()}


def model_keys(options: Options, base: Mapping[str, Any]) -> dict[str, Any]:
    keys = dict(base) | pick(options, "copula margins cure shared clustered")
    if options.keys() & {"cluster", "cluster_size", "clustered"}:
        keys |= {"clustered": True, "copula": options.get("copula") or base.get("copula") or "clayton"}
    if options.get("shared") == ["all"]:
        keys["shared"] = "all"
    if "fixed" in options:
        keys["fixed"] = {**keys.get("fixed", {}), **numbers(options["fixed"])}
    if len(options.get("margins", ())) == 1:
        keys["margins"] = options["margins"][0]
    for name, texts in pick(options, "priors formulas").items():
        keys[name] = {**keys.get(name, {}), **mapping(texts)}
    return keys


def simulation(options: Options, known: Mapping[str, Any]) -> dict[str, Any]:
    """The truths by label, and the rest that a simulation takes. `known` truths may go by name."""
    keys = pick(options, "n censoring entry seed terminal cluster_size")
    if "covariates" in options:
        keys["covariates"] = {name: _source(text) for name, text in mapping(options["covariates"]).items()}
    known = papers.specification("amh-weibull")["truth"] | dict(known)
    texts = options.get("truth", ())
    for k, text in enumerate(texts):
        truths = keys.setdefault("truth", {})
        if "=" not in text:
            for label in values.items(text):
                if label not in known:
                    raise unknown("truth", label, known)
                truths[label] = known[label]
            continue
        label, colon, rest = text.partition(":")
        if not colon or "[" in label or "=" in label:
            label, rest = "truth" if len(texts) == 1 else f"truth_{k + 1}", text
        if label in truths:
            raise InputError(f"--truth has the label {label!r} twice.")
        truths[label] = {name: values.number_or_text(x) for name, x in values.assignments(rest)}
    return keys


def _source(text: str) -> Any:
    """A distribution or a number, or in brackets one for each member."""
    return tuple(map(_source, values.items(text[1:-1]))) if text[0] in "([" else values.number_or_text(text)


def single(name: str, given: Any) -> Any:
    """The one value of an option that other commands take several of."""
    items = list(given.values() if isinstance(given, Mapping) else given)
    if len(items) != 1:
        raise InputError(f"This command takes one --{name}, not {len(items)}.")
    return items[0]


def method(options: Options) -> Any:
    """The one method of a command that takes `--method`."""
    return with_settings([options.get("sampler", "auto")], options)[0]


def where(texts: Iterable[str]) -> dict[str, list[str]]:
    """The values that each column may have. A value is taken whole, with any commas in it."""
    allowed: dict[str, list[str]] = {}
    for text in texts:
        column, sign, value = text.partition("=")
        if not (column and sign):
            raise InputError(f"Write --where COLUMN=VALUE, not {text!r}.")
        allowed.setdefault(column.strip(), []).append(value.strip())
    return allowed


def with_settings(given: Any, options: Options) -> Any:
    """Methods, as a list or by label, with each of the options' settings that it has."""
    settings = pick(options, _SETTINGS)
    used: set[str] = set()

    def configure(text: Any) -> Any:
        method = methods.resolve(text)
        if isinstance(method, TwoStep):
            return TwoStep(configure(method.sampler))
        own = {field.name: settings[field.name] for field in fields(method) if field.name in settings}
        used.update(own)
        return replace(method, **own)

    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, Mapping):
        configured: Any = {label: configure(text) for label, text in texts.items()}
    else:
        configured = [configure(text) for text in texts]
        if len({method.name for method in configured}) < len(set(texts)):
            configured = dict(zip(texts, configured, strict=True))
    if unused := sorted(settings.keys() - used):
        raise InputError(f"--{unused[0].replace('_', '-')} is not a setting of {', '.join(map(str, texts))}.")
    return configured
