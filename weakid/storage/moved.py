"""Old names of modules, which the ordinary pickles of earlier releases hold.

weakid 0.2 pickled `ols` and the first stages as statsmodels does, with the IV fit's inner objects.
"""

from __future__ import annotations

import importlib
import sys
import types

# The old and the new path of modules whose unpickled objects are still used.
_MOVED = {
    "core.cr2": "core.variance.cr2",
    "inputs.coding": "inputs.formulas.coding",
    "inputs.formula": "inputs.formulas.formula",
    "inputs.panel": "inputs.time.panel",
    "inputs.recipe": "inputs.formulas.recipe",
}
# Objects of these modules need only unpickle. They belong to a problem, which is rebuilt after loading.
_GONE = {
    "core": "basis condense effects factored hat jackknife leave_out neighbours piecewise projection "
    "span wide_rows",
    "covariance": "small_sample weighted_clusters working_model",
}


def install_old_modules() -> None:
    # cloudpickle names `restore` only if its module is loaded. Otherwise it copies the function's
    # bytecode into the file, which another version of Python cannot run.
    importlib.import_module("weakid.models.storage")
    for old, new in _MOVED.items():
        sys.modules[f"weakid.{old}"] = importlib.import_module(f"weakid.{new}")
    for package, names in _GONE.items():
        for name in names.split():
            sys.modules[f"weakid.{package}.{name}"] = _Placeholders(f"weakid.{package}.{name}")


class _Placeholders(types.ModuleType):
    """A module that supplies an empty class for any name that pickle asks for."""

    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return vars(self).setdefault(name, type(name, (), {"__module__": self.__name__}))
