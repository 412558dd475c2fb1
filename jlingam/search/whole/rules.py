"""Which whole models a search may visit, and what each pays for its edges and hidden causes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.graphs.effects import ancestors
from jlingam.graphs.prior import Prior
from jlingam.stats import tuning


class Rules(NamedTuple):
    """What a model may and must have. Each mask has j -> i at [i, j]."""

    allowed: Array  # (m, m + k) the edges and loadings that may exist
    required: Array  # (m, m + k) those that must
    path: Array  # (m, m) the paths that must exist
    no_path: Array  # (m, m) those that must not; the diagonal forbids a loop through its variable
    edge_penalty: Array


def rules_for(
    dag: Array, prior: Prior | None, is_fixed: Array, may_loop: Array | bool, edge_penalty: Array
) -> Rules:
    """Return the rules with no hidden cause. What ``is_fixed`` (m,) keeps its ``dag`` edges."""
    is_itself, nothing = jnp.eye(len(dag), dtype=bool), jnp.zeros_like(dag)
    edge, no_edge, path, no_path = nothing, nothing, nothing, nothing
    if prior is not None:
        known = prior.with_loops or prior
        edge, no_edge, path, no_path = known.edge, known.no_edge, known.path, known.no_path
    return Rules(
        allowed=jnp.where(is_fixed[:, None], dag, ~no_edge & ~is_itself),
        required=jnp.where(is_fixed[:, None], dag, edge),
        path=path,
        no_path=no_path | jnp.diag(is_fixed | jnp.logical_not(may_loop)),
        edge_penalty=edge_penalty,
    )


def on_forbidden_paths(rules: Rules, is_present: Array) -> Array:
    """Mark the entries (m, m + k) that lie on a forbidden path, or would if they were added."""
    m, s = is_present.shape
    leads_to = (ancestors(is_present[:, :m]) | jnp.eye(m, dtype=bool)).astype(float)
    return jnp.pad(leads_to.T @ rules.no_path @ leads_to.T > 0, ((0, 0), (0, s - m)))


def obeys(rules: Rules, is_present: Array) -> Array:
    """Tell whether the edges and loadings (m, m + k) meet the ``rules``."""
    paths = ancestors(is_present[:, : len(is_present)])
    is_wrong = jnp.where(is_present, ~rules.allowed, rules.required)
    return ~(is_wrong.any() | jnp.where(paths, rules.no_path, rules.path).any())


def entry_penalties(rules: Rules, is_present: Array) -> Array:
    """Return what each edge and loading (m, m + k) costs, beside those that are present."""
    m, s = is_present.shape
    of_edges = 1 + tuning.SECOND_ARROW_PENALTY * is_present[:, :m].T
    of_loadings = jnp.full((m, s - m), tuning.LOADING_PENALTY)
    return rules.edge_penalty * jnp.hstack([of_edges, of_loadings])


def total_penalty(rules: Rules, is_present: Array) -> Array:
    """Return the penalty of a model with these edges and loadings (m, m + k)."""
    edges, loadings = jnp.split(is_present, [len(is_present)], axis=1)
    return rules.edge_penalty * (
        edges.sum()
        + tuning.SECOND_ARROW_PENALTY * jnp.sum(edges & edges.T) / 2
        + tuning.LOADING_PENALTY * loadings.sum()
        + tuning.HIDDEN_CAUSE_PENALTY * loadings.any(axis=0).sum()
    )
