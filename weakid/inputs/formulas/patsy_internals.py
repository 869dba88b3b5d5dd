"""The names that weakid takes from outside patsy's documented interface."""

from __future__ import annotations

import importlib
from typing import Any

from weakid.errors import FormulaError


def patsy_internal(module: str, name: str) -> Any:
    """Return ``patsy.module.name``, or say which patsy has it."""
    try:
        return getattr(importlib.import_module(f"patsy.{module}"), name)
    except (ImportError, AttributeError):
        raise FormulaError(
            f"Formulas need patsy.{module}.{name}, which the installed patsy lacks. Install "
            "'patsy>=1.0.1,<1.1', or build the model from arrays."
        ) from None
