"""One graph for several groups, by `discover`'s search."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.best_graph import best_graph
from jlingam.adapt.categories import read_as, with_mechanisms, with_strengths
from jlingam.adapt.choosing import score_of
from jlingam.adapt.reading import trimmed
from jlingam.base.labels import Names, Variable, labels_of, listed
from jlingam.base.status import Status, blank_if_invalid, is_traced, warn
from jlingam.data.groups import prepare_groups
from jlingam.data.kinds import in_terms
from jlingam.data.series import Layout
from jlingam.data.table import Table
from jlingam.discovery.series import background_of
from jlingam.graphs.fit import Fit, finished
from jlingam.graphs.groups import GroupsFit, SeriesGroupsFit
from jlingam.graphs.orders import precedence, widened
from jlingam.graphs.series import by_lag
from jlingam.runtime.compiling import compiled
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.implicit import solved
from jlingam.scores.categorical import Categorical
from jlingam.scores.grouped import Grouped
from jlingam.scores.interface import Noise
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.regression.grouped import overdispersion


@with_enough_precision
def discover_groups(
    tables: Any,
    *,
    key: Array | None = None,
    prior: Any = None,
    group: Variable | None = None,
    adapt: bool = True,
    score: Noise | None = None,
    missing: bool = False,
    weights: Any = None,
    lags: int = 0,
    periods: Any = (),
    drivers: Any = (),
    categorical: Any = (),
) -> GroupsFit:
    """Estimate one DAG from several groups, each with its own strengths, means and noises.

    An edge's evidence is pooled as far as its strengths agree, and added up where they do not. The
    search is that of `discover`, and allows for the same flaws.

    Args:
        tables: a list or dict of tables (rows, m) of any lengths, a stack (groups, rows, m), or
            one table with a ``group`` column.
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`.
        group: the column whose values name the groups.
        adapt: as in `discover`.
        score: as in `discover`.
        missing: as in `discover`.
        weights: (rows,) for each table, given as the tables are.
        lags: if above 0, each group is a time series, and this is the longest lag tried.
        periods: with ``lags``, as in `discover_series`.
        drivers: likewise.
        categorical: as in `discover`, but not with ``lags``.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 2, 500))
        >>> fit = discover_groups(
        ...     [jnp.stack([x, b * x + e], axis=1) for b, x, e in zip((1, -1), cause, noise)]
        ... )
        >>> fit.direct_effect(0, 1).round().tolist(), bool(fit.differs[1, 0])
        ([1.0, -1.0], True)
    """
    layout = Layout(lags, group, missing, weights, periods, drivers, adapt)
    table = prepare_groups(tables, "discover_groups", layout, **read_as(categorical, adapt, score))
    table, found = best_graph(table, "discover_groups", key, prior, adapt, score)
    assert table.groups
    found = with_strengths(found, table)
    fit = solved(_compared, None, trimmed(table, found.adapted)._anonymous, found)
    details: dict[str, Any] = {
        "required": found.required,
        "missing": table.missing_cells if missing else None,
    }
    details |= {"background": background_of(table, layout)} if lags else {}
    fit = dataclasses.replace(fit, groups=table.groups.labels, group=group, **details)
    if not table.drawn:
        _warn_of_small_groups(fit, table.names)
    return finished(with_mechanisms(fit, table, prior), table.names, "discover_groups")


def _warn_of_small_groups(fit: GroupsFit, names: Names) -> None:
    if is_traced(fit) or fit.status >= Status.SINGULAR:
        return
    parents, labels = (fit._effects != 0).sum(axis=1), labels_of(names, len(fit.order))
    for group, size in zip(fit.groups, np.asarray(fit.sizes), strict=True):
        if crowded := [labels[i] for i in np.flatnonzero(parents + 2 > size)]:
            warn(
                f"The {size} rows of group {group!r} cannot determine the effects on "
                f"{listed(crowded)}, so ignore its strengths for those."
            )


def _differences(table: Table, edges: Array, slopes: Array, absent: Array) -> Array:
    """Test each edge for one strength in all groups, by Cochran's Q with robust variances."""
    score = score_of(table)
    assert isinstance(score, Grouped)
    rows = score.members.n
    freedom = jnp.maximum(rows[:, None] - 1 - edges.sum(axis=1)[None], 1)[..., None]

    robust = table.each(lambda group: score_of(group).slopes(edges)[1])
    # In a small group the robust variance is often too small, so the plain one is its floor.
    fits = score.regressions(jnp.arange(len(edges)), edges)
    plain = fits.variances[..., None] / fits.pivots / freedom
    # In common units, but near the standardised ones, which any precision can square.
    units = table.in_data_units(jnp.ones_like(slopes))
    units /= units.max(axis=0, keepdims=True)
    has_freedom = rows[:, None, None] - 1.5 > edges.sum(axis=1)[None, :, None]
    weights = 1 / (jnp.maximum(jnp.nan_to_num(robust), plain) * units**2 + 1e-30)
    weights = jnp.where(has_freedom, weights, 1e-30)
    mean = jnp.average(slopes * units, axis=0, weights=weights, keepdims=True)
    squares = weights * (slopes * units - mean) ** 2
    spread = jnp.sum(freedom * jnp.log1p(squares / freedom), axis=0)  # from Student's t to z
    spread /= overdispersion(score.members.gram, rows, edges, absent)
    return chi_square_tail(jnp.where(edges, spread, 0), len(slopes) - 1)


def _differences_by_level(table: Table, edges: Array, absent: Array) -> Array:
    """Test each pair of terms, with Bonferroni's correction within an edge."""
    score = Categorical.of(table, score_of)
    slopes = table.each(lambda group: Categorical.of(group, score_of).term_slopes(edges)[0])
    used, others = score.term_parents(edges), score.term_parents(absent)
    logs = jnp.log(_differences(in_terms(table), used, slopes, others) + 1e-30)
    return jnp.minimum(jnp.exp(score.blocks.gathered(logs).min(axis=2)) * score.contrasts, 1)


@compiled()
def _compared(table: Table, found: Fit) -> GroupsFit:
    assert table.groups
    edges = (found.adjacency != 0).any(axis=0)
    absent = widened(precedence(found.order), edges.shape[1], True) & ~edges
    if table.levels:
        p_value = _differences_by_level(table, edges, absent)
    else:
        p_value = _differences(table, edges, table.in_standard_units(found.adjacency), absent)
    kind: Any = GroupsFit
    within = found.adjacency
    if table.past:
        within, lagged = by_lag(found.adjacency)
        kind = functools.partial(SeriesGroupsFit, lagged=lagged)
    fit = kind(
        within,
        found.order,
        found.status,
        sizes=table.groups.sizes,
        difference_p_value=blank_if_invalid(p_value, found.status),
        adapted=found.adapted,
    )
    return dataclasses.replace(fit, unpruned=fit._averaged(found.unpruned))
