"""The options of a fit that only its Wald tests and its printout use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class FitSettings:
    """`df_inference` replaces the residual degrees of freedom in t and F tests if it is set."""

    cov_kwds: dict[str, Any]
    use_t: bool
    df_inference: int | None
    notes: tuple[str, ...] = ()
