"""Which classes are stored, under which tags, and with which fields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

State = dict[str, Any]
_Class = TypeVar("_Class", bound=type)


@dataclass(frozen=True)
class Serializer:
    """Stores the attributes `fields` of a class, and rebuilds it with them as keywords.

    A class with another constructor has a classmethod `_from_state` that takes the same keywords.
    Tags and field names are the file format: a new field needs a default, and none is renamed.
    """

    tag: str
    cls: Any
    fields: tuple[str, ...]

    def state(self, instance: Any) -> State:
        return {name: getattr(instance, name) for name in self.fields}

    def build(self, state: State, subclass: Any = None) -> Any:
        cls = subclass or self.cls
        return getattr(cls, "_from_state", cls)(**state)


BY_TAG: dict[str, Serializer] = {}
BY_CLASS: dict[type, Serializer] = {}


def stored(tag: str, fields: str = "") -> Callable[[_Class], _Class]:
    """Let instances be part of a saved file.

    `fields` adds names to those of a stored base class.
    """

    def register(cls: _Class) -> _Class:
        inherited = next((BY_CLASS[base].fields for base in cls.__mro__ if base in BY_CLASS), ())
        serializer = Serializer(tag, cls, (*inherited, *fields.split()))
        BY_TAG[tag] = serializer
        BY_CLASS[cls] = serializer
        return cls

    return register
