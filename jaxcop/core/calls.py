"""Settings written as text, such as `gamma(0.1, 0.1)`. Nothing here runs the text."""

import ast
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

from jaxcop.core.drivers import Tensor
from jaxcop.errors import InputError, unknown

T = TypeVar("T")

#: The operators that a formula or a hypothesis may use, by their nodes in a parsed text.
ARITHMETIC: dict[type, Callable[..., Tensor]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}


def build(kind: str, text: str, choices: Mapping[str, Callable[..., T]]) -> T:
    """Call the choice that `text` names, with the literal arguments that it gives."""
    name, bracket, rest = text.strip().partition("(")
    name = name.strip().lower()
    if name not in choices:
        raise unknown(kind, name, choices)
    try:
        call = ast.parse(f"call({rest if bracket else ')'}", mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
            raise ValueError(text)
        arguments = [ast.literal_eval(argument) for argument in call.args]
        keywords = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        inspect.signature(choices[name]).bind(*arguments, **keywords)
    except (SyntaxError, ValueError, TypeError):
        expected = ", ".join(inspect.signature(choices[name]).parameters)
        raise InputError(f"Cannot read the {kind} {text!r}. Write {name}({expected}).") from None
    return choices[name](*arguments, **keywords)


def number(value: float | Tensor) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")
