"""Save and load files, and make a public class pickle in weakid's format."""

from __future__ import annotations

import copyreg
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from weakid.storage import format1
from weakid.storage.records import stored
from weakid.storage.values import FORMAT_VERSION, explained, reduce, restore

__all__ = ["FORMAT_VERSION", "load", "reduce", "restore", "save", "saved"]

# Some files of weakid 0.2 hold a copy of `restore` that looks this name up here.
_explained = explained

_Class = TypeVar("_Class", bound=type)


def saved(tag: str, fields: str) -> Callable[[_Class], _Class]:
    """Make an answer, such as a test or a set, pickle as a file of its own."""

    def register(cls: Any) -> Any:
        copyreg.pickle(cls, reduce)
        cls.__setstate__ = format1.set_state
        return stored(tag, fields)(cls)

    return register


def save(instance: Any, file: Any) -> None:
    """Write to a path or a binary file, which is not touched unless the pickle can be made."""
    pickled = pickle.dumps(instance, protocol=4)
    if hasattr(file, "write"):
        file.write(pickled)
    else:
        with open(file, "wb") as opened:
            opened.write(pickled)


def load(file: Any) -> Any:
    """Open a path or a binary file, and say why if that fails."""
    with explained("The file"):
        if hasattr(file, "read"):
            return format1.Unpickler(file).load()
        with open(file, "rb") as opened:
            return format1.Unpickler(opened).load()
