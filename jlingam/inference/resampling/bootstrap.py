"""The ordinary bootstrap."""

import collections
import heapq
from collections.abc import Iterable, Sequence
from typing import cast

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_REPLICATES, check_count
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.base.status import Status, status_if, worst
from jlingam.base.tables import Tables
from jlingam.discovery.discover import discover
from jlingam.graphs.effects import ancestors, equilibrium_effects
from jlingam.graphs.fit import Fit, mean_effects, variable_at, warn_of_lagged_paths
from jlingam.graphs.hidden import members_of
from jlingam.graphs.queries import also_for_a_pair, refuse_categories
from jlingam.graphs.series import by_lag
from jlingam.inference.resampling.hypotheses import Hypotheses, on_replicates, signed_edges, signs
from jlingam.inference.resampling.percentiles import ALWAYS_KEPT, figure_limits, response_limits
from jlingam.inference.resampling.replicates import report_failures, tally
from jlingam.inference.resampling.resamples import Estimator, Resamples
from jlingam.runtime.escalation import with_enough_precision

Indices = tuple[int, ...]
Ranked = list[tuple[tuple[Variable, ...], float]]

# Frequencies count every replicate. Intervals and rankings read the first ones, up to this many
# numbers or 1,000 replicates, so memory is bounded however many are run.
_NUMBERS_KEPT = 1 << 22


class Bootstrap(Result):
    """How a fit varies over resamples. Frequencies are among the replicates that succeeded.

    Each matrix has j -> i at ``[i, j]``. For a time series it is about one step. With groups, a
    sign is that of the mean effect, and an interval is (groups, m, m). The frequencies are of each
    replicate's own graph, and the intervals also cover its ``equivalents``.

    Attributes:
        sign_frequency: (2, m, m), how often the edge was there and positive, and negative.
        path_frequency: (m, m), how often some directed path was there.
        bidirected_frequency: (m, m), how often a pair had a hidden cause; ``None`` for a DAG.
        bootstrap_probability: how often each of the hypotheses held.
        replicates: how many succeeded.
        failures: how many were singular or did not converge.
        samples: the first replicates' graphs, stacked, failed ones included.
        fit: the estimator's graph for the whole table.
        status: 0 on success.
        lagged_frequency: (lags, m, m), for a time series, how often each lagged edge was there.
    """

    sign_frequency: Array
    path_frequency: Array
    bidirected_frequency: Array | None
    bootstrap_probability: Array
    replicates: Array
    failures: Array
    samples: Fit
    fit: Fit
    status: Array
    lagged_frequency: Array | None = None

    @property
    def edge_frequency(self) -> Array:
        """(m, m), how often each edge was there."""
        return self.sign_frequency.sum(axis=-3)

    @also_for_a_pair
    def direct_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return percentile limits (m, m) for the direct effects; an absent edge counts as 0.

        For one pair, call ``direct_interval(cause, effect, level=0.95)``.
        """
        return figure_limits(lambda fit: fit.adjacency, self.fit, self.samples, level)

    @also_for_a_pair
    def total_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return percentile limits (m, m) for the total effects.

        For one pair, call ``total_interval(cause, effect, level=0.95)``.
        """
        refuse_categories(self.fit, "total_interval")
        if self.fit.lags:
            warn_of_lagged_paths(self.fit, "total_interval")
        return figure_limits(
            lambda fit: equilibrium_effects(fit.adjacency), self.fit, self.samples, level
        )

    def lagged_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return percentile limits (lags, m, m) for the lagged effects of a time series."""
        if self.samples.lagged is None:
            raise ValueError("Only the bootstrap of discover_series has lagged effects.")
        return figure_limits(lambda fit: cast(Array, fit.lagged), self.fit, self.samples, level)

    def response_interval(
        self, steps: int = 10, level: float = 0.95, *, cumulative: bool = False
    ) -> tuple[Array, Array]:
        """Return percentile limits (steps + 1, m, m) for a series' ``impulse_responses``."""
        return response_limits(self.fit, self.samples, steps, level, cumulative)

    def orders(self, top: int = 5) -> Ranked:
        """List the most frequent causal orders, each with its frequency."""
        orders = self._successful(self.samples.order).tolist()
        return self._most_frequent([[tuple(order)] for order in orders], top)

    def paths(self, cause: Variable, effect: Variable, top: int = 10) -> Ranked:
        """List the most frequent directed paths from ``cause`` to ``effect``, with frequencies."""
        check_count("top", top)
        m = len(self.fit.order)
        edges = self._successful(mean_effects(self.samples))[..., :m] != 0
        first, last = self.fit.index(cause), self.fit.index(effect)
        if self.fit.lags:
            if max(first, last) >= m:
                raise ValueError(
                    "paths are within one step. See lagged_frequency for lagged edges."
                )
            warn_of_lagged_paths(self.fit, "paths", (last, first))
        return self._label(_frequent_paths(edges, first, last, top), len(edges))

    def hidden_causes(self, top: int = 10) -> Ranked:
        """List the most frequent multidirected edges, each with its frequency."""
        self._require_single()
        if self.samples.hidden is None:
            raise ValueError("This estimator returns DAGs. Use discover_hidden, bang or mbang.")
        return self._most_frequent([*map(members_of, self._successful(self.samples.hidden))], top)

    def _successful(self, stack: Array) -> np.ndarray:
        """Return the entries of a field of ``samples`` for the replicates that succeeded."""
        self._require_single()
        return np.asarray(stack)[np.asarray(self.samples.status) == 0]

    def _most_frequent(self, found: Sequence[Iterable[Indices]], top: int) -> Ranked:
        """Rank the tuples of variables in ``found``, which has those of each replicate."""
        check_count("top", top)
        counts = collections.Counter(item for items in found for item in items)
        return self._label(counts.most_common(top), len(found))

    def _label(self, counts: list[tuple[Indices, int]], total: int) -> Ranked:
        return [(tuple(variable_at(self.fit, j) for j in item), k / total) for item, k in counts]


def _frequent_paths(
    edges: np.ndarray, first: int, last: int, top: int
) -> list[tuple[Indices, int]]:
    """Return the ``top`` paths that most of the graphs ``edges`` (B, m, m) have, with their counts.

    A path is never more frequent than its beginning, so a best-first search can stop early.
    """
    m = edges.shape[1]
    leads_there = np.asarray(ancestors(edges))[:, last] | (np.arange(m) == last)
    frontier: list[tuple[float, Indices, np.ndarray]]  # priority, path, the graphs that have it
    frontier = [(0, (first,), np.flatnonzero(leads_there[:, first]))]
    found: list[tuple[Indices, int]] = []
    while frontier and len(found) < top:
        _, path, graphs = heapq.heappop(frontier)
        if path[-1] == last and len(path) > 1:
            found.append((path, len(graphs)))
            continue
        steps = edges[graphs, :, path[-1]] & leads_there[graphs]
        steps[:, list(path)] = False  # or it would go round a loop for ever
        for step in np.flatnonzero(steps.any(axis=0)).tolist():
            taking = graphs[steps[:, step]]
            # Longer paths first among equals, so that a dense graph is not searched by breadth.
            heapq.heappush(frontier, (-len(taking) - len(path) / (m + 1), (*path, step), taking))
    return found


@with_enough_precision
def bootstrap(
    key: Array,
    X: Tables,
    *,
    estimator: Estimator = discover,
    replicates: int = 1000,
    hypotheses: Hypotheses = signed_edges,
    progress: bool | None = None,
    weights: Tables | None = None,
) -> Bootstrap:
    """Refit ``replicates`` resamples of ``X`` (n, m), and report how the graph varies.

    The arguments are those of `multiscale_bootstrap`, but the default estimator is `discover`.
    These frequencies overstate confidence when read as p-values, which that function corrects.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 500))
        >>> X = jnp.stack([cause, cause + noise], axis=1)
        >>> bootstrap(jax.random.key(1), X, replicates=100).orders()
        [((0, 1), 1.0)]
    """
    check_count("replicates", replicates, most=MOST_REPLICATES)
    return bootstrap_of(
        Resamples(key, X, estimator, weights=weights), replicates, hypotheses, progress
    )


def bootstrap_of(
    resamples: Resamples, replicates: int, hypotheses: Hypotheses, progress: bool | None
) -> Bootstrap:
    """`bootstrap`, for a table that has been fitted."""
    fit, sizes = resamples.fit, [resamples.n]
    evaluate = on_replicates(hypotheses, fit.names)

    def features(fit: Fit) -> dict[str, Array | None]:
        """Return what is counted in a replicate, under the name of the field for its frequency."""
        within = mean_effects(fit)[:, : len(fit.order)]
        return {
            "sign_frequency": signs(within),
            "path_frequency": ancestors(within),
            "bidirected_frequency": None if fit.hidden is None else fit.bidirected,
            "bootstrap_probability": evaluate(fit),
            "lagged_frequency": by_lag(mean_effects(fit))[1] != 0 if fit.lags else None,
        }

    numbers = fit.adjacency.size + (0 if fit.equivalents is None else fit.equivalents.size)
    keep = min(replicates, max(ALWAYS_KEPT, _NUMBERS_KEPT // numbers))
    total = tally(resamples, sizes, replicates, features, keep=keep, progress=progress)
    assert total.samples is not None
    report_failures(total.statuses, sizes)
    succeeded = total.statuses[0, Status.SUCCESS]
    return Bootstrap(
        **jax.tree.map(lambda count: count[0] / succeeded, total.counts),
        replicates=succeeded,
        failures=replicates - succeeded,
        samples=total.samples,
        fit=fit,
        status=worst(fit.status, status_if(succeeded == 0, Status.SINGULAR)),
    )
