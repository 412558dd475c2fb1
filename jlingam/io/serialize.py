"""Results as JSON, and back.

The object has ``format_version``; for a result with a graph, the readable ``variables``, ``order``,
``adjacency``, ``edges`` and ``hidden_causes``; and ``result``, from which it is rebuilt. There, a
result is {"type", "fields"} and an array is {"dtype", "shape", "values"}, in row-major order, with
"nan", "inf" and "-inf" as text.
"""

import dataclasses
import json
import math
import pathlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jlingam.analysis import Analysis
from jlingam.base.categories import Categories
from jlingam.base.files import PathLike
from jlingam.base.migrations import migrate_result, stored_name
from jlingam.base.pickling import Unsaved, name_of
from jlingam.base.result import Result
from jlingam.base.spec import Spec
from jlingam.base.status import Status
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.background import Background
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit
from jlingam.graphs.mechanisms import Mechanisms
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import Prior
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.checks.model_fit import FitTest
from jlingam.inference.checks.plausible import PlausibleOrders
from jlingam.inference.checks.predictions import Predictions
from jlingam.inference.checks.wald import WaldTest
from jlingam.inference.effects.effect import Effect, Effects
from jlingam.inference.effects.paths import Path
from jlingam.inference.faults.suspects import RootCauses
from jlingam.inference.recipe import Recipe, Remark
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.p_value import MultiscalePValue
from jlingam.inference.resampling.postponed import Postponed
from jlingam.inference.resampling.psi import PsiModel, polynomial, singular
from jlingam.inference.resampling.support import Support
from jlingam.report.edges import edge_table
from jlingam.report.effect_table import effect_records
from jlingam.report.faults import suspect_records
from jlingam.report.predictions import prediction_keys
from jlingam.report.structure import structure_keys
from jlingam.stats import gaussian, kurtosis, log_cosh, skewness
from jlingam.stats.ica.fastica import ICA
from jlingam.sweeps.study import Study

FORMAT_VERSION = 1

# These names, and the classes' field names, are part of the format.
_TYPES: dict[str, type[Result]] = {
    kind.__name__: kind
    for kind in (
        Adaptation,
        Analysis,
        Assumptions,
        Background,
        Bootstrap,
        Categories,
        Comparison,
        Effect,
        Effects,
        Fit,
        FitTest,
        ICA,
        Mechanisms,
        MixedFit,
        MultiscaleBootstrap,
        MultiscalePValue,
        Path,
        PlausibleOrders,
        Predictions,
        Prior,
        Recipe,
        RootCauses,
        Spec,
        StructuralEquations,
        Study,
        Support,
        WaldTest,
    )
}
_CONTRASTS = {f.__name__: f for f in (log_cosh, gaussian, kurtosis, skewness)}


def to_json(result: Result) -> str:
    """Return a result as JSON. A caller's functions are saved by name.

    It computes nothing, so an analysis has its multiscale p-values only if they have been drawn.
    """
    return to_json_with_effects(result, ())


def to_json_with_effects(
    result: Result, effects: Sequence[Effect | Effects], predictions: Predictions | None = None
) -> str:
    """Return `to_json`'s document, with these ``effects`` and ``predictions`` as readable keys."""
    if not isinstance(result, Result):
        raise _cannot_hold(result)
    try:
        stored = _encode(result)
    except jax.errors.TracerArrayConversionError:
        raise _cannot_hold(result) from None
    document: dict[str, object] = {"format_version": FORMAT_VERSION}
    if result._is_single():
        graph = getattr(result, "fit", result)
        if isinstance(graph, Fit) and graph.status < Status.SINGULAR:
            document |= _readable_graph(result)
        if isinstance(result, RootCauses) and result.status < Status.SINGULAR:
            document["suspects"] = suspect_records(result)
        if isinstance(result, Effect | Effects):
            effects = [result]
        if isinstance(result, Analysis | Predictions):
            predictions = result.predictions if isinstance(result, Analysis) else result
    document |= prediction_keys(predictions)
    if effects:
        document["effects"] = [record for effect in effects for record in effect_records(effect)]
    return json.dumps(document | {"result": stored}, allow_nan=False)


def from_json(text: str | bytes) -> Any:
    """Rebuild the result that `to_json` or ``jlingam fit --json`` wrote."""
    try:
        document = json.loads(text)
        version = document["format_version"]
        if version == FORMAT_VERSION:
            return _decode(document["result"])
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(
            f"This is not a whole jlingam result ({type(error).__name__}: {error})."
        ) from None
    raise ValueError(
        f"The result has format version {version}, and this release reads version "
        f"{FORMAT_VERSION}. Upgrade jlingam."
    )


def load(path: PathLike) -> Any:
    """Read a result from a JSON file."""
    return from_json(pathlib.Path(path).read_bytes())


def _readable_graph(result: Result) -> dict[str, object]:
    """Return the keys that describe a result's graph to a person or to another program."""
    table = edge_table(result)
    fit, labels = table.fit, table.fit.labels
    keys: dict[str, object] = {
        "variables": labels,
        "order": np.asarray(fit.order).tolist(),
        "adjacency": np.asarray(fit.adjacency).tolist(),
        "edges": table.records(),
    }
    if contrasts := table.level_effects():
        keys["level_effects"] = [contrast._asdict() for contrast in contrasts]
    if fit.lags:
        keys["lagged"] = np.asarray(fit.lagged).tolist()
    if fit.sizes is not None:
        keys["groups"] = fit.groups
    if fit.targets is not None:
        keys["targets"] = {
            experiment: [labels[j] for j in np.flatnonzero(is_target)]
            for experiment, is_target in zip(fit.experiments, np.asarray(fit.targets), strict=False)
        }
    if fit.control is not None and np.any(fit.control):
        keys["control"] = fit.experiments[np.argmax(fit.control)]
    if fit.notices:
        keys["notices"] = fit.notices
    return keys | structure_keys(table)


def _cannot_hold(value: object) -> ValueError:
    return ValueError(
        f"JSON can hold a concrete {', '.join(_TYPES)}; not this {type(value).__name__}."
    )


def _encode(value: object) -> object:
    if isinstance(value, Study):
        cells = tuple(map(_in_plain_containers, value.cells))
        value = dataclasses.replace(value, cells=cells)
    if isinstance(value, Result):
        if _TYPES.get(type(value).__name__) is not type(value):
            raise _cannot_hold(value)
        fields = {
            stored_name(field.name): _encode(getattr(value, field.name))
            for field in dataclasses.fields(value)
            if getattr(value, field.name) is not None or field.default is not None
        }
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, Postponed):
        return {"postponed": _encode(value.result), "fingerprint": value.fingerprint}
    if isinstance(value, PsiModel):
        built_in = _built_in_model(value.name, value.parameters) == value
        bounds = _encode(np.array(value.bounds))
        return {"psi": value.name, "built_in": built_in, "starts": value.starts, "bounds": bounds}
    if isinstance(value, Remark):
        return {"remark": value.text}
    if isinstance(value, tuple):
        return list(map(_encode, value))
    if isinstance(value, dict):
        return {"items": _encode(tuple(value.items()))}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        if value.dtype.kind == "c":
            raise _cannot_hold(1j)
        values = [v if math.isfinite(v) else str(v) for v in np.asarray(value).ravel().tolist()]
        return {"dtype": str(value.dtype), "shape": value.shape, "values": values}
    if callable(value):
        name = name_of(value)
        return {"contrast": name, "built_in": _CONTRASTS.get(name) is value}
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": str(value)}
    return value


def _in_plain_containers(tree: object) -> object:
    """Return what a trial returned in dicts and tuples, with the same name for each array."""
    if tree is None or isinstance(tree, Result | jax.Array | np.ndarray):
        return tree
    parts = jax.tree.leaves_with_path(tree, is_leaf=lambda part: part is not tree)
    plain = {
        getattr(step, "key", jax.tree_util.keystr((step,), simple=True)): _in_plain_containers(part)
        for (step,), part in parts
    }
    return tuple(plain.values()) if type(tree) in (tuple, list) else plain


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "type" in value:
        fields = {name: _decode(field) for name, field in value["fields"].items()}
        type_name, fields = migrate_result(value["type"], fields)
        return _TYPES[type_name](**fields)
    if "items" in value:
        return dict(_decode(value["items"]))
    if "number" in value:
        return float(value["number"])
    if "postponed" in value:
        return Postponed(value["fingerprint"], _decode(value["postponed"]))
    if "psi" in value:
        if value["built_in"]:
            return _built_in_model(value["psi"], len(value["starts"][0]))
        return PsiModel(
            value["psi"], Unsaved(value["psi"]), value["starts"], _decode(value["bounds"])
        )
    if "remark" in value:
        return Remark(value["remark"])
    if "contrast" in value:
        return _CONTRASTS[value["contrast"]] if value["built_in"] else Unsaved(value["contrast"])
    numbers = [float(v) if isinstance(v, str) else v for v in value["values"]]
    array = np.array(numbers, value["dtype"]).reshape(value["shape"])
    # What was saved in 64-bit mode stays in NumPy otherwise, so that no digit is lost.
    fits_in_jax = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if fits_in_jax else array


def _built_in_model(name: str, parameters: int) -> PsiModel | None:
    if name == f"poly.{parameters}":
        return polynomial(parameters)
    return singular(parameters) if name == f"sing.{parameters}" and parameters >= 3 else None
