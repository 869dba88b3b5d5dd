"""Open what format 1 stored. No other module knows the layout of that release.

Its models and fits are a tag and a state of dicts. Its tests, regions and draws are ordinary pickles,
which name internal classes. Those names stay importable as shells: empty classes whose instances pickle
fills with attributes, and which `_converted` then turns into today's objects.
"""

from __future__ import annotations

import io
import pickle
import re
import sys
import types
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from weakid.storage.records import BY_TAG, State

_NAMES = {
    "core.covariance": "Covariance",
    "core.effects": "Effects",
    "core.linear": "Projection Rows",
    "core.pooling": "Pooling",
    "core.sources": "AffineSource FunctionSource LinearSource SubsetSource",
    "inference.gel_methods": "GelMethod",
    "inference.linear": "LinearProblem Variance",
    "inference.linear_subvector": "SubvectorTester",
    "inference.linear_tester": "LinearGelTester LinearTester",
    "inference.methods": "Method",
    "inference.moment": "MomentProblem",
    "inference.moment_tester": "MomentTester",
    "inputs.moment_function": "Call",
    "resampling.boundary": "_correction",
    "resampling.coefficient_bootstrap": "_Experiment _Reference",
    "resampling.coefficient_statistic": "CoefficientStatistic",
    "resampling.engine": "Engine",
    "resampling.moment_bootstrap": "_ArExperiment _ArReference",
    "resampling.result": "BootstrapReference",
    "resampling.rules": "BoundaryReference QuadraticReference SignedReference",
    "resampling.schemes": "Scheme",
    "resampling.subsample": "_both_sides",
}
_OLD = {(f"weakid.{path}", name) for path, names in _NAMES.items() for name in names.split()}


def install_shells() -> None:
    """Give each old name that has moved a class that pickle can fill. Call it after all imports."""
    for path, name in _OLD:
        module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).setdefault(name, type(name, (), {"__module__": path}))


class Unpickler(pickle.Unpickler):
    """Finds NumPy's internals under either of their names."""

    def find_class(self, module: str, name: str) -> Any:
        own = "numpy.core" if np.__version__.startswith("1.") else "numpy._core"
        return super().find_class(re.sub(r"^numpy\._?core", own, module), name)


def restore(tag: str, payload: bytes, subclass: Any, dump: Callable[[Any], bytes]) -> Any:
    """Rebuild a model or a fit. `dump` pickles a moment function's data as the current format does."""
    try:
        state = Unpickler(io.BytesIO(payload)).load()
    except (ImportError, AttributeError, TypeError):
        # Unlike pickle itself, pandas opens the objects of its own earlier releases.
        state = pd.read_pickle(io.BytesIO(payload))
    if tag == "ResultsWrapper":
        return _new(tag, _results=state["results"])
    state = _results(state) if tag.endswith("Results") else _model(state, dump)
    return BY_TAG[tag.replace("MomentG", "G")].build(state, subclass)


def set_state(answer: Any, state: State) -> None:
    """Fill a test, set, region or diagnostics from the attributes in an ordinary pickle."""
    state = {name: _converted(value) for name, value in state.items()}
    if isinstance(state.get("_tester"), tuple):
        state["_problem"], state["_test"], state["_matrix"] = state.pop("_tester")
    vars(answer).update(state)


def _new(tag: str, old: State | None = None, **changed: Any) -> Any:
    """Build today's record from those of its fields that are given."""
    state = {**(old or {}), **changed}
    serializer = BY_TAG[tag]
    return serializer.build({name: state[name] for name in serializer.fields if name in state})


def _deferred(pickled: dict[str, bytes]) -> State:
    return {name: _new("Deferred", name=name, pickled=value) for name, value in pickled.items()}


def _model(old: State, dump: Callable[[Any], bytes]) -> State:
    sample = (old.get("design") or old)["sample"]
    sample = _new("Sample", sample, table=_new("Table", sample["table"]))
    if "function" in old:
        function = _moment_function(old["function"], dump)
        data = _new("MomentData", function=function, sample=sample, nobs=old["nobs"])
        return {"_options": {}, "_dataset": data}
    if recipe := old["design"]["recipe"]:
        scope = recipe["scope"]
        held = {part: _deferred(scope[part]) for part in ("constants", "variables")}
        recipe = _new(
            "Recipe",
            recipe,
            formula=_new("Formula", recipe["formula"]),
            scope=_new("Scope", scope, **held),
            blocks=tuple(_new("Block", block) for block in recipe["blocks"]),
            learnt=_deferred(recipe["learnt"]),
        )
    design = _new("Design", old["design"], sample=sample, recipe=recipe)
    projection = old["projection"] and _new("Projection", old["projection"])
    data = _new("LinearData", design=design, stored_projection=projection)
    return {"_options": old["options"], "_dataset": data}


def _moment_function(old: State, dump: Callable[[Any], bytes]) -> Any:
    data = old["data"] if isinstance(old["data"], bytes) else dump(old["data"])
    held = _deferred({"data": data, "moments": old["moments"], "jacobian": old["jacobian"]})
    shapes = {"moments": old["shape"], "jacobian": (*old["shape"], len(old["names"]))}
    calls = {
        name: _new("Call", function=held[name], data=held["data"], shape=shape)
        for name, shape in shapes.items()
        if old[name] is not None
    }
    return _new("MomentFunction", {**old, "jacobian": None}, **calls)


def _results(old: State) -> State:
    details = old["details"]
    options = old["details"].get("options", {})
    covariance = _covariance(old["problem"]["covariance"])
    fit = _new(
        "Fit",
        details if "rule" in details else {**details, "kappa": 1.0},
        estimate=_new("Estimate", old["estimate"]),
        estimator=_estimator(details.get("rule", ("kclass", 0.0)), {**details, **options}),
        notes=old["settings"]["notes"],
    )
    return {
        "model": old["model"],
        "_covariance": covariance,
        "_stored_variances": _variances(old["problem"].get("variances", {}), covariance),
        "_fit": fit,
        "_stored_settings": _new("FitSettings", old["settings"], options=options),
    }


def _estimator(rule: tuple[str, float], options: State) -> Any:
    kind, value = rule
    if kind == "kclass":
        return _new("KClassEstimator", excess=value)
    if kind == "liml":
        is_fuller = value or options.get("overid_method") == "fuller-lr"
        return _new("FullerEstimator" if is_fuller else "LIMLEstimator", eta=value)
    if kind in ("el", "et", "gel-cue"):
        return _new("GELEstimator", options, rho=kind.removeprefix("gel-"))
    return _new("GMMEstimator", options, method=kind)


def _covariance(old: State) -> Any:
    tags = {"nonrobust": "Homoskedastic", "HC0": "Heteroskedastic", "HC1": "Heteroskedastic"}
    tags |= {"HC2": "LeverageAdjusted", "HC3": "LeverageAdjusted", "HAC": "HAC"}
    tags |= {"hac-panel": "PanelHAC", "hac-groupsum": "DriscollKraay", "cluster": "Clustered"}
    tag = "TwoWayClustered" if len(old["cluster_counts"]) == 2 else tags[old["kind"]]
    return _new(tag, old, name=old["kind"])


def _variances(old: dict[str, State | None], covariance: Any) -> State:
    """Convert the cached variances. One had a note only if it left out two-way clusters' overlap."""

    def one(kind: str, variance: State) -> Any:
        used = covariance.uncorrected() if kind == "score" else covariance
        return _new("Variance", variance, covariance=used.definite() if variance["notes"] else used)

    return {kind: variance and one(kind, variance) for kind, variance in old.items()}


def _converted(value: Any) -> Any:
    """Return today's form of a shell, and anything else as it is."""
    if isinstance(value, partial):  # the size correction of a subsampling test
        tag = "IVCorrection" if value.func.__name__ == "_both_sides" else "BoundaryCorrection"
        return _new(tag, dict(zip(BY_TAG[tag].fields, value.args, strict=True)))
    name = type(value).__name__
    if (type(value).__module__, name) not in _OLD:
        return value
    old = {field: _converted(part) for field, part in vars(value).items()}
    if name.endswith("Tester"):
        return _tested(name, old)
    return _CHANGED[name](old) if name in _CHANGED else _new(name, old)


def _tested(name: str, old: State) -> tuple[Any, Any, np.ndarray]:
    """Convert an old tester to the problem, the test and the restrictions from which it is rebuilt."""
    test = old["method"]
    covariance = old["method"].covariance
    if name == "SubvectorTester":
        loadings = old["_problem"].projection.loadings
        return old["_problem"], test, old["_normals"][:, 1:] @ loadings[1:, 1:] / loadings[0, 0]
    if name == "MomentTester":
        # The test holds what it needs of the sizes, and the parameters are in the tested order.
        size = len(old["_centre"])
        held = {"moments": old["_source"], "centre": old["_centre"], "errors": old["_errors"]}
        sizes = {"names": ("",) * size, "nobs": 0, "n_moments": 0}
        return (
            _new("MomentProblem", held, covariance=covariance, **sizes),
            test,
            np.eye(old["_p"], size),
        )
    kind = getattr(test, "variance", "centered")
    problem = _new(
        "LinearProblem",
        projection=old["_projection"],
        rows=old.get("_rows"),
        covariance=covariance,
        names=("",) * len(old["_matrix"]),
        variances={kind: _new("Variance", matrix=old["_variance"], covariance=covariance)},
    )
    return problem, test, old["_matrix"]


def _linear_problem(old: State) -> Any:
    variances = {kind: found and vars(found) for kind, found in old["variances"].items()}
    return _new("LinearProblem", old, variances=_variances(variances, old["covariance"]))


def _experiment(old: State) -> Any:
    statistic = old["statistic"]
    wald = statistic["rule"] and _estimator(statistic["rule"], {})
    return _new("CoefficientBootstrap", old, test=statistic["method"], wald=wald)


_CHANGED: dict[str, Callable[[State], Any]] = {
    "Covariance": _covariance,
    "Method": lambda old: _new(f"{old['key']} test", old),
    "GelMethod": lambda old: _new(f"{old['key']} test", old),
    "LinearProblem": _linear_problem,
    "CoefficientStatistic": dict,
    "_Experiment": _experiment,
    "_ArExperiment": lambda old: _new("MomentARBootstrap", old, test=old["tester"][1]),
    "_Reference": partial(_new, "BootstrapReference"),
    "_ArReference": partial(_new, "BootstrapReference"),
}
