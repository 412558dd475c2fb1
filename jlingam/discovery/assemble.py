"""From the graph that a search found to the `Fit` that a caller gets."""

import dataclasses

import jax
import numpy as np
from jax import Array

from jlingam.adapt.whole.graph import with_no_hidden_cause
from jlingam.base.labels import listed
from jlingam.base.status import Status, concrete_only, report_status, warn
from jlingam.data.dataset import Dataset
from jlingam.data.experiments import with_targets
from jlingam.discovery.categories import fit_mechanisms, with_level_strengths
from jlingam.discovery.equations import fit_equations
from jlingam.discovery.experiments import estimate_disturbances
from jlingam.discovery.groups import compare_groups
from jlingam.discovery.screens import estimate_screen
from jlingam.graphs.background import Background
from jlingam.graphs.fit import Fit, as_fit, with_notices
from jlingam.graphs.graph import Graph
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import Prior
from jlingam.runtime.staging import namespace


def labelled_fit(graph: Graph, data: Dataset, method: str) -> Fit:
    """Give a graph its dataset's labels and notices. Outside a transform, report a bad status."""
    report_status(graph.status, method)
    return with_notices(as_fit(graph, data.spec, data.names), data.notices)


def assemble_fit(data: Dataset, graph: Graph, prior: Prior | None) -> Fit:
    """Return `discover`'s fit: the ``graph``, with the further results for its kind of data."""
    table, disturbances, differences = data.table, None, None
    if table.experiments:
        if table.is_screen:
            graph, disturbances = estimate_screen(table, graph)
        else:
            graph, disturbances = estimate_disturbances(table, graph, not data.is_resample)
        if graph.equivalents is not None:  # experiments leave no loop open
            graph = with_no_hidden_cause(graph, 0)
        table = with_targets(table, disturbances.targets)
    if table.has_dummies:
        graph = with_level_strengths(table, graph)
    if table.groups:
        graph, differences = compare_groups(table, graph)
    elif table.past:  # only pruning reads the required edges, and it takes no series
        graph = graph._replace(required=None)

    fit = labelled_fit(graph, data, "discover")
    if disturbances:
        fit = dataclasses.replace(fit, experiments=data.table_labels, **disturbances._asdict())
    if table.groups:
        sizes = jax.device_put(table.groups.sizes)
        fit = dataclasses.replace(
            fit, groups=data.table_labels, sizes=sizes, difference_p_value=differences
        )
    if data.removed:
        periods, trend, loadings = jax.device_put(data.removed)
        drivers = tuple(map(int, data.spec.drivers))
        background = Background(periods, trend, loadings, data.spec.periods, drivers)
        fit = dataclasses.replace(fit, background=background)
    if graph.loadings is not None:
        fit = _with_hidden_causes(
            dataclasses.replace(fit, equivalents=graph.equivalents), graph.loadings
        )
    if data.spec.missing:
        fit = dataclasses.replace(fit, missing=table.missing_cells())
    if data.needs_equations:
        seed = data.draw.seed if data.draw else None
        fit = dataclasses.replace(fit, equations=fit_equations(table, graph, prior, seed))
    if data.is_resample:  # of which a bootstrap reads no more
        return fit
    fit = dataclasses.replace(fit, mechanisms=fit_mechanisms(data.with_table(table), graph, prior))
    if table.groups:
        _warn_of_small_groups(fit)
    return fit


def _with_hidden_causes(fit: Fit, loadings: Array) -> Fit:
    """Return a `MixedFit` with these ``loadings`` (m, k), unless no hidden cause was allowed."""
    if not loadings.shape[1]:
        return fit
    hidden = jax.device_put(namespace(loadings).asarray(loadings).T != 0)
    return MixedFit(**vars(dataclasses.replace(fit, hidden=hidden, loadings=loadings)))


@concrete_only
def _warn_of_small_groups(fit: Fit) -> None:
    if fit.status >= Status.SINGULAR:
        return
    parents = (np.asarray(fit.effects) != 0).any(axis=0).sum(axis=1)
    for group, size in zip(fit.groups, np.asarray(fit.sizes), strict=True):
        if crowded := [fit.labels[i] for i in np.flatnonzero(parents + 2 > size)]:
            warn(
                f"The {size} rows of group {group!r} cannot determine the effects on "
                f"{listed(crowded)}, so ignore its strengths for those."
            )
