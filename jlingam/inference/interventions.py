"""The rows as they would have been, had some variables been set."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.adapt.given import check_kind, shared_names
from jlingam.base.labels import Names, Variable, by_index, column_names, index_of, labels_of
from jlingam.base.status import Status, is_traced, report
from jlingam.data.checks import Data, as_floats, check_finite
from jlingam.data.frames import like
from jlingam.graphs.effects import path_sums
from jlingam.graphs.fit import Fit
from jlingam.graphs.mixed import MixedFit
from jlingam.runtime.compiling import compiled, is_staging
from jlingam.runtime.precision import full_precision, unmasked


@full_precision
def intervene(X: Data, fit: Fit | MixedFit, settings: Mapping[Variable, ArrayLike]) -> Any:
    """Return the rows (n, m) as they would have been with some variables set.

    Each set variable is cut off from its causes, and the change spreads along the fit's linear
    effects. Every row keeps its own noise, which includes any hidden causes. The result is the same
    kind of table as ``X``, with its labels; under a transform it is a JAX array.

    Args:
        X: (n, m), any rows of the fit's variables. If the fit allowed missing cells, a cell is NaN
            where it, or a value that was replaced above it, is unknown.
        fit: a DAG, with or without hidden causes.
        settings: from each variable to its value, or to one (n,) for each row.

    Example:
        >>> chain = Fit.from_adjacency([[0, 0, 0], [2, 0, 0], [0, 3, 0]], names=["a", "b", "c"])
        >>> intervene(np.array([[1.0, 2.5, 7.0]]), chain, {"b": 3.5}).tolist()
        [[1.0, 3.5, 10.0]]
    """
    check_kind(fit, "intervene", (Fit, MixedFit))
    own = column_names(X)
    rows: Any = jnp.asarray(X, float) if is_traced(X) else as_floats(X, own)
    if rows.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {rows.shape}.")
    n, m = rows.shape
    names = shared_names(own, (m,), fit)
    if not is_traced(X):
        has_gaps = getattr(fit, "missing", None) is not None
        check_finite(np.where(np.isnan(rows) & has_gaps, 0, rows), names)
    if not is_traced(fit.status) and int(fit.status) >= Status.SINGULAR:
        report(fit.status, "The fit that intervene was given")
    chosen = _checked(settings, X, names, n, m)
    is_set = np.isin(np.arange(m), list(chosen))
    # On the host the rows keep their 64 bits, which an offset such as a date may need.
    xp: Any = jnp if is_traced(X, fit, chosen) or is_staging() else np
    responses = xp.asarray(_responses(fit.adjacency, is_set))
    wanted = xp.stack([xp.broadcast_to(chosen.get(j, 0.0), n) for j in range(m)], axis=1)
    lost = xp.isnan(rows) & is_set[None]
    changes = xp.where(is_set[None] & ~lost, wanted - rows, 0) @ responses.T
    unknown = xp.where(lost @ (responses.T != 0), np.nan, 0)
    moved = xp.where(is_set[None], wanted, rows + changes + unknown)
    return like(X, moved) if xp is np else moved


def _checked(settings: Any, X: Data, names: Names, n: int, m: int) -> dict[int, Any]:
    if not isinstance(settings, Mapping):
        raise ValueError("settings must be a dict from variables to values, such as {'dose': 2.0}.")
    chosen: dict[int, Any] = {}
    for variable, given in settings.items():
        j = index_of(variable, names, m)
        label = repr(labels_of(names, m)[j])
        if j in chosen:
            raise ValueError(f"The variable {label} is set twice.")
        given = by_index(given, X, f"the setting of {label}")
        try:
            value = jnp.asarray(given, float) if is_traced(given) else _on_host(given)
        except (TypeError, ValueError):
            raise ValueError(f"The setting of {label} must be finite numbers.") from None
        if value.shape not in ((), (n,)):
            raise ValueError(
                f"The setting of {label} must be one value, or one for each of the {n} rows, "
                f"not the shape {value.shape}."
            )
        chosen[j] = value
    return chosen


def _on_host(given: Any) -> np.ndarray:
    return np.asarray_chkfinite(unmasked(given), np.float64)


@compiled()
def _responses(adjacency: Array, is_set: Array) -> Array:
    """Return the total effects (m, m) in the graph that lacks the edges into the set variables."""
    return path_sums(adjacency * ~is_set[:, None])
