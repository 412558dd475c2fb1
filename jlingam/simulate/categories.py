"""Tables in which some variables are categories or counts."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit
from jax.typing import ArrayLike

from jlingam.base.categories import Kind
from jlingam.base.checks import as_key, check_count
from jlingam.base.labels import index_of
from jlingam.base.status import concrete_only
from jlingam.graphs.orders import topological_order
from jlingam.runtime.compiling import compiled
from jlingam.simulate.models import Model, as_model, refuse_loops, sample

_LARGEST_LOG = 5.0  # of a count's mean, since the exponential of a heavy tail has no variance


def categorical(
    key: Array,
    source: Model | ArrayLike,
    n: int,
    *,
    unordered: Mapping[int, int] | None = None,
    ordered: Mapping[int, int] | None = None,
    counts: Iterable[int] = (),
    dispersion: float | Array = 0.0,
) -> Array:
    """Draw a table (n, m) with categories, whose levels are numbered from 0, and counts.

    A variable's offset and its parents' effects are the log of a count's mean (at most 5), or the
    log odds of a higher level. As a cause, a count is standardised, and the levels stand evenly
    from -1 to 1. Three or more unordered levels have another arrangement on each of their edges.

    Args:
        key: seeds the draws and the arrangements.
        source: as for `sample`.
        n: the number of rows.
        unordered: from each such variable's position to its number of levels; 2 for yes/no.
        ordered: likewise.
        counts: the positions of the counts.
        dispersion: a count's variance is its mean, plus this times the mean's square.

    Example:
        >>> X = categorical(jax.random.key(0), np.eye(4, k=-1), 1000, unordered={1: 3}, counts=[2])
        >>> np.unique(np.asarray(X)[:, 1]).tolist()
        [0.0, 1.0, 2.0]
    """
    source = as_model(source)
    m = source.adjacency.shape[-1]
    kinds = np.zeros(m, np.int32)
    levels = np.full(m, 2, np.int32)
    stated = unordered or {}, ordered or {}, dict.fromkeys(counts, 2)
    for kind, variables in zip((Kind.UNORDERED, Kind.ORDERED, Kind.COUNT), stated, strict=True):
        if not isinstance(variables, Mapping):
            raise ValueError("unordered and ordered give each variable its levels, as in {2: 3}.")
        for variable, count in variables.items():
            check_count("A category's levels", count, 2)
            if kinds[j := index_of(variable, None, m)]:
                raise ValueError(f"Variable {variable} is given two kinds.")
            kinds[j], levels[j] = kind, count
    _check_dispersion(dispersion)
    refuse_loops(source.adjacency, "categories or counts")
    noise_key, key = jax.random.split(as_key(key))
    no_edges = dataclasses.replace(source, adjacency=0 * source.adjacency, offset=0 * source.offset)
    noises = sample(noise_key, no_edges, n).T
    most = int(levels.max())
    return _draw(key, source.adjacency, source.offset, noises, kinds, levels, dispersion, most)


@concrete_only
def _check_dispersion(dispersion: float | Array) -> None:
    if not dispersion >= 0:
        raise ValueError(f"dispersion must be 0 or more, not {dispersion}.")


@compiled("most")
def _draw(
    key: Array,
    adjacency: Array,
    offset: Array,
    noises: Array,
    kinds: Array,
    levels: Array,
    dispersion: Array,
    most: int,
) -> Array:
    """Return the table (n, m), drawn in causal order. No variable has more than ``most`` levels."""
    m, n = noises.shape
    has_level = jnp.arange(most)[None] < levels[:, None]
    shuffle_key, *keys = jax.random.split(key, 4)
    draws = jax.random.uniform(shuffle_key, (2, m, m, most))
    is_shuffled = ((kinds == Kind.UNORDERED) & (levels > 2))[:, None] & has_level
    ranks = jnp.where(is_shuffled[None, None], draws, 1 + jnp.arange(most)[None, None, None])
    # From -1 to 1: [0, i, j] is the value of each level of j as a cause of i, and [1, j, i] is
    # how much j raises the log odds of each level of i.
    codes = 2 * jnp.argsort(ranks) / (levels - 1)[None, None, :, None] - 1

    def solve(columns: Array, i: Array) -> tuple[Array, None]:
        gamma_key, poisson_key, level_key = (jax.random.fold_in(each, i) for each in keys)
        as_levels = jnp.take_along_axis(codes[0, i], jnp.clip(columns, 0, most - 1).astype(int), 1)
        centred = columns - columns.mean(axis=1, keepdims=True)
        as_counts = centred / (columns.std(axis=1, keepdims=True) + 1e-9)
        cases = [(kinds == Kind.NUMBER)[:, None], (kinds == Kind.COUNT)[:, None]]
        effects = adjacency[i][:, None] * jnp.select(cases, [columns, as_counts], as_levels)
        total = offset[i] + effects.sum(axis=0)

        def count() -> Array:
            shape = 1 / (dispersion + 1e-9)
            spread = jnp.where(dispersion > 0, jax.random.gamma(gamma_key, shape, (n,)) / shape, 1)
            mean = spread * jnp.exp(jnp.minimum(total, _LARGEST_LOG))
            return jax.random.poisson(poisson_key, mean).astype(float)

        def unordered() -> Array:
            logits = (codes[1, :, i].T @ effects + offset[i] * codes[1, i, i][:, None]) / 2
            logits = jnp.where(has_level[i][:, None], logits * (levels[i] - 1), -jnp.inf)
            return jax.random.categorical(level_key, logits, axis=0).astype(float)

        def ordered() -> Array:
            cuts = logit(jnp.minimum(jnp.arange(1, most) / levels[i], 1))
            latent = total + jax.random.logistic(level_key, (n,))
            return jnp.sum(latent[None] > cuts[:, None], axis=0, dtype=float)

        by_kind = [lambda: total + noises[i], count, unordered, ordered]
        return columns.at[i].set(lax.switch(jnp.maximum(kinds[i] - 1, 0), by_kind)), None

    order, is_dag = topological_order(adjacency)
    return jnp.where(is_dag, lax.scan(solve, jnp.zeros_like(noises), order)[0].T, jnp.nan)
