"""The axes of a study's grid, from the several forms in which `run` takes them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxcop.core.method import Method
from jaxcop.core.population import Population
from jaxcop.errors import InputError, check_choice, check_count

Item = TypeVar("Item")


def listed(name: str, value: object) -> list[Any]:
    """One value or several, as a list that is not empty."""
    items = np.asarray(value).tolist() if hasattr(value, "__array__") else value
    items = list(items) if isinstance(items, list | tuple | range) else [items]
    if not items:
        raise InputError(f"{name} is empty; give at least one.")
    return items


def check_distinct(name: str, labels: Sequence[object]) -> None:
    for label in labels:
        if labels.count(label) > 1:
            hint = " Give a dict from labels to tell them apart." if name in ("methods", "fit") else ""
            raise InputError(f"{name} has {label!r} twice.{hint}")


def labelled(
    name: str, given: object, resolve: Callable[[Any], Item], label_of: Callable[[Item], str]
) -> dict[str, Item]:
    """Resolved items by label, from a mapping, a list or one item."""
    if isinstance(given, Mapping):
        return {str(label): resolve(item) for label, item in listed(name, list(given.items()))}
    given = listed(name, given)
    items = [resolve(item) for item in given]
    labels = [label_of(item) for item in items]
    # Texts such as "mle" and "two_step_mle", which give one label, are their own labels.
    labels = [
        x if isinstance(x, str) and labels.count(label) > 1 else label for x, label in zip(given, labels, strict=True)
    ]
    check_distinct(name, labels)
    return dict(zip(labels, items, strict=True))


def restrictions(
    only: object, methods: Mapping[str, Method], population: Population
) -> dict[str, dict[str, list[object]]]:
    """For some methods' labels, the labels that their cells may have along some axes."""
    only = {} if only is None else only
    if not isinstance(only, Mapping) or not all(isinstance(cells, Mapping) for cells in only.values()):
        raise InputError(f"only must give cells by method, as in {{'slice': {{'n': 25}}}}, not {only!r}.")
    label_of: dict[str, Any] = {
        "truth": str,
        "n": lambda n: check_count("n", n),
        "censoring": lambda scheme: population.scheme(scheme).label,
    }
    for method, cells in only.items():
        check_choice("method in only", method, methods)
        for axis in cells:
            check_choice("key in only", axis, label_of)
    return {
        method: {axis: [label_of[axis](x) for x in listed(axis, given)] for axis, given in cells.items()}
        for method, cells in only.items()
    }


def truths(truth: object) -> dict[str, Any]:
    """Sets of true values by label, from one set, a list or a mapping of them."""
    if isinstance(truth, list | tuple) and truth:
        return {f"truth_{k + 1}": values for k, values in enumerate(truth)}
    if not isinstance(truth, Mapping) or not truth:
        raise InputError(f"truth must be a dict of true values, or a dict of those by label, not {truth!r}.")
    is_nested = any(isinstance(values, Mapping) for values in truth.values())
    return {str(label): values for label, values in truth.items()} if is_nested else {"truth": truth}
