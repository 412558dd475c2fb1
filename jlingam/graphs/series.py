"""The graph of a time series: effects within a step, and after each lag."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.checks import MOST_CELLS, check_count
from jlingam.base.labels import Variable, lagged_labels
from jlingam.base.result import static
from jlingam.base.status import is_traced, warn
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.background import Background
from jlingam.graphs.effects import path_sums, reachable
from jlingam.graphs.fit import Graph
from jlingam.graphs.lag_rules import EVERY_LAG, lag_and_index
from jlingam.runtime.compiling import compiled


class SeriesFit(Graph):
    """A structural vector autoregression.

    A method of two variables is about one step, unless the cause is an earlier value: ``a[t-1]``.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the effect of j on i within a step, in the data's units.
        order: (m,), the variables with causes first, within a step.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        lagged: (lags, m, m); ``[k - 1, i, j]`` is the direct effect of j on i after k steps.
        unpruned: (m, (lags + 1) m), all those effects side by side, before pruning.
        adapted: what it allowed for, as in a `Fit`.
        group: the column that told the recordings apart, if one did.
        background: the cycles, trend, hidden factors and drivers that it allowed for.
        missing: as in a `Fit`.
    """

    lagged: Array = dataclasses.field(kw_only=True)
    unpruned: Array | None = None
    adapted: Adaptation | None = None
    group: Variable | None = static(default=None)
    background: Background | None = None
    missing: Array | None = None

    _DETAILS = (*Graph._DETAILS, "background")

    def impulse_responses(self, steps: int = 10, *, cumulative: bool = False) -> Array:
        """Follow a unit shock to each variable's noise: (steps + 1, m, m).

        ``[h, i, j]`` is how far i has moved h steps after the shock to j, along all paths. If
        ``cumulative``, it is the sum of those moves so far, which is the effect of a lasting shock.
        """
        check_count("steps", steps, 0, min(10**6, MOST_CELLS // self.order.shape[-1] ** 2))
        return _responses(self.adjacency, self.lagged, steps, bool(cumulative))

    def index(self, variable: Variable) -> int:
        """Return a variable's position j; for its value k steps earlier, k m + j."""
        if (index := self._index_at_any_lag(variable)) >= len(self._causes):
            raise ValueError(
                f"There is no variable named {variable!r}: the lags end at {self.lagged.shape[-3]}."
            )
        return index

    def _index_at_any_lag(self, variable: Variable) -> int:
        lag, j = lag_and_index(variable, self.names, self.order.shape[-1])
        if lag == EVERY_LAG:
            raise ValueError(f"Name one lag, as in {self._label(j + len(self.labels))!r}.")
        return lag * self.order.shape[-1] + j

    def precedes(self, first: Variable, second: Variable) -> Array:
        """Tell whether ``first`` is at an earlier step than ``second``, or earlier within one."""
        (before, j), (after, i) = (self._lag_and_index(v) for v in (first, second))
        within = super().precedes(self.labels[j], self.labels[i])
        return within if before == after else jnp.full_like(within, before > after)

    def direct_effect(self, cause: Variable, effect: Variable) -> Array:
        """Return the strength of the edge ``cause -> effect``."""
        lag, i, j = self._edge(self.index(cause), effect)
        return self.lagged[..., lag - 1, i, j] if lag else self.adjacency[..., i, j]

    def total_effect(self, cause: Variable, effect: Variable) -> Array:
        """Sum the products of the strengths along every path from ``cause`` to ``effect``.

        The cause may lie further back than the fit's lags.
        """
        lag, i, j = self._edge(self._index_at_any_lag(cause), effect)
        if not lag:
            self._warn_if_delayed("total_effect", (i, j))
        return (
            self.impulse_responses(lag)[..., lag, i, j]
            if lag
            else path_sums(self.adjacency)[..., i, j]
        )

    def _warn_if_delayed(self, method: str, pair: tuple[int, int] | tuple[()] = ()) -> None:
        """Say that ``method`` leaves out the paths with a lagged edge, if the ``pair`` has any."""
        if is_traced(self) or self.order.ndim > 1:
            return
        m = len(self.order)
        edges = np.asarray(self._effects).reshape(m, -1, m) != 0
        later, reach = (
            edges[:, 1:].any(axis=1),
            reachable(edges.any(axis=1)) | np.eye(m, dtype=bool),
        )
        if (reach @ later @ reach)[pair].any():
            warn(
                f"{method} is about one step, and leaves out the effects through lagged edges. For "
                "effects over time, call impulse_responses."
            )

    def _lag_and_index(self, variable: Variable) -> tuple[int, int]:
        return divmod(self.index(variable), self.order.shape[-1])

    def _edge(self, cause: int, effect: Variable) -> tuple[int, int, int]:
        (lag, j), (own, i) = divmod(cause, self.order.shape[-1]), self._lag_and_index(effect)
        if own:
            raise ValueError(f"The effect must be at the present step: {self.labels[i]!r}.")
        return lag, i, j

    @property
    def _effects(self) -> Array:
        return side_by_side(self.adjacency, self.lagged)

    @property
    def _causes(self) -> tuple[str, ...]:
        return lagged_labels(self.labels, self.lagged.shape[-3])


def side_by_side(within: Any, lagged: Any) -> Any:
    """Join figures (..., m, m) and (..., lags, m, m) into (..., m, (lags + 1) m)."""
    xp = jnp if is_traced(within, lagged) else np  # NumPy compiles nothing
    past = xp.moveaxis(xp.asarray(lagged), -3, -2).reshape(*within.shape[:-1], -1)
    return xp.concatenate([within, past], axis=-1)


@compiled()
def by_lag(figures: Array) -> tuple[Array, Array]:
    """Invert `side_by_side`."""
    m = figures.shape[-2]
    return figures[..., :m], jnp.moveaxis(
        figures[..., m:].reshape(*figures.shape[:-1], -1, m), -2, -3
    )


def split_by_lag(result: Any, figures: Sequence[str]) -> Any:
    """Part a result's ``figures`` (m, (lags + 1) m) between itself and a copy, its ``lagged``."""
    parts = {name: by_lag(getattr(result, name)) for name in _present(result, figures)}
    lagged = dataclasses.replace(result, **{name: part[1] for name, part in parts.items()})
    return dataclasses.replace(
        result, lagged=lagged, **{name: part[0] for name, part in parts.items()}
    )


def joined_by_lag(result: Any, figures: Sequence[str]) -> Any:
    """Invert `split_by_lag`, if the result has anything ``lagged``."""
    if (lagged := result.lagged) is None:
        return result
    joined = {
        name: side_by_side(getattr(result, name), getattr(lagged, name))
        for name in _present(result, figures)
    }
    return dataclasses.replace(result, lagged=None, **joined)


def _present(result: Any, figures: Sequence[str]) -> list[str]:
    return [name for name in figures if getattr(result, name) is not None]


@compiled("steps", "cumulative")
def _responses(within: Array, lagged: Array, steps: int, cumulative: bool) -> Array:
    def of_one(within: Array, lagged: Array) -> Array:
        at_once = path_sums(within) + jnp.eye(len(within))

        def advance(recent: Array, _: None) -> tuple[Array, Array]:
            response = at_once @ jnp.einsum("kij,kjl->il", lagged, recent)
            return jnp.concatenate([response[None], recent[:-1]]), recent[0]

        return lax.scan(advance, jnp.zeros_like(lagged).at[0].set(at_once), length=steps + 1)[1]

    responses = jnp.vectorize(of_one, signature="(m,m),(k,m,m)->(h,m,m)")(within, lagged)
    return responses.cumsum(axis=-3) if cumulative else responses
