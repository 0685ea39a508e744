"""Methods by name, and as text."""

from collections.abc import Callable
from dataclasses import fields, replace

from jaxcop import samplers
from jaxcop.core import calls
from jaxcop.core.method import LATER, Method
from jaxcop.errors import InputError
from jaxcop.optimise import MLE
from jaxcop.samplers import TwoStep

BY_NAME: dict[str, Callable[..., Method]] = {**samplers.BY_NAME, "mle": MLE}
_TWO_STEP = "two_step_"


def resolve(method: object, kind: str = "method") -> Method:
    """A method from itself, from its name, or from text such as `"rwm(iterations=2000, burn_in=0)"`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise InputError(f"A {kind} is a name or an object such as jc.samplers.RWM(), not {method!r}.")
    if method.startswith(_TWO_STEP):
        inner = resolve(method.removeprefix(_TWO_STEP), kind)
        return replace(inner, two_step=True) if isinstance(inner, MLE) else TwoStep(inner)  # type: ignore[arg-type]
    return calls.build(kind, method, BY_NAME if kind == "method" else samplers.BY_NAME)


def describe(method: Method) -> str:
    """Text that `resolve` reads back as the same method, unless it holds a user's function."""
    if isinstance(method, TwoStep):
        return _TWO_STEP + describe(method.sampler)
    shown = [x for x in fields(method) if x.compare and x.repr]
    named = [x.name for x in shown if x.metadata != LATER or getattr(method, x.name) != x.default]
    settings = [f"{name}={getattr(method, name)!r}" for name in named] + ["code=own"] * method.is_own
    return f"{method.name}({', '.join(settings)})"
