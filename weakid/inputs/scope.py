"""The caller's variables and functions that a formula uses, in a form that can be saved."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from weakid.errors import NotComputableError


class Deferred:
    """A user's object that is rebuilt from a saved file only when it is needed.

    A function may fail to pickle, or to load in another environment. That must not keep the rest
    of a saved fit from opening.
    """

    def __init__(self, name: str, value: Any = None, stored: bytes | None = None) -> None:
        self.name, self._value, self._stored = name, value, stored

    @property
    def is_loaded(self) -> bool:
        return self._stored is None

    @property
    def value(self) -> Any:
        if self._stored is not None:
            try:
                self._value = pickle.loads(self._stored)
            except Exception as error:
                raise NotComputableError(
                    f"This needs {self.name!r}, which could not be restored from the saved file "
                    f"({error}). Make its module importable, or build the model again."
                ) from error
            self._stored = None
        return self._value

    def to_bytes(self) -> bytes:
        if self._stored is not None:
            return self._stored
        try:
            return cloudpickle.dumps(self._value)
        except Exception:
            return b""

    def __reduce__(self) -> tuple[Callable[..., Deferred], tuple[Any, ...]]:
        return Deferred, (self.name, None, self.to_bytes())


@dataclass(frozen=True, eq=False)
class Scope:
    """`constants` hold for any rows, `variables` have one entry per row of the fit's data, and
    `aliases` are the caller's names for the data frame itself."""

    constants: dict[str, Deferred]
    variables: dict[str, Deferred]
    aliases: tuple[str, ...]

    def for_new_rows(self) -> Scope:
        return Scope(self.constants, {}, self.aliases)

    def to_state(self) -> dict[str, Any]:
        return {
            "constants": {name: value.to_bytes() for name, value in self.constants.items()},
            "variables": {name: value.to_bytes() for name, value in self.variables.items()},
            "aliases": self.aliases,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Scope:
        constants, variables = (
            {name: Deferred(name, stored=stored) for name, stored in state[part].items()}
            for part in ("constants", "variables")
        )
        return cls(constants, variables, state["aliases"])
