"""Which variable started a fault."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.labels import Names, labels_of, listed
from jlingam.base.spec import Spec
from jlingam.base.status import Degenerate, Status, blank_if_invalid, is_traced, muted, report
from jlingam.data.faults import Pair, learnable, paired, scales_of
from jlingam.data.recordings import recordings
from jlingam.discovery.discover import discover
from jlingam.discovery.reread import Takes, check_takes, group_column
from jlingam.graphs.effects import reachable
from jlingam.graphs.fit import Fit, as_fit, mean_effects
from jlingam.graphs.graph import Graph
from jlingam.graphs.orders import topological_order
from jlingam.graphs.prior import among, as_prior
from jlingam.inference.faults.attribution import attributed
from jlingam.inference.faults.suspects import RootCauses
from jlingam.runtime.compiling import compiled
from jlingam.runtime.padding import padded_length
from jlingam.runtime.precision import as_float
from jlingam.runtime.staging import is_staging
from jlingam.stats.regression.changes import Rows, System, changes

_FARTHEST = 1e8  # deviations; a fourth power of more would overflow


def root_causes(
    normal: Any,
    faulty: Any,
    *,
    fit: Fit | None = None,
    key: Array | None = None,
    prior: Any = None,
) -> RootCauses:
    """Rank the variables by the evidence that their own mechanism changed.

    A variable that only followed its parents is no suspect. Each is tested for a shift, another
    spread and another strength, against the distribution of its own normal residuals.

    Args:
        normal: (n, m). Cells may be missing, and columns constant or collinear.
        faulty: (k, m), or one row. Named columns are matched by name.
        fit: the graph, in place of learning it by `discover`. That of a series brings its lags.
            One made by hand gives only the edges, and their strengths are estimated.
        key: as in `discover`.
        prior: likewise.

    Example:
        >>> import jlingam as jl
        >>> chain, (first, second) = jnp.eye(4, k=-1), jax.random.split(jax.random.key(0))
        >>> normal = jl.simulate.sample(first, chain, 1000)
        >>> root_causes(normal, jl.simulate.fault(second, chain, 10, 1)).culprits()
        [1]
    """
    if fit is not None:
        check_takes(fit, "root_causes", Takes.LAGS | Takes.HIDDEN_CAUSES)
    pair = paired(normal, faulty)
    scales, m = scales_of(pair.normal), pair.normal.shape[1]
    before, after = ((rows - scales.mean[None]) / scales.unit[None] for rows in pair[:2])
    if fit is None:
        effects, is_known, status = _learned(before, pair, key, prior)
    else:
        effects, is_known, status = _given(fit, prior, pair, scales.unit)
    lags, rows = effects.shape[1] // m - 1, None
    if lags:
        (before, _), (after, rows) = (
            _with_past(own, X, fit, lags) for own, X in ((before, normal), (after, faulty))
        )
    xp = jnp if is_traced(effects, scales) else np
    parents = effects != 0
    system = System(
        parents, as_float(xp.where(is_known[:, None], effects, np.nan)), scales.is_still
    )
    tables = (
        _rows(before, padded_length(*before.shape)),
        _rows(after, max(32, 1 << (len(after) - 1).bit_length())),
    )
    units = as_float(scales.mean), as_float(scales.unit)
    found = _ranked(*tables, system, units, status, _width(parents), bool(lags))
    report(found.status, "root_causes")
    if rows is not None:
        found = dataclasses.replace(found, onset=jax.device_put(rows)[found.onset])
    graph = dataclasses.replace(found.graph, names=pair.names)
    return dataclasses.replace(found, graph=graph, notes=tuple(pair.notes))


def _learned(before: Any, pair: Pair, key: Array | None, prior: Any) -> tuple[Any, Any, Any]:
    """Return the standardised effects (m, m), the rows (m,) whose strengths hold, and a status."""
    m = before.shape[1]
    known = as_prior(prior, pair.names, m)
    if is_traced(before, known, key) or is_staging():
        fit = discover(before, key=key, prior=known)
        return fit.adjacency, np.ones(m, bool), fit.status
    kept, effects, notes = learnable(before, labels_of(pair.names, m))
    pair.notes.extend(notes)
    is_known = np.ones(m, bool)
    if len(kept) > 1:
        rows = before[:, kept]
        try:
            with muted():
                fit = discover(
                    rows,
                    key=key,
                    prior=known and among(known, kept),
                    missing=bool(np.isnan(rows).any()),
                )
            effects[np.ix_(kept, kept)] = fit.adjacency
        except Degenerate:
            pair.notes.append("The normal rows gave no graph, so each variable was judged alone.")
    if known is not None:  # it may also be about the columns that were left out
        wanted, banned = np.asarray(known.edge) & (effects == 0), np.asarray(known.no_edge)
        effects[banned.any(axis=1, where=effects != 0)] = 0
        for i, j in np.argwhere(wanted):
            effects[j] *= not reachable(effects != 0)[j, i]
            effects[i, j], is_known[i] = 1, False
    return effects, is_known, np.int32(0)


def _given(fit: Any, prior: Any, pair: Pair, unit: Any) -> tuple[Any, Any, Any]:
    """As `_learned`, for effects (m, c), from a fit that may have other variables too."""
    if prior is not None:
        raise ValueError("A prior is for learning the graph, so give fit or prior, but not both.")
    if fit.order.ndim > 1:
        fit._require_single()
    if not is_traced(fit.status) and int(fit.status) >= Status.SINGULAR:
        report(fit.status, "The fit that root_causes was given")
    xp, m, theirs = jnp if is_traced(fit, unit) else np, len(unit), len(fit.order)
    places = _places(fit.names, pair, theirs, m)
    blocks = xp.pad(
        xp.asarray(mean_effects(fit)).reshape(theirs, -1, theirs), ((0, 1), (0, 0), (0, 1))
    )
    effects = blocks[places][:, :, places] * unit[None, None] / unit[:, None, None]
    is_estimated = (
        fit.lags > 0 or fit.hidden is not None or fit.unpruned is not None or fit.ica is not None
    )
    has_all = (effects != 0).sum(axis=(1, 2)) == (blocks != 0).sum(axis=(1, 2))[places]
    return effects.reshape(m, -1), has_all & is_estimated, fit.status


def _places(theirs: Names, pair: Pair, count: int, m: int) -> np.ndarray:
    """Find each column among a fit's ``count`` variables; one past them, if it is not there."""
    if not (theirs and pair.names):
        if count != m:
            raise ValueError(f"normal has {m} columns, but the fit has {count} variables.")
        return np.arange(m)
    if not set(theirs) & set(pair.names):
        raise ValueError(f"The fit has {listed(theirs)}, and none is a column of normal.")
    is_empty = np.isnan(pair.normal).all(axis=0)
    if alone := [
        name
        for name, empty in zip(pair.names, is_empty, strict=True)
        if not (name in theirs or empty)
    ]:
        pair.notes.append(f"Not in the fit, so judged alone: {listed(alone)}.")
    if absent := [name for name in theirs if name not in pair.names]:
        pair.notes.append(f"In the fit but not in the tables, so left out: {listed(absent)}.")
    return np.array([theirs.index(name) if name in theirs else count for name in pair.names])


def _with_past(values: Any, X: Any, fit: Any, lags: int) -> tuple[Any, np.ndarray]:
    """Put the rows (n, m) of ``X`` in time's order beside their past: (n, c), and their places."""
    xp, stretches = jnp if is_traced(values) else np, [np.arange(len(values))]
    if len(values) > 2 and hasattr(X, "columns"):
        with muted():
            stretches = [own.places for own in recordings(X, group_column(X, fit))[0]]
    windows = [
        np.pad(own, (lags, 0), constant_values=-1)[
            np.arange(len(own))[:, None] + np.arange(lags, -1, -1)
        ]
        for own in stretches
    ]
    places = np.concatenate(windows)
    unknown = xp.full((1, values.shape[1]), np.nan)
    return xp.concatenate([values, unknown])[places].reshape(len(places), -1), places[:, 0].astype(
        np.int32
    )


def _rows(values: Any, length: int) -> Rows:
    xp = jnp if is_traced(values) else np
    columns = xp.pad(
        values.T, ((0, 0), (0, 0 if xp is jnp else length - len(values))), constant_values=np.nan
    )
    seen = ~xp.isnan(columns)
    bounded = xp.where(xp.isinf(columns), np.nan, xp.clip(columns, -_FARTHEST, _FARTHEST))
    return Rows(as_float(xp.where(seen, bounded, 0)), seen)


def _width(parents: Any) -> int:
    """Bound the number of a variable's neighbours, by one of a few numbers."""
    m, c = parents.shape
    if is_traced(parents):
        return c
    return min(
        c,
        1 << int(max(8, (parents.sum(axis=1) + parents[:, :m].sum(axis=0)).max()) - 1).bit_length(),
    )


@compiled("width", "in_time")
def _ranked(
    normal: Rows,
    faulty: Rows,
    system: System,
    units: tuple[Array, Array],
    status: Array,
    width: int,
    in_time: bool,
) -> RootCauses:
    (m, c), (mean, unit) = system.parents.shape, units
    is_broken = jnp.isnan(normal.values).any() | jnp.isnan(faulty.values).any()
    status = jnp.maximum(status, is_broken * int(Status.NOT_FINITE)).astype(jnp.int32)
    is_compared = normal.seen.any(axis=1)[:, None]
    faulty = Rows(faulty.values * is_compared, faulty.seen & is_compared)
    found = changes(normal, faulty, system, width, in_time)
    is_judged = faulty.seen[:m].any(axis=1)
    effects = found.slopes * unit[:, None] / jnp.tile(unit, c // m)[None]
    order = topological_order(system.parents[:, :m])[0]
    graph = as_fit(Graph(effects, order, status), Spec(lags=c // m - 1), None)
    parts, explains = attributed(found, faulty)

    counted = faulty.seen[:m] & (jnp.arange(faulty.seen.shape[1])[None] >= found.onset[:, None])
    observed, shift = (
        jnp.mean(a, axis=1, where=counted) for a in (faulty.values[:m], found.residuals)
    )
    squares = jnp.sum((found.residuals - shift[:, None]) ** 2, axis=1, where=counted)
    spread = jnp.where(
        counted.sum(axis=1) > 1, jnp.sqrt(squares / (counted.sum(axis=1) - 1) / found.variance), 1
    )
    # A shift beyond the normal values also shows as a large mean square.
    is_shift = (found.kind == 1) & (shift**2 > (spread**2 - 1) * found.variance) & (spread > 0.9)
    p_value = jnp.minimum(is_judged.sum() * jnp.exp(-found.evidence), 1)
    figures = (
        found.evidence,
        p_value,
        mean + unit * observed,
        mean + unit * (observed - shift),
        spread,
        parts * unit[:, None],
    )
    score, p_value, observed, expected, spread, parts = (
        blank_if_invalid(a, status) for a in figures
    )
    return RootCauses(
        ranking=jnp.argsort(jnp.where(is_judged, -found.evidence, 1)),
        score=score,
        p_value=p_value,
        change=jnp.where(is_shift, 0, found.kind),
        observed=observed,
        expected=expected,
        spread=spread,
        contributions=parts,
        explains=explains,
        graph=graph,
        status=status,
        onset=found.onset if in_time else None,
    )
