"""Methods by name, and as text."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from jaxcop import samplers
from jaxcop.core import calls
from jaxcop.core.method import Method
from jaxcop.errors import InputError
from jaxcop.model.structure import Structure
from jaxcop.optimise import MLE
from jaxcop.samplers import TwoStep

BY_NAME: dict[str, Callable[..., Method]] = {**samplers.BY_NAME, "mle": MLE}
_TWO_STEP = "two_step_"


def resolve(method: Any, kind: str = "method") -> Method:
    """A method from itself, from its name, or from text such as `"rwm(iterations=2000, burn_in=0)"`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise InputError(f"A {kind} is a name or an object such as jc.samplers.RWM(), not {method!r}.")
    if method.startswith(_TWO_STEP):
        inner = resolve(method.removeprefix(_TWO_STEP), kind)
        return MLE(inner.interval, two_step=True) if isinstance(inner, MLE) else TwoStep(inner)  # type: ignore[arg-type]
    return calls.build(kind, method, BY_NAME if kind == "method" else samplers.BY_NAME)


def describe(method: Method) -> str:
    """Text that `resolve` reads back as the same method."""
    if isinstance(method, TwoStep):
        return _TWO_STEP + describe(method.sampler)
    settings = ", ".join(f"{field.name}={getattr(method, field.name)!r}" for field in fields(method))
    return f"{method.name}({settings})"


def check_applies(method: Method, structure: Structure, has_entry: bool) -> None:
    """Refuse settings for parameters that the model lacks, and a first step that would be biased."""
    form = structure.form
    method.check_names(dict.fromkeys(name for group in form.groups for name in (group.base, group.name)))
    is_two_step = isinstance(method, TwoStep) or (isinstance(method, MLE) and method.two_step)
    if is_two_step and has_entry and form.is_coupled:
        raise InputError(
            "Two-step estimation is biased under delayed entry, because which pairs are seen "
            "depends on the copula. Fit the model in one step."
        )
