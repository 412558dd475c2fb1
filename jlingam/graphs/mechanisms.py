"""The equations of a graph with categories or counts, and their effects level by level."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jlingam.base.categories import Categories, Kind
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.graphs.effects import reachable
from jlingam.graphs.orders import precedence
from jlingam.runtime.staging import may_be_nonzero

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

    Term j is variable j's first. With groups, the four fields from ``estimate`` on have a leading
    axis for them.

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
        origins: (m,), the value that stands for a count of 0.
        steps: (m,), what a count of one more adds to it.
    """

    kinds: Array
    owners: Array
    ends: Array
    undirected: Array
    estimate: Array
    standard_error: Array
    means: Array
    constants: Array
    origins: Array | None = None
    steps: Array | None = None

    def of_group(self, k: Array | int) -> "Mechanisms":
        """Return the equations of group k."""
        fields = "estimate", "standard_error", "means", "constants"
        axis = self.kinds.ndim - 1
        return dataclasses.replace(self, **{f: jnp.take(getattr(self, f), k, axis) for f in fields})


def level_effects(
    mechanisms: Mechanisms,
    categories: Categories | None,
    edges: Sequence[tuple[int, int]],
    variables: Sequence[Variable],
    level: float,
    group: str | None = None,
) -> Iterator[LevelEffect]:
    """Yield the contrasts of those ``edges``, each (effect, cause), that are not between numbers.

    The limits are Wald's, estimate ± z standard errors, on the log scale for a ratio.
    """
    model = jax.device_get(mechanisms)
    z = scipy.special.ndtri((1 + level) / 2)
    levels = {j: categories.levels[j] for j in categories.columns} if categories else {}

    def contrasts(j: int, as_effect: bool) -> Sequence[tuple[int, str | None, str | None]]:
        """List the (term, level, baseline) of variable j."""
        if as_effect and model.kinds[j] == Kind.UNORDERED and j not in levels:  # two values
            return [(j, f"{model.ends[j, 1]:g}", f"{model.ends[j, 0]:g}")]
        if j not in levels or (as_effect and model.kinds[j] == Kind.ORDERED):
            return [(j, None, None)]
        terms = np.flatnonzero(model.owners == j).tolist()
        baseline, *others = levels[j] or [f"level {k}" for k in range(len(terms) + 1)]
        return [(term, name, baseline) for term, name in zip(terms, others, strict=True)]

    for i, j in edges:
        if model.kinds[i] == Kind.NUMBER and (model.kinds[j] == Kind.NUMBER or j not in levels):
            continue
        pairs = itertools.product(contrasts(i, as_effect=True), contrasts(j, as_effect=False))
        for (row, effect_level, effect_baseline), (column, cause_level, cause_baseline) in pairs:
            if not (error := float(model.standard_error[row, column])):
                continue
            figures = float(model.estimate[row, column]) + z * error * np.array([0, -1, 1])
            if model.kinds[i] != Kind.NUMBER:
                figures = np.exp(np.minimum(figures, 700))  # more would overflow
            estimate, lower, upper = figures.tolist()
            yield LevelEffect(
                cause=variables[j],
                effect=variables[i],
                cause_level=cause_level,
                cause_baseline=cause_baseline,
                effect_level=effect_level,
                effect_baseline=effect_baseline,
                measure=_MEASURES.get(model.kinds[i].item(), "odds ratio"),
                estimate=estimate,
                lower=lower,
                upper=upper,
                group=group,
            )


def check_paths(
    adjacency: Array,
    categories: Categories,
    labels: Sequence[str],
    cause: int,
    effect: int,
    remedy: str = "Use analysis.effect, or compare the rows that intervene gives for two settings.",
) -> None:
    """Refuse to multiply strengths through a category, or from or to one of many levels."""
    m = len(labels)
    reach = reachable(may_be_nonzero(adjacency).reshape(-1, m, m).max(axis=0))
    for j in categories.columns:
        if j in (cause, effect):
            is_in_the_way = reach[effect, cause] and len(categories.levels[j]) != 2
        else:
            is_in_the_way = reach[j, cause] and reach[effect, j]
        if is_in_the_way:
            raise ValueError(
                f"A product of strengths means nothing on a path that has the category "
                f"{labels[j]!r}. {remedy}"
            )


def undirected_edges(edges: Array, is_open: Array) -> Array:
    """Mark those of a DAG's ``edges`` (m, m) that an equivalent graph may have reversed.

    Only the ``is_open`` (m, m) can be. Colliders direct some. Meek's first two rules then direct
    j -> i if k -> j and k is not adjacent to i, or if j -> k -> i.
    """
    nonadjacent = (~(edges | edges.T | jnp.eye(len(edges), dtype=bool))).astype(float)

    def apply_rules(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        directed, _ = carry
        arrows = directed.astype(float)
        more = directed | (edges & (nonadjacent @ arrows.T + arrows @ arrows > 0))
        return more, (more != directed).any()

    in_collider = edges.astype(float) @ nonadjacent > 0
    start = edges & (~is_open | in_collider), jnp.asarray(True)
    return edges & ~lax.while_loop(lambda carry: carry[1], apply_rules, start)[0]


def random_orientation(edges: Array, undirected: Array, seed: Array) -> tuple[Array, Array]:
    """Direct the ``undirected`` among a DAG's ``edges`` (m, m) at random; also return an order.

    The next variable is one with the most undirected neighbours before it, which makes no new
    collider (Tarjan and Yannakakis 1984). Any variable of a connected set is as likely to lead it.
    """
    m, directed, linked = len(edges), edges & ~undirected, undirected | undirected.T
    ties = jax.random.uniform(jax.random.wrap_key_data(seed, impl="threefry2x32"), (m,))

    def place_next(is_placed: Array, _: None) -> tuple[Array, Array]:
        is_ready = ~is_placed & ~(directed & ~is_placed[None]).any(axis=1)
        chosen = jnp.where(is_ready, (linked & is_placed[None]).sum(axis=1) + ties, -1).argmax()
        return is_placed.at[chosen].set(True), chosen

    order = lax.scan(place_next, jnp.zeros(m, bool), length=m)[1]
    return directed | (linked & precedence(order)), order
