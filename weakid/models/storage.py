"""The saved-file format.

A model or a fit pickles as one call of `restore` with a format version, a tag and a state made of
built-in, NumPy and pandas objects only. No class of weakid is named in the file, so classes can
move and change; the path of `restore`, the tags and the states' keys cannot. To change a state,
raise `FORMAT_VERSION`, add a step to `_MIGRATIONS` and keep a file of the old version as a test.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import pandas as pd

from weakid.errors import WeakIDError

FORMAT_VERSION = 1

State = dict[str, Any]
_Class = TypeVar("_Class", bound=type)

# The step at key v takes a tag and a state of version v, and returns the state of version v + 1.
_MIGRATIONS: dict[int, Callable[[str, State], State]] = {}
_CLASSES: dict[str, Any] = {}


def stored_as(tag: str) -> Callable[[_Class], _Class]:
    """Register a class with `_state` and `_from_state` under a tag that never changes."""

    def register(cls: _Class) -> _Class:
        _CLASSES[tag] = cls
        return cls

    return register


def reduce(instance: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Implement `__reduce__` for an instance of a registered class, or of a user's subclass."""
    cls = type(instance)
    tag = next(tag for base in cls.__mro__ for tag, known in _CLASSES.items() if known is base)
    payload = pickle.dumps(instance._state(), protocol=5)
    return restore, (FORMAT_VERSION, tag, payload, None if _CLASSES[tag] is cls else cls)


def restore(version: int, tag: str, payload: bytes, subclass: Any) -> Any:
    """Rebuild what `reduce` took apart."""
    if version > FORMAT_VERSION or tag not in _CLASSES:
        raise WeakIDError(
            f"This {tag} was saved by a newer weakid, in format {version}; this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade weakid to open it."
        )
    # Unlike pickle itself, pandas opens the objects of its own earlier releases.
    state = pd.read_pickle(io.BytesIO(payload))
    for step in range(version, FORMAT_VERSION):
        state = _MIGRATIONS[step](tag, state)
    return (subclass or _CLASSES[tag])._from_state(state)


def plain(instance: Any) -> State:
    """Return the fields of a dataclass of arrays and built-in values."""
    return {field.name: getattr(instance, field.name) for field in fields(instance)}
