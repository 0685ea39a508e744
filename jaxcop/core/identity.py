"""Knowing a user's function again after it has travelled to another process."""

import uuid
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

_tokens: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def token(function: Any) -> str:
    """Text that stands for a function, to be sent along with it.

    A function from a script or a notebook arrives at a worker as a new object with every task.
    Programs are looked up by its token, or each task would compile them again.
    """
    with suppress(TypeError):
        return _tokens.setdefault(function, uuid.uuid4().hex)
    return uuid.uuid4().hex
