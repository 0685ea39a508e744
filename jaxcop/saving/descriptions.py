"""Models from the plain form in which they are saved."""

import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import pandas as pd

from jaxcop.core.method import Method
from jaxcop.core.population import Scheme
from jaxcop.core.problem import Description, Problem, Specification, name_of


class Codec(Protocol):
    """What each kind of model supplies, as a module, to open its saved results."""

    def model_from(self, description: Description, own: Mapping[str, object]) -> Specification:
        """The described model, given the user's own parts of it by name."""

    def problem_from(self, manifest: Mapping[str, Any], model: Any, table: pd.DataFrame) -> Problem:
        """A saved fit's problem, from the table of its data. `model` is None without the user's code."""

    def other_reading(self, table: pd.DataFrame) -> pd.DataFrame | None:
        """What else an early release's table of data may have meant, if that is in doubt."""

    def simulation_from(self, description: Mapping[str, Any]) -> dict[str, object]:
        """The keywords that `Population.describe` stands for."""

    def scheme(self, given: object) -> Scheme:
        """A scheme from a user's `censoring`."""

    def other_ends(self, name: str, model: Any) -> list[float]:
        """The ends of a quantity's range that a study's record does not hold. `model` may be None."""

    def released_code(self, model: Any, fingerprint: Callable[..., Any], digest: Callable[..., Any]) -> object:
        """What the first releases kept of the user's code in a model; see `study.released`."""


def codec_for(description: Description) -> Codec:
    """It is imported only now, so that a `Target`'s result opens without anything about lifetimes."""
    half = "custom" if "parameters" in description["arguments"] else "lifetimes"
    return importlib.import_module(f"jaxcop.{half}.saving")  # type: ignore[return-value]


def rebuild_model(description: Description, families: Sequence[object]) -> Specification | None:
    """The described model, or None if it has a user's own part that is not among `families`."""
    given = [family() if isinstance(family, type) else family for family in families]
    own = {name_of(x): x for x in given if not isinstance(x, Method)}
    return None if set(description["own"]) - set(own) else codec_for(description).model_from(description, own)
