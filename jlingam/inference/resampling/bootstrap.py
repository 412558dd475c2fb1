"""The ordinary bootstrap."""

import collections
import functools
import heapq
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_REPLICATES, check_count, check_probability
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.base.status import Status, status_if, worst
from jlingam.data.checks import Data
from jlingam.discovery.ica import ica_lingam
from jlingam.graphs.effects import ancestors, path_sums
from jlingam.graphs.fit import Fit, mean_effects, variable_at, warn_of_lagged_paths
from jlingam.graphs.hidden import members_of
from jlingam.graphs.queries import also_for_a_pair, refuse_categories
from jlingam.graphs.series import by_lag
from jlingam.inference.resampling.hypotheses import Hypotheses, on_replicates, signed_edges, signs
from jlingam.inference.resampling.percentiles import response_limits
from jlingam.inference.resampling.replicas import essentials, with_labels_of
from jlingam.inference.resampling.replicates import report_failures, tally
from jlingam.inference.resampling.resamples import Estimator, Resamples
from jlingam.runtime.escalation import with_enough_precision

Ranked = list[tuple[tuple[Variable, ...], float]]

# Frequencies count every replicate. Intervals and rankings read the first ones, up to this many
# numbers or 1,000 replicates, so memory is bounded however many are run.
_NUMBERS_KEPT = 1 << 22


class Bootstrap(Result):
    """How a fit varies over resamples. Frequencies are among the replicates that succeeded.

    Each matrix has j -> i at ``[i, j]``. For a time series it is about one step. With groups, a
    sign is that of the mean effect, and an interval is (groups, m, m).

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
        return self._percentiles(self.samples.adjacency, level)

    @also_for_a_pair
    def total_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return percentile limits (m, m) for the total effects.

        For one pair, call ``total_interval(cause, effect, level=0.95)``.
        """
        refuse_categories(self.fit, "total_interval")
        if self.fit.lags:
            warn_of_lagged_paths(self.fit, "total_interval")
        return self._percentiles(path_sums(self.samples.adjacency), level)

    def lagged_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return percentile limits (lags, m, m) for the lagged effects of a time series."""
        if not self.samples.lags:
            raise ValueError("Only the bootstrap of discover_series has lagged effects.")
        return self._percentiles(self.samples.lagged, level)

    def response_interval(
        self, steps: int = 10, level: float = 0.95, *, cumulative: bool = False
    ) -> tuple[Array, Array]:
        """Return percentile limits (steps + 1, m, m) for a series' ``impulse_responses``."""
        return response_limits(self.samples, steps, level, cumulative)

    def orders(self, top: int = 5) -> Ranked:
        """List the most frequent causal orders, each with its frequency."""
        return self._ranked(
            [[tuple(order)] for order in self._good(self.samples.order).tolist()], top
        )

    def paths(self, cause: Variable, effect: Variable, top: int = 10) -> Ranked:
        """List the most frequent directed paths from ``cause`` to ``effect``, with frequencies."""
        check_count("top", top)
        edges = self._good(mean_effects(self.samples))[..., : len(self.fit.order)] != 0
        first, last = self.fit.index(cause), self.fit.index(effect)
        if self.fit.lags:
            if max(first, last) >= len(self.fit.order):
                raise ValueError(
                    "paths are within one step. See lagged_frequency for lagged edges."
                )
            warn_of_lagged_paths(self.fit, "paths", (last, first))
        leads_there = np.asarray(ancestors(edges))[:, last] | (np.arange(edges.shape[1]) == last)
        # A path is never more frequent than its beginning, so a best-first search can stop early.
        frontier: list[tuple[float, tuple[int, ...], np.ndarray]]
        frontier = [(0, (first,), np.flatnonzero(leads_there[:, first]))]
        found: Ranked = []
        while frontier and len(found) < top:
            _, path, members = heapq.heappop(frontier)
            if path[-1] == last and len(path) > 1:
                found.append(
                    (
                        tuple(map(functools.partial(variable_at, self.fit), path)),
                        len(members) / len(edges),
                    )
                )
                continue
            steps = edges[members, :, path[-1]] & leads_there[members]
            for step in np.flatnonzero(steps.any(axis=0)).tolist():
                taking = members[steps[:, step]]
                # Longer paths first among equals, so that a dense graph is not searched by breadth.
                heapq.heappush(
                    frontier, (-len(taking) - len(path) / (len(steps.T) + 1), (*path, step), taking)
                )
        return found

    def hidden_causes(self, top: int = 10) -> Ranked:
        """List the most frequent multidirected edges, each with its frequency."""
        self._require_single()
        if self.samples.hidden is None:
            raise ValueError("This estimator returns DAGs. Use bang, mbang or discover_hidden.")
        return self._ranked(list(map(members_of, self._good(self.samples.hidden))), top)

    def _good(self, stack: Array) -> np.ndarray:
        self._require_single()
        return np.asarray(stack)[np.asarray(self.samples.status) == 0]

    def _ranked(self, found: list[Any], top: int) -> Ranked:
        """Rank the tuples that the replicates, one entry of ``found`` each, came up with."""
        check_count("top", top)
        counts = collections.Counter(item for items in found for item in items)
        return [
            (tuple(map(functools.partial(variable_at, self.fit), item)), count / len(found))
            for item, count in counts.most_common(top)
        ]

    def _percentiles(self, effects: Array, level: float) -> tuple[Array, Array]:
        check_probability("level", level)
        status = self.samples.status
        valid = jnp.where(
            jnp.expand_dims(status, range(status.ndim, effects.ndim)) == 0, effects, jnp.nan
        )
        lower, upper = jnp.nanquantile(
            valid, jnp.array([1 - level, 1 + level]) / 2, axis=status.ndim - 1
        )
        return lower, upper


@with_enough_precision
def bootstrap(
    key: Array,
    X: Data,
    *,
    estimator: Estimator = ica_lingam,
    replicates: int = 1000,
    hypotheses: Hypotheses = signed_edges,
    progress: bool | None = None,
    weights: Any = None,
) -> Bootstrap:
    """Refit ``replicates`` resamples of ``X`` (n, m), and report how the graph varies.

    The arguments are those of `multiscale_bootstrap`. These frequencies overstate confidence when
    read as p-values, which that function corrects.

    Example:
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

    def features(fit: Fit) -> tuple[Array | None, ...]:
        """What is counted in each replicate, in the order of `Bootstrap`'s fields."""
        within = mean_effects(fit)[:, : len(fit.order)]
        bidirected = fit.bidirected if fit.hidden is not None else None
        lagged = by_lag(mean_effects(fit))[1] != 0 if fit.lags else None
        return signs(within), ancestors(within), bidirected, evaluate(fit), lagged

    kept = min(replicates, max(1000, _NUMBERS_KEPT // fit.adjacency.size))
    counts, statuses, samples = tally(
        resamples, sizes, replicates, features, keep=essentials, kept=kept, progress=progress
    )
    report_failures(statuses, sizes)
    succeeded = statuses[0, Status.SUCCESS]
    *frequencies, lagged = jax.tree.map(lambda count: count[0] / succeeded, counts)
    status = worst(fit.status, status_if(succeeded == 0, Status.SINGULAR))
    samples = with_labels_of(fit, samples)
    return Bootstrap(*frequencies, succeeded, replicates - succeeded, samples, fit, status, lagged)  # type: ignore[call-arg]
