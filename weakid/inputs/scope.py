"""The caller's variables and functions that a formula uses, in a form that can be saved."""

from __future__ import annotations

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from weakid.errors import NotComputableError
from weakid.inputs.time.panel import Panel
from weakid.storage import format1
from weakid.storage.records import stored
from weakid.storage.values import dump_foreign


@stored("Deferred", "name pickled")
class Deferred:
    """A user's object that is rebuilt from a saved file only when it is needed.

    A function may fail to pickle, or to load in another environment. That must not keep the rest
    of a saved fit from opening.
    """

    def __init__(self, name: str, value: Any = None, pickled: bytes | None = None) -> None:
        self.name = name
        self._value = value
        self._pickled = pickled

    @property
    def value(self) -> Any:
        if self._pickled is not None:
            try:
                self._value = format1.Unpickler(io.BytesIO(self._pickled)).load()
            except Exception as error:
                raise NotComputableError(
                    f"This needs {self.name!r}, which could not be restored from the saved file "
                    f"({error}). Make its module importable, or build the model again."
                ) from error
            self._pickled = None
        return self._value

    @property
    def pickled(self) -> bytes:
        try:
            return dump_foreign(self.value)
        except NotComputableError:
            return self._pickled or b""  # it may yet open elsewhere

    def __reduce__(self) -> tuple[Callable[..., Deferred], tuple[Any, ...]]:
        return Deferred, (self.name, None, self.pickled)


@stored("Scope", "constants variables aliases panel")
@dataclass(frozen=True, eq=False)
class Scope:
    """The caller's objects that a formula names.

    Attributes
    ----------
    constants : dict
        Functions and values that hold for any rows.
    variables : dict
        Arrays with one entry for each row of the fit's data.
    aliases : tuple of str
        The caller's names for the data frame itself.
    panel : Panel, optional
        The unit and the time, for lags.
    """

    constants: dict[str, Deferred]
    variables: dict[str, Deferred]
    aliases: tuple[str, ...]
    panel: Panel | None = None

    def for_new_rows(self) -> Scope:
        return replace(self, variables={})
