"""Lists and mappings as they are typed on a command line."""

import re
from typing import Any

from jaxcop.errors import InputError


def items(text: str) -> list[str]:
    """Split at the commas that are outside brackets and backticks."""
    parts, depth = [""], 0
    for character in re.findall(r"`[^`]*`|(?<=[=(, ])(?:'[^']*'|\"[^\"]*\")(?=[ ]*[,)&|])|.", text, re.DOTALL):
        depth += (character in ("(", "[", "{")) - (character in (")", "]", "}"))
        if character == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def numbers(text: str) -> list[Any]:
    return [number_or_text(item) for item in items(text)]


def groups(text: str) -> list[list[str]]:
    """`1+3,2`. A plus that ends a value, as in `ER+`, belongs to it."""
    return [[part.strip() for part in re.split(r"\+(?=[^+])", item)] for item in items(text)]


def columns(text: str) -> list[str | None]:
    """Columns of a table. An empty one, `-` or `none` is no column."""
    return [None if item.lower() in ("", "-", "none") else item for item in items(text)]


def assignments(text: str) -> list[tuple[str, str]]:
    """`name=value,name=value`. A formula may be written `name~terms`."""
    pairs = []
    for item in items(text):
        name, sign, value = item.partition("~" if "~" in item.partition("=")[0] else "=")
        if not (name and sign and value):
            raise InputError(f"Write name=value, not {item!r}.")
        pairs.append((name.strip(), value.strip()))
    return pairs
