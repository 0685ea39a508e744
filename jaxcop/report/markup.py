"""The pieces of a page. Each escapes the text that it is given."""

import base64
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from typing import Any

import pandas as pd

from jaxcop.errors import InputError
from jaxcop.report import formats


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def table(frame: pd.DataFrame) -> str:
    return f'<div class="scroll">{formats.table(frame, "html")}</div>'


def figure(plot: Any, caption: str) -> str:
    picture, width = base64.b64encode(plot._repr_png_()).decode(), round(110 * plot.get_figwidth())
    image = f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{picture}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def settings(values: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        if isinstance(value, Mapping):
            return "; ".join(f"{key}: {shown(x)}" for key, x in value.items())
        return ", ".join(map(shown, value[:60])) if isinstance(value, list | tuple) else str(value)

    items: Iterable[tuple[str, object]] = ((k, x) for k, x in values.items() if x is not None and shown(x))
    return f"<dl>{''.join(f'<dt>{escape(k)}</dt><dd>{escape(shown(x))}</dd>' for k, x in items)}</dl>"


def or_refusal(pieces: Iterator[str]) -> Iterator[str]:
    """The pieces of a section, which end with the reason if the rest cannot be had for this fit."""
    try:
        yield from pieces
    except InputError as refusal:
        yield paragraph(str(refusal))
