"""Which of a fit's edges to believe, and how many resamples it takes to say so."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from jlingam.base.result import Result
from jlingam.base.status import Status
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.fit import Fit, mean_effects
from jlingam.graphs.orders import pad_for_lags
from jlingam.graphs.queries import reversible_edges
from jlingam.inference.checks.assumptions import Assumptions
from jlingam.inference.checks.wald import WaldTest, wald_test
from jlingam.inference.lags import joined_by_lag, split_by_lag
from jlingam.inference.resampling.bootstrap import Bootstrap, bootstrap_of
from jlingam.inference.resampling.hypotheses import signed_edges, signs
from jlingam.inference.resampling.multiscale import (
    MultiscaleBootstrap,
    multiscale_result,
    sizes_for,
)
from jlingam.inference.resampling.percentiles import ALWAYS_KEPT, figure_limits
from jlingam.inference.resampling.replicas import without_labels
from jlingam.inference.resampling.replicates import Tally, report_failures, tally
from jlingam.inference.resampling.resamples import Resamples
from jlingam.inference.resampling.verdicts import Verdict
from jlingam.runtime.compiling import compiled
from jlingam.runtime.staging import unless_zero

BAR = 0.9  # the share of resamples that must have an edge
FEWEST_RESAMPLES = 10  # with fewer, no frequency lies between the bar and 1
_ROUND = 50  # resamples are drawn so many at a time,
_MOST = 500  # up to so many
_FOR_EACH_ORIENTATION = 100  # a tree of k edges that fit as well reversed has k + 1
_NUMBERS_KEPT = 1 << 19  # of the resamples' graphs, which bounds a saved analysis
_REPLICATES_WITH_HIDDEN_CAUSES = 100
_SETTLED_LEVEL = 0.01  # of the binomial test that an edge's frequency is at the bar
_WALD_LEVEL = 0.05
_FIGURES = ("verdict", "frequency", "lower", "upper")


class Support(Result):
    """The evidence on each edge. Each matrix is (m, m), with j -> i at ``[i, j]``.

    Attributes:
        verdict: 0 for no edge, 1 or 2 if it is supported, and more for each kind of doubt.
        frequency: the share of resamples that have the edge, with the fit's sign unless it is
            curved or there are groups.
        lower: the 95% limits of its strength, from the resamples, in which it may be absent.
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
        """(m, m), the edges that chance does not explain."""
        return (self.verdict > Verdict.NO_EDGE) & (self.verdict < Verdict.DIRECTION)

    def _by_edge(self) -> "Support":
        """Put any lags side by side: (m, c)."""
        return joined_by_lag(self, _FIGURES)


class Evidence(NamedTuple):
    """What the resamples give an `Analysis`, which describes these fields."""

    support: Support | None = None
    samples: Fit | None = None
    reliability: MultiscaleBootstrap | Bootstrap | Callable[[], MultiscaleBootstrap] | None = None


class _EdgeTests(NamedTuple):
    """What is known of each edge (m, c), apart from how many resamples have it."""

    effects: Array  # with the signs that the edges claim
    may_be_zero: Array | bool
    dependent: Array | bool  # (m, m), whether the residuals of its ends are
    undirected: Array | None = None  # whether it would fit as well reversed
    is_curved: Array | None = None  # whether it is so far from a line that its slope says little


class _Signs(NamedTuple):
    """Where a resample's effects are positive, and where negative: each (2, m, c)."""

    unpruned: Array  # for the multiscale p-values
    pruned: Array  # for the verdicts


def measure_support(
    resamples: Resamples,
    assumptions: Assumptions | None,
    replicates: int | None,
    progress: bool | None,
) -> Evidence:
    """Resample, and judge each edge. With no ``replicates``, stop when the verdicts are settled.

    No verdict needs the other sizes of the multiscale bootstrap. If those can wait, its
    ``reliability`` is the function that draws them.
    """
    fit, n = resamples.fit, resamples.n
    dependent = assumptions.dependent if assumptions else False
    if fit.hidden is not None and resamples.comparison is None:  # to count the hidden causes too
        count = replicates or _REPLICATES_WITH_HIDDEN_CAUSES
        return _bootstrap_evidence(
            bootstrap_of(resamples, count, signed_edges, progress), dependent
        )

    tests = _wald_tests(resamples, dependent)
    size = fit.effects.size
    if not replicates and resamples.is_concrete():
        size += sum(leaf.size for leaf in jax.tree.leaves(resamples.example.equations))
    keep = max(ALWAYS_KEPT if replicates else _ROUND, _NUMBERS_KEPT // size)
    draw = functools.partial(tally, resamples, events=_signs_of, keep=keep, progress=progress)

    def judge(total: Tally[_Signs], scale: int = 0) -> Support:
        # Indexing on the host compiles nothing.
        counts, statuses = jax.device_get((total.counts.pruned, total.statuses))
        return _judge_edges(tests, counts[scale], statuses[scale, Status.SUCCESS])

    reliability: MultiscaleBootstrap | Callable[[], MultiscaleBootstrap]
    if replicates or not resamples.is_concrete():
        sizes = sizes_for(resamples.table)
        total = draw(sizes, replicates or _MOST)
        support = judge(total, sizes.index(n))
        reliability = multiscale_result(resamples, sizes, total.counts.unpruned, total.statuses)
    else:
        total = draw([n], _ROUND, rounds=_MOST // _ROUND, is_enough=lambda t: _is_enough(judge(t)))
        support = judge(total)
        reliability = functools.partial(_add_other_sizes, resamples, total, progress)
        if resamples.is_repeatable:
            report_failures(total.statuses, [n])
        else:  # the caller's estimator might change
            reliability = reliability()
    assert total.samples is not None
    lower, upper = figure_limits(mean_effects, fit, total.samples)
    support = dataclasses.replace(support, lower=lower, upper=upper)
    return Evidence(
        split_by_lag(support, _FIGURES) if fit.lags else support, total.samples, reliability
    )


def _is_enough(support: Support) -> bool:
    """Tell whether the verdicts are settled, and each way to direct an open edge has been drawn."""
    undirected = np.count_nonzero(np.asarray(support.verdict) == Verdict.UNDIRECTED)
    needed = _FOR_EACH_ORIENTATION * (undirected + 1) if undirected else 0
    return bool(int(support.resamples) >= needed) and not unsettled(support).any()


def unsettled(support: Support) -> np.ndarray:
    """Mark the edges (m, c) whose verdict more resamples might well change."""
    total = int(support.resamples)
    count = np.rint(np.asarray(support.frequency, np.float64) * total)
    tail = np.minimum(
        scipy.special.bdtr(count, total, BAR), scipy.special.bdtr(total - count, total, 1 - BAR)
    )
    is_final = np.isin(support.verdict, (Verdict.NO_EDGE, Verdict.WEAK, Verdict.UNDIRECTED))
    return ~is_final & (tail > _SETTLED_LEVEL)


def reversed_share(shares: np.ndarray | Array) -> np.ndarray:
    """Give each edge (m, c) the share of its reverse. Nothing reverses a lagged one."""
    m, c = shares.shape
    return np.pad(shares[:, :m].T, ((0, 0), (0, c - m)))


def _bootstrap_evidence(result: Bootstrap, dependent: Array | bool) -> Evidence:
    """Judge the edges by an ordinary bootstrap, whose intervals stand in for Wald tests."""
    lower, upper = figure_limits(mean_effects, result.fit, result.samples)
    tests = _EdgeTests(result.fit.adjacency, (lower < 0) & (upper > 0), dependent)
    counts = jnp.rint(result.sign_frequency * result.replicates)
    support = _judge_edges(tests, counts, result.replicates)
    return Evidence(dataclasses.replace(support, lower=lower, upper=upper), reliability=result)


def _add_other_sizes(
    resamples: Resamples, at_n: Tally[_Signs], progress: bool | None
) -> MultiscaleBootstrap:
    """Return the multiscale bootstrap, given the tally of the table's own size.

    It is drawn when it is read, which one process of a cluster may do without the others.
    """
    sizes = sizes_for(resamples.table)
    others = [size for size in sizes if size != resamples.n]
    rest = tally(resamples, others, _ROUND, _signs_of, progress=progress, alone=True)

    def join(of_others: Array, of_n: Array) -> Array:
        return jax.device_put(np.insert(np.asarray(of_others), [sizes.index(resamples.n)], of_n, 0))

    counts = join(rest.counts.unpruned, at_n.counts.unpruned)
    return multiscale_result(resamples, sizes, counts, join(rest.statuses, at_n.statuses))


def _signs_of(fit: Fit) -> _Signs:
    return _Signs(signed_edges(fit), signs(_claimed_effects(fit)))


def _claimed_effects(fit: Fit) -> Array:
    """Return the effects (m, c) with the signs that an edge claims; in groups it claims none."""
    return abs(mean_effects(fit)) if fit.sizes is not None else mean_effects(fit)


def _wald_tests(resamples: Resamples, dependent: Array | bool) -> _EdgeTests:
    fit, unlabelled = resamples.fit, without_labels(resamples.fit)
    if resamples.is_concrete() and confounding_of(fit):  # which biases those tests' regressions
        return _EdgeTests(fit.adjacency, False, dependent, reversible_edges(fit))
    with resamples.compile_lightly():
        wald = wald_test(resamples.data, fit)
        lagged = wald.lagged and dataclasses.replace(wald.lagged, fit=unlabelled)
        may_be_zero = _may_be_zero(dataclasses.replace(wald, fit=unlabelled, lagged=lagged))
    is_curved = unless_zero(fit.adapted.nonlinear) if fit.adapted else None
    return _EdgeTests(
        _claimed_effects(fit), may_be_zero, dependent, reversible_edges(fit), is_curved
    )


@compiled()
def _may_be_zero(wald: WaldTest) -> Array:
    """Mark the edges (m, c) whose test does not reject."""
    m = len(wald.fit.order)
    # An estimator that does not prune leaves it to this test to choose among all the pairs.
    tests = m * (m - 1) / 2 if wald.fit.unpruned is None else 1
    return wald._by_edge().p_value > _WALD_LEVEL / tests


@compiled()
def _judge_edges(tests: _EdgeTests, counts: Array, total: Array) -> Support:
    """Judge the edges, given how often (2, m, c) each was positive, and negative, in ``total``.

    The limits are left at NaN, since only the last round of resamples needs them.
    """
    m, c = tests.effects.shape
    present = counts.sum(axis=0)
    has_sign = True if tests.is_curved is None else ~tests.is_curved
    claimed = tests.effects * has_sign
    agreeing = jnp.select([claimed > 0, claimed < 0], [counts[0], counts[1]], present)
    reversing = pad_for_lags(present[:, :m].T, c, False)
    needed = BAR * total - 1e-3  # less a margin for rounding
    is_rare = ~(agreeing >= needed) | (total == 0)
    undirected = jnp.zeros((m, c), bool) if tests.undirected is None else tests.undirected
    doubts = {  # the first that holds is the verdict
        Verdict.NO_EDGE: ~(jnp.abs(tests.effects) > 0),
        Verdict.WEAK: tests.may_be_zero & has_sign,
        Verdict.UNDIRECTED: undirected & (agreeing + reversing >= needed),
        Verdict.DIRECTION: is_rare & (total - agreeing <= 2 * reversing) & ~undirected,
        Verdict.EXISTENCE: is_rare,
        Verdict.DEPENDENT: pad_for_lags(jnp.broadcast_to(tests.dependent, (m, m)), c, False),
    }
    verdict = jnp.select([*doubts.values()], [*map(int, doubts)], int(Verdict.SUPPORTED))
    blank = jnp.full((m, c), jnp.nan)
    return Support(verdict, agreeing / total, blank, blank, jnp.asarray(total, int))
