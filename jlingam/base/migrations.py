"""Opening the JSON results and the checkpoints that earlier releases saved.

`tests/fixtures` has a sample of each. A field that a result has gained since needs nothing here to
open from JSON: it has a default.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jlingam.base.spec import Design, Spec
from jlingam.base.status import Status

# Leaves that results gained after checkpoints were first saved.
_LATER_LEAVES = re.compile(
    r".*\.(adapted\.\w+|outliers|serial|heteroscedastic|nonlinear|selective_p_value"
    r"|required|control|repeats|scale|samples\.\w+|recipe\.key|untested|mechanisms\.(origins|steps)"
    r"|size|has_moved|undirected|tied|confounded|possible|hidden|loadings|equivalents"
    r"|fragile|unpruned|comparison\.\w+|equations\.\w+|ranges|outside|step|standardizer"
    r"|predictions\.\w+): .*"
)
# The later leaves that an earlier result implies: each is a copy of this neighbour.
_COPIES = {
    "unpruned": "adjacency",
    "equivalents": "adjacency",
    "possible": "estimate",
    "comparison.rival": "fit.adjacency",
}
# Release 0.1 had a class of fit for each kind of data, and each is now a `Fit`.
_DESIGNS = {
    "Fit": Design.ONE_POPULATION,
    "SeriesFit": Design.ONE_POPULATION,
    "GroupsFit": Design.GROUPS,
    "SeriesGroupsFit": Design.GROUPS,
    "ExperimentsFit": Design.EXPERIMENTS,
}


def stored_name(path: str) -> str:
    """Return the name that a field, or the path to a leaf, has had in files since release 0.1."""
    return re.sub(r"(^|\.)_reliability\b", r"\1reliability", path)


def migrate_result(type_name: str, fields: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return today's class name and fields for a saved result, whose ``fields`` are decoded."""
    if type_name in _DESIGNS and "spec" not in fields:
        kept = {
            name: value for name, value in fields.items() if name not in ("group", "categories")
        }
        return "Fit", kept | {"spec": _spec_of(_DESIGNS[type_name], fields)}
    if type_name == "Analysis":  # the inverse of `stored_name`
        fields["_reliability"] = fields.pop("reliability")
    return type_name, fields


def migrate_leaves(
    saved: Mapping[str, np.ndarray], wanted: Collection[str]
) -> dict[str, ArrayLike] | None:
    """Return a value for each ``wanted`` leaf that is newer than a checkpoint's ``saved`` ones.

    Each is named as "path: type[shape]", and a saved one has a first axis for its trials. Returns
    ``None`` if they differ in any other way.
    """
    by_path = {_path(leaf): values for leaf, values in saved.items()}
    added = [leaf for leaf in wanted if leaf not in saved]
    # The checks of `discover_hidden` had bows while it could not fit them, before `confounded`.
    retired = {re.sub(r"\.confounded$", ".bows", _path(leaf)) for leaf in added}
    lost = set(by_path) - set(map(_path, wanted)) - retired
    if lost or not all(map(_LATER_LEAVES.fullmatch, added)):
        return None
    found: dict[str, ArrayLike] = {}
    for leaf in added:
        path, shape = _path(leaf), json.loads(leaf[leaf.rindex("[") :])
        if path not in by_path:
            copy = _copy_of_neighbour(path, shape, by_path)
            found[leaf] = _blank(leaf) if copy is None else copy
        elif path.endswith(".hidden") and (rows := _padded(by_path[path], shape)) is not None:
            found[leaf] = rows
        else:
            return None
    return found


def _path(leaf: str) -> str:
    return leaf.rpartition(": ")[0]


def _copy_of_neighbour(
    path: str, shape: list[int], saved: Mapping[str, np.ndarray]
) -> np.ndarray | None:
    """Return the values that `_COPIES` gives a leaf, with an axis for any equivalent models."""
    for name, source in _COPIES.items():
        if (
            path.endswith(f".{name}")
            and (values := saved.get(path[: -len(name)] + source)) is not None
        ):
            axis = -1 if name == "possible" else -3
            return values if values.ndim > len(shape) else np.expand_dims(values, axis)
    return None


def _padded(hidden: np.ndarray, shape: list[int]) -> np.ndarray | None:
    """Give the saved ``hidden`` (trials, ..., k, m) another k, if only padding is lost."""
    if min(len(shape), hidden.ndim - 1) < 2:  # a caller's own leaf of that name
        return None
    *batch, k, m = shape
    if [*hidden.shape[1:-2], hidden.shape[-1]] != [*batch, m] or hidden[..., k:, :].any():
        return None
    padded = np.zeros((len(hidden), *shape), bool)
    padded[..., : hidden.shape[-2], :] = hidden[..., :k, :]
    return padded


def _blank(leaf: str) -> float:
    """Return what stands for a leaf that was not saved. Resamples that were not count as failed."""
    if ".samples.status: " in leaf:
        return Status.SINGULAR
    if ".comparison.choice: " in leaf:  # `Choice.NOT_TRIED`
        return 4
    if re.search(r"\.(mechanisms\.steps|step): ", leaf):  # counts and effects were in whole units
        return 1
    if re.search(r"\.predictions\.(error|no_change|change): ", leaf):
        return np.nan
    return np.nan if re.search(r"(p_value|\.scale|\.size|\.ranges|\.standardizer): ", leaf) else 0


def _spec_of(design: Design, fit: dict[str, Any]) -> Spec:
    """Work out how the data were read, for a fit from before fits kept their spec."""
    lagged, background, categories = map(fit.get, ("lagged", "background", "categories"))
    has_adapted = fit.get("adapted") is not None
    return Spec(
        design=design,
        group=fit.get("group"),
        lags=0 if lagged is None else lagged.shape[-3],
        periods=background.stated if background else (),
        drivers=background.drivers if background else (),
        finds_background=background is not None and has_adapted,
        missing=fit.get("missing") is not None,
        categorical=categories,
        finds_kinds=fit.get("mechanisms") is not None and has_adapted,
    )
