"""Which of a fit's edges to believe, and how many resamples it takes to say so."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jlingam.base.deferred import Deferred
from jlingam.base.result import Result
from jlingam.base.status import Status, is_traced
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.orders import widened
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.checks.wald import WaldTest, wald_test
from jlingam.inference.lags import joined_by_lag, split_by_lag
from jlingam.inference.resampling.bootstrap import Bootstrap, bootstrap_of
from jlingam.inference.resampling.hypotheses import signed_edges, signs
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap, extrapolated, sizes_for
from jlingam.inference.resampling.replicas import essentials, with_labels_of, without_labels
from jlingam.inference.resampling.replicates import Extension, Tally, report_failures, tally
from jlingam.inference.resampling.resamples import Resamples
from jlingam.inference.resampling.verdicts import Verdict
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import is_staging

BAR = 0.9  # the share of resamples that must have an edge
FEWEST_RESAMPLES = 10  # with fewer, no frequency lies between the bar and 1
_ROUND, _MOST = 50, 500
_NUMBERS_KEPT = 1 << 19  # of the resamples' graphs, which bounds a saved analysis
_MIXED_REPLICATES = 100
_SETTLED = 0.01  # how seldom a frequency at the bar gives a count so far from it
_WALD_LEVEL = 0.05
_FIGURES = ("verdict", "frequency", "lower", "upper")


class Support(Result):
    """The evidence on each edge. Each matrix is (m, m), with j -> i at ``[i, j]``.

    Attributes:
        verdict: 0 for no edge, 1 or 2 if it is supported, and more for each kind of doubt.
        frequency: the share of resamples that have the edge, with the fit's sign if it has one
            and there are no groups.
        lower: the 95% limits of its strength.
        upper: see ``lower``.
        resamples: how many those shares are out of.
        lagged: for a time series, the same for the lagged effects, each (lags, m, m).
    """

    verdict: Array
    frequency: Array
    lower: Array
    upper: Array
    resamples: Array
    lagged: "Support | None" = None

    @property
    def supported(self) -> Array:
        """(m, m), the edges to believe."""
        return (self.verdict > Verdict.NO_EDGE) & (self.verdict < Verdict.DIRECTION)

    def _by_edge(self) -> "Support":
        """Put any lags side by side: (m, c)."""
        return joined_by_lag(self, _FIGURES)


def measure_support(
    resamples: Resamples,
    assumptions: Assumptions | None,
    replicates: int | None,
    progress: bool | None,
) -> tuple[MultiscaleBootstrap | Bootstrap, Support, Fit | None]:
    """Resample, and judge each edge. With no ``replicates``, stop when the verdicts are settled.

    Also returns the first resamples' graphs, unless the bootstrap holds those.
    """
    fit, dependent = resamples.fit, assumptions.dependent if assumptions else False
    if fit.hidden is not None:  # too slow for 13 scales, and without the theory for them
        plain = bootstrap_of(resamples, replicates or _MIXED_REPLICATES, signed_edges, progress)
        lower, upper = plain.direct_interval()
        tests = (lower, upper, (lower < 0) & (upper > 0), dependent)
        held = jnp.rint(plain.sign_frequency * plain.replicates)
        return plain, _judged(fit.adjacency, tests, held, plain.replicates), None

    with resamples.once():
        wald = wald_test(resamples.data, fit)
        lagged = wald.lagged and dataclasses.replace(wald.lagged, fit=without_labels(fit))
        limits = _intervals(dataclasses.replace(wald, fit=without_labels(fit), lagged=lagged))
    tests = (*limits, dependent)
    undirected = own.undirected if (own := fit.mechanisms) else None
    judged = functools.partial(_judged, _claimed(fit), tests, undirected=undirected)

    def enough(counts: tuple[np.ndarray, np.ndarray], total: int) -> bool:
        return not unsettled(judged(counts[1], total)).any()

    def drawn(sizes: Sequence[int], count: int, extension: Extension | None = None) -> Tally:
        options: dict[str, Any] = {"extension": extension, "progress": progress}
        if n in sizes:
            options |= {
                "keep": essentials,
                "kept": max(_ROUND, _NUMBERS_KEPT // fit.effects.size),
            }
        return tally(resamples, sizes, count, _both_kinds_of_edge, **options)

    def multiscale(sizes: Sequence[int], total: Tally) -> MultiscaleBootstrap:
        return extrapolated(resamples, sizes, total._replace(counts=total.counts[0]), signed_edges)

    def with_other_sizes() -> MultiscaleBootstrap:
        sizes = sizes_for(resamples.table)
        place, others = sizes.index(n), drawn([size for size in sizes if size != n], _ROUND)
        joined = jax.tree.map(
            lambda a, b: np.insert(a, [place], b, 0),
            *jax.device_get((others, total._replace(kept=None))),
        )
        return multiscale(sizes, jax.device_put(joined))

    n = resamples.n
    reliability: Any
    if replicates or is_traced(fit, resamples.key) or is_staging():
        sizes = sizes_for(resamples.table)
        total = drawn(sizes, replicates or _MOST)
        reliability, place = multiscale(sizes, total), sizes.index(n)
    else:
        total, place = drawn([n], _ROUND, Extension(n, _MOST // _ROUND - 1, enough)), 0
        if resamples.can_wait:
            report_failures(total.statuses, [n])
        reliability = Deferred(with_other_sizes) if resamples.can_wait else with_other_sizes()
    kept, statuses = total.counts[1], total.statuses
    if not is_traced(total):  # indexing on the host compiles nothing
        kept, statuses = jax.device_get((kept, statuses))
    support = judged(kept[place], statuses[place, Status.SUCCESS])
    if fit.lags:
        support = split_by_lag(support, _FIGURES)
    return reliability, support, with_labels_of(fit, total.kept)


def unsettled(support: Support) -> np.ndarray:
    """Mark the edges (m, m) whose verdict more resamples might well change."""
    total = int(support.resamples)
    held = np.rint(np.asarray(support.frequency, np.float64) * total)
    tail = np.minimum(
        scipy.special.bdtr(held, total, BAR), scipy.special.bdtr(total - held, total, 1 - BAR)
    )
    return ~np.isin(support.verdict, (Verdict.NO_EDGE, Verdict.WEAK, Verdict.UNDIRECTED)) & (
        tail > _SETTLED
    )


def _both_kinds_of_edge(fit: Fit) -> tuple[Array, Array]:
    return signed_edges(fit), signs(_claimed(fit))


def _claimed(fit: Fit) -> Array:
    """Return the effects (m, c) with the signs that an edge claims; in groups it claims none."""
    return abs(mean_effects(fit)) if fit.sizes is not None else mean_effects(fit)


def reversed_share(shares: Any) -> Any:
    """Give each edge (m, c) the share of its reverse. Nothing reverses a lagged one."""
    m, c = shares.shape
    return (jnp if is_traced(shares) else np).pad(shares[:, :m].T, ((0, 0), (0, c - m)))


@compiled()
def _intervals(wald: WaldTest) -> tuple[Array, Array, Array]:
    """Return each edge's limits (m, m), and whether it may be zero."""
    m, wald = len(wald.fit.order), wald._by_edge()
    # An estimator that does not prune leaves it to this test to choose among all the pairs.
    tests = m * (m - 1) / 2 if wald.fit.unpruned is None else 1
    return *wald.interval(), wald.p_value > _WALD_LEVEL / tests


@compiled()
def _judged(
    adjacency: Array,
    tests: tuple[Array, ...],
    held: Array,
    total: Array,
    undirected: Array | None = None,
) -> Support:
    """Judge the edges, given how often (2, m, m) each was positive, and negative."""
    lower, upper, weak, dependent = tests
    m, c = adjacency.shape
    either = held.sum(axis=0)
    same = jnp.select([adjacency > 0, adjacency < 0], [held[0], held[1]], either)
    seldom = ~(same >= BAR * total - 1e-3) | (total == 0)
    is_open = jnp.zeros((m, c), bool) if undirected is None else undirected
    doubts = {
        Verdict.NO_EDGE: ~(jnp.abs(adjacency) > 0),
        Verdict.WEAK: weak,
        Verdict.UNDIRECTED: is_open & (same + reversed_share(either) >= BAR * total - 1e-3),
        Verdict.DIRECTION: seldom & (total - same <= 2 * reversed_share(either)) & ~is_open,
        Verdict.EXISTENCE: seldom,
        Verdict.DEPENDENT: widened(jnp.broadcast_to(dependent, (m, m)), c, False),
    }
    verdict = jnp.select([*doubts.values()], [*map(int, doubts)], int(Verdict.SUPPORTED))
    return Support(verdict, same / total, lower, upper, jnp.asarray(total, int))
