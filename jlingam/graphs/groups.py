"""One graph, with each group's own strengths."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.categories import Categories
from jlingam.base.labels import Variable, index_of
from jlingam.base.result import static
from jlingam.base.status import is_traced
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.fit import Fit, Graph
from jlingam.graphs.mechanisms import Mechanisms
from jlingam.graphs.series import SeriesFit, side_by_side

DIFFERENCE_LEVEL = 0.05


class GroupsFit(Graph):
    """A DAG that several groups share. Its methods give an effect for each group.

    Where one strength stands for an edge, as in `edges`, it is the mean over all rows.

    Attributes:
        adjacency: (groups, m, m); ``[g, i, j]`` is the direct effect of j on i in group g.
        order: (m,), the variables with causes first.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        sizes: (groups,), their numbers of rows.
        difference_p_value: (m, m), Cochran's test that an edge has one strength in all groups.
        unpruned: (m, m), the mean effect of every earlier variable on each one.
        adapted: what it allowed for, as in a `Fit`.
        groups: the groups' labels.
        group: the column that held those, if one did.
        required: as in a `Fit`.
        missing: likewise.
        categories: likewise.
        mechanisms: likewise, with each group's own effects.
    """

    sizes: Array = dataclasses.field(kw_only=True)
    difference_p_value: Array = dataclasses.field(kw_only=True)
    unpruned: Array | None = None
    adapted: Adaptation | None = None
    groups: tuple[str, ...] = static(default=())
    group: Variable | None = static(default=None)
    required: Array | None = None
    missing: Array | None = None
    categories: Categories | None = None
    mechanisms: Mechanisms | None = None

    @property
    def differs(self) -> Array:
        """(m, m), the edges whose strength differs between groups, at 5% over all the edges."""
        edges = (self._effects != 0).sum(axis=(-2, -1), keepdims=True)
        return (self.difference_p_value * edges < DIFFERENCE_LEVEL) & (edges > 0)

    def of_group(self, group: Variable) -> Any:
        """Return one group's graph, by label or position, for the functions that take a `Fit`."""
        k = self._group_index(group)
        kept = {
            name: getattr(self, name) for name in ("adapted", "required", "missing", "categories")
        }
        kept["mechanisms"] = self.mechanisms and self.mechanisms.of_group(k)
        return Fit(self.adjacency[..., k, :, :], self.order, self.status, self.names, **kept)

    def _populations(self) -> dict[str | None, Mechanisms]:
        own = self.mechanisms
        return {label: own.of_group(k) for k, label in enumerate(self.groups)} if own else {}

    def _group_index(self, group: Variable) -> int:
        """A file's label "1.0" or "007" is also named by its number, unless that is a position."""
        try:
            return index_of(group, self.groups, self.sizes.shape[-1])
        except ValueError:
            same = [k for k, own in enumerate(self.groups) if _number(own) == _number(group)]
            if len(same) != 1 or str(group) in self.groups:
                raise
            return same[0]

    @property
    def _anonymous(self) -> "GroupsFit":
        return dataclasses.replace(super()._anonymous, groups=(), group=None)

    @property
    def _strengths(self) -> Array:
        return self.adjacency

    @property
    def _effects(self) -> Array:
        mean = self._averaged(self._strengths)
        xp = jnp if is_traced(mean) else np
        return xp.where((mean == 0) & (xp.asarray(self._strengths) != 0).any(axis=-3), 1e-9, mean)

    def _averaged(self, figures: Any, power: int = 1) -> Any:
        """Sum ``figures`` (groups, m, m), each times that ``power`` of its share of the rows."""
        sizes, figures = (
            (self.sizes, figures)
            if is_traced(self, figures)
            else jax.device_get((self.sizes, figures))
        )
        shares = (sizes / sizes.sum(axis=-1, keepdims=True)).astype(figures.dtype)
        return (figures * shares[..., None, None] ** power).sum(axis=-3)


class SeriesGroupsFit(GroupsFit, SeriesFit):
    """A structural vector autoregression whose edges several groups share.

    ``adjacency``, ``lagged`` and the impulse responses have a leading axis for the groups. In
    ``differs`` and ``difference_p_value`` the lags stand side by side, as in ``unpruned``.
    """

    def of_group(self, group: Variable) -> SeriesFit:
        """Return one group's graph, by label or position, as the fit of a series."""
        k, axis = self._group_index(group), self.order.ndim - 1
        within, lagged, background = jax.tree.map(
            lambda each: jnp.take(each, k, axis), (self.adjacency, self.lagged, self.background)
        )
        kept: dict[str, Any] = {"adapted": self.adapted, "missing": self.missing}
        return SeriesFit(
            within,
            self.order,
            self.status,
            self.names,
            lagged=lagged,
            background=background,
            **kept,
        )

    @property
    def _strengths(self) -> Array:
        return side_by_side(self.adjacency, self.lagged)


def _number(label: Variable) -> float:
    try:
        return float(label)
    except ValueError:
        return np.nan
