"""How a public object pickles, and how any release's file is opened."""

from __future__ import annotations

import copyreg
import pickle
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from weakid.errors import WeakIDError
from weakid.storage import format1
from weakid.storage.records import stored
from weakid.storage.values import UnknownTypeError, decode, encode

FORMAT_VERSION = 2

_Class = TypeVar("_Class", bound=type)


def reduce(
    instance: Any, strict: bool = False, deflate: bool = False
) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Implement `__reduce__` for an instance of a stored class. `deflate` makes it smaller, and slower."""
    plain = encode(instance, strict)
    if deflate:
        plain = "deflated", zlib.compress(pickle.dumps(plain, protocol=4))
    payload = pickle.dumps(plain, protocol=4)
    return restore, (FORMAT_VERSION, type(instance).__name__, payload, zlib.crc32(payload))


def restore(version: int, tag: str, payload: bytes, extra: Any) -> Any:
    """Rebuild what `reduce` took apart. `extra` is a checksum, and in format 1 a user's subclass."""
    if version > FORMAT_VERSION:
        raise WeakIDError(
            f"This {tag} was saved by a newer weakid, in format {version}; this release reads "
            f"formats up to {FORMAT_VERSION}. Upgrade weakid to open it."
        )
    if version > 1 and zlib.crc32(payload) != extra:
        raise WeakIDError(f"This saved {tag} is damaged: its contents do not match their checksum.")
    with _explained(f"This saved {tag}"):
        return (
            format1.restore(tag, payload, extra) if version == 1 else decode(pickle.loads(payload))
        )


# Every release looks for this function here, and so can at least say that a file is too new.
restore.__module__ = "weakid.models.storage"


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
    with _explained("The file"):
        if hasattr(file, "read"):
            return format1.Unpickler(file).load()
        with open(file, "rb") as opened:
            return format1.Unpickler(opened).load()


@contextmanager
def _explained(subject: str) -> Iterator[None]:
    try:
        yield
    except UnknownTypeError as error:
        raise WeakIDError(f"{subject} cannot be opened: {error}.") from None
    except (WeakIDError, OSError, Warning):
        raise
    except (pickle.UnpicklingError, EOFError) as error:
        raise WeakIDError(f"{subject} is cut short, damaged or no saved fit ({error}).") from error
    except Exception as error:
        raise WeakIDError(
            f"{subject} is no saved fit, or needs a module or a version that is not installed "
            f"({error!r}). Install it, "
            "or open the file where it was made and save it again with this release of weakid, "
            "whose files do not depend on NumPy, pandas or pyarrow."
        ) from error
