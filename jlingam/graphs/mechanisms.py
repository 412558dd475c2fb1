"""The equations of a graph with categories or counts, and their effects level by level."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jlingam.base.categories import Categories, Kind
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.base.status import is_traced
from jlingam.graphs.effects import reachable

_MEASURES = {Kind.NUMBER: "difference", Kind.COUNT: "rate ratio"}


class LevelEffect(NamedTuple):
    """One contrast of an edge, with the effect's other parents held fixed."""

    cause: Variable
    effect: Variable
    cause_level: str | None  # ``None`` for one unit more of a number or a count
    cause_baseline: str | None
    effect_level: str | None  # ``None`` for a number, a count, or any higher ordered level
    effect_baseline: str | None
    measure: str  # "difference", "odds ratio" or "rate ratio"
    estimate: float
    lower: float
    upper: float
    group: str | None = None


class Mechanisms(Result):
    """Each variable's equation, in d terms: a number, a count, or a level that is no baseline.

    Term j is variable j's first. With groups, the last four have a leading axis for them.

    Attributes:
        kinds: (m,); 0 for a number, 2 a count, 3 an unordered or yes/no variable, 4 an ordered one.
        owners: (d,), each term's variable.
        ends: (m, 2), the least and the greatest value that each variable had.
        undirected: (m, m), the edges between categories that would fit as well reversed.
        estimate: (d, d), the effect of one unit of term j on term i, as a difference or the log of
            a ratio. An ordered category has one equation, in the row of its first term.
        standard_error: (d, d); 0 where nothing is estimated.
        means: (d,), of the terms.
        constants: (m, w), the predictors of a category or a count where all terms have their means.
    """

    kinds: Array
    owners: Array
    ends: Array
    undirected: Array
    estimate: Array
    standard_error: Array
    means: Array
    constants: Array

    def of_group(self, k: int) -> "Mechanisms":
        """Return those of one group."""
        own = self.estimate, self.standard_error, self.means, self.constants
        shared = self.kinds, self.owners, self.ends, self.undirected
        return Mechanisms(*shared, *(jnp.take(a, k, self.kinds.ndim - 1) for a in own))


def level_effects(
    mechanisms: Mechanisms,
    categories: Categories | None,
    edges: Sequence[tuple[int, int]],
    variables: Sequence[Variable],
    level: float,
    group: str | None = None,
) -> Iterator[LevelEffect]:
    """List the contrasts of those ``edges``, each (effect, cause), that are not between numbers."""
    own, z = jax.device_get(mechanisms), scipy.special.ndtri((1 + level) / 2)

    def contrasts(j: int, as_effect: bool) -> Iterator[tuple[Any, ...]]:
        terms, is_stated = (
            np.flatnonzero(own.owners == j).tolist(),
            categories and j in categories.columns,
        )
        if as_effect and own.kinds[j] == Kind.UNORDERED and not is_stated:
            yield j, f"{own.ends[j, 1]:g}", f"{own.ends[j, 0]:g}"
        elif not is_stated or (as_effect and own.kinds[j] == Kind.ORDERED):
            yield j, None, None
        else:
            names = (categories and categories.levels[j]) or [
                f"level {k}" for k in range(len(terms) + 1)
            ]
            yield from ((term, name, names[0]) for term, name in zip(terms, names[1:], strict=True))

    for i, j in edges:
        if not (own.kinds[i] or (own.kinds[j] and categories and j in categories.columns)):
            continue
        measure = _MEASURES.get(own.kinds[i].item(), "odds ratio")
        for row, *of_effect in contrasts(i, True):
            for column, *of_cause in contrasts(j, False):
                if error := float(own.standard_error[row, column]):
                    figures = float(own.estimate[row, column]) + z * error * np.array([0, -1, 1])
                    figures = np.exp(np.minimum(figures, 700)) if own.kinds[i] else figures
                    pair = variables[j], variables[i], *of_cause, *of_effect
                    yield LevelEffect._make((*pair, measure, *figures.tolist(), group))


def check_paths(
    adjacency: Array, categories: Categories, labels: Sequence[str], cause: int, effect: int
) -> None:
    """Refuse to multiply strengths through a category, or from or to one of many levels."""
    reach = np.ones((m := len(labels), m), bool)
    if not is_traced(adjacency):
        reach = reachable((np.asarray(adjacency) != 0).reshape(-1, m, m).any(axis=0))
    for j in categories.columns:
        is_end = j in (cause, effect) and len(categories.levels[j]) != 2
        if (is_end and reach[effect, cause]) or (
            j not in (cause, effect) and reach[j, cause] and reach[effect, j]
        ):
            raise ValueError(
                f"A product of strengths means nothing on a path that has the category "
                f"{labels[j]!r}. Compare the rows that intervene gives for two settings."
            )


def undirected_edges(edges: Array, is_open: Array) -> Array:
    """Mark those of a DAG's ``edges`` (m, m) that an equivalent graph may have reversed.

    Only the ``is_open`` (m, m) can be. Colliders direct some, and Meek's first two rules more.
    """
    apart = 1.0 * ~(edges | edges.T | jnp.eye(len(edges), dtype=bool))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        known = 1.0 * carry[0]
        more = carry[0] | edges & (apart @ known.T + known @ known > 0)
        return more, (more != carry[0]).any()

    first = edges & (~is_open | (1.0 * edges @ apart > 0))
    return edges & ~lax.while_loop(lambda carry: carry[1], spread, (first, jnp.asarray(True)))[0]
