"""BANG (Wang and Drton 2020): a bow-free mixed graph, from tests of independence."""

import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from jlingam.base.checks import check_count, check_function, check_probability
from jlingam.base.spec import Spec
from jlingam.base.status import Status
from jlingam.base.tables import Data
from jlingam.data.arrays import require_concrete
from jlingam.data.dataset import Dataset
from jlingam.data.read import Method, read
from jlingam.discovery.bow_free import MixedGraph, may_be_siblings, mixed_fit, with_required_paths
from jlingam.discovery.search import prior_for
from jlingam.graphs.effects import reachable
from jlingam.graphs.hidden import pairs_of
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.orders import topological_order
from jlingam.graphs.prior import Prior, PriorLike
from jlingam.graphs.prior_matching import permute_variables
from jlingam.runtime.compiling import compiled
from jlingam.runtime.precision import as_float
from jlingam.runtime.threads import progress_bar
from jlingam.runtime.workarounds import small_matmul
from jlingam.stats.dependence.empirical_likelihood import (
    HIGHEST_DEGREE,
    cross_moments,
    moment_independence,
)
from jlingam.stats.dependence.likelihood_dual import solve_dual_in_blocks
from jlingam.stats.scaling import canonical_column_order

# (columns (n, c), a vector (n,)) -> a p-value for their independence, or a result that has one
IndependenceTest = Callable[[Array, Array], object]

# The search may have to try every set of each variable's possible siblings. This allows 20
# variables with no cap on the sets' size.
MOST_SETS = 20_000_000

_LONGEST_BLOCK = 16_384


def bang(
    X: Data,
    *,
    alpha: float = 0.01,
    degree: int = 4,
    test: IndependenceTest = moment_independence,
    max_set_size: int | None = None,
    prior: PriorLike | None = None,
    progress: bool | None = None,
) -> MixedFit:
    """Find directed and bidirected edges, for data whose graph has no bow.

    The search runs in Python over compiled tests, so it does not work under ``jit``; `sweep` and
    `bootstrap` accept it. Its time is exponential in m at worst.

    Args:
        X: (n, m), with at most 20 variables unless ``max_set_size`` is given.
        alpha: the level of each independence test.
        degree: the highest order of the moments that the default test uses.
        test: a function of columns (n, c) and a vector (n,) that returns a p-value, or a result
            with a ``p_value``. `jlingam.stats.hsic_independence` is an alternative.
        max_set_size: the most new parents to try together.
        prior: from `jlingam.prior`. An exogenous variable has no hidden cause either.
        progress: show a progress bar; by default, only on a terminal.
    """
    data = read_for_bang(X, "bang", alpha, degree, test, max_set_size)
    effects, siblings, status = search(data, alpha, degree, test, max_set_size, prior, progress)
    return mixed_fit(data, effects, pairs_of(siblings), status, "bang")


def read_for_bang(
    X: Data, method: str, alpha: float, degree: int, test: IndependenceTest, cap: int | None
) -> Dataset:
    """Check the data and BANG's options, and refuse a search that could not finish."""
    check_probability("alpha", alpha)
    check_count("degree", degree, 3, HIGHEST_DEGREE)
    check_function("test", test, "jlingam.stats.hsic_independence")
    if cap is not None:
        check_count("max_set_size", cap)
    require_concrete(X, method)
    data = read(X, Spec(), Method(method, reads_weights=False))
    n, m = data.table.values.shape
    if m * sum(math.comb(m - 1, size) for size in range(1, min(cap or m, 64) + 1)) > MOST_SETS:
        raise ValueError(
            f"With {m} variables, {method} might have to test more than {MOST_SETS:,} sets. Use at "
            "most 20 variables, or cap the search with max_set_size."
        )
    if n <= 2 * (degree - 2) * (m - 1):
        raise ValueError(
            f"Too few rows: the tests of {method} need more than {2 * (degree - 2) * (m - 1)} for "
            f"{m} variables, and thousands to have power; X has {n}. Use discover."
        )
    return data


def search(
    data: Dataset,
    alpha: float,
    degree: int,
    test: IndependenceTest,
    cap: int | None,
    prior: PriorLike | None,
    progress: bool | None,
) -> MixedGraph:
    """Run BANG on a dataset from `read_for_bang`."""
    table = data.table
    # The order of the visits can change the graph, so it must not be that of the columns.
    arranged, m = np.asarray(canonical_column_order(table.values)), len(table.scale)
    values = np.asarray(table.values)[:, arranged]

    def within(known: Prior) -> MixedGraph:
        with progress_bar(None, "tests", progress) as bar:
            state, size = _Search(values, alpha, degree, test, known, bar.update), 1
            while size <= min(state.siblings.sum(axis=1).max(), cap or m):
                bar.total = bar.n + sum(math.comb(k, size) + k for k in state.siblings.sum(axis=1))
                changed = [state.visit(v, size) for v in range(m)]
                size = 1 if any(changed) else size + 1
            for v in np.asarray(topological_order(state.parents)[0]).tolist():
                state.prune(v)
        return MixedGraph(state.effects, state.siblings & may_be_siblings(known), state.status)

    known = permute_variables(prior_for(data, prior), arranged)
    return with_required_paths(within, known, m).in_given_order(arranged)


class _Search:
    """What BANG knows so far. A residual is kept as its coefficients (m,) on the columns."""

    def __init__(
        self,
        values: np.ndarray,
        alpha: float,
        degree: int,
        test: IndependenceTest,
        prior: Prior,
        tick: Callable[[], object],
    ) -> None:
        m = values.shape[1]
        host = np.asarray(values, np.float64)
        self.effects = np.zeros((m, m))
        self.parents, self._prior = np.array(prior.edge), prior
        self.siblings = ~(np.eye(m, dtype=bool) | self.parents | self.parents.T)
        self.status = Status.SUCCESS
        self._values, self._covariance = values, host.T @ host / len(host)
        count = -(-len(values) // _LONGEST_BLOCK)
        filled = np.pad(values, ((0, -len(values) % count), (0, 0)))
        self._blocks = as_float(filled.reshape(count, -1, m).mT)
        self._alpha, self._degree, self._test, self._tick = alpha, degree, test, tick
        self._identity = np.eye(m)
        self._verdicts: dict[bytes, bool] = {}

    def visit(self, v: int, size: int) -> bool:
        """Rule out siblings of v, then try sets of ``size`` as parents. Tells if v gained any."""
        for u in np.flatnonzero(self.siblings[v]).tolist():
            if self._independent([u], self._identity[v]):
                self.siblings[u, v] = self.siblings[v, u] = False
        eligible = self.siblings[v] & ~self._barred(v)
        known = np.flatnonzero(self.parents[v]).tolist()
        if self._prior.edge[v].any():  # these were adopted before their own residuals were known
            self._adopt(v, known)
        found: set[int] = set()
        for extra in itertools.combinations(np.flatnonzero(eligible).tolist(), size):
            candidates = sorted([*known, *extra])
            if self._independent(candidates, self._residual(v, candidates)):
                found.update(extra)
        if found:
            self.siblings[v, list(found)] = self.siblings[list(found), v] = False
            self._adopt(v, sorted([*known, *found]))
        return bool(found)

    def prune(self, v: int) -> None:
        """Drop each parent of v that was only an ancestor."""
        everyone = np.flatnonzero(self.parents[v]).tolist()
        kept = [u for u in everyone if not self._prior.no_edge[v, u]]
        for parent in [u for u in kept if not self._prior.edge[v, u]]:
            others = [u for u in kept if u != parent]
            if self._independent(everyone, self._residual(v, others)):
                kept = others
        self._adopt(v, kept)

    def _barred(self, v: int) -> np.ndarray:
        """Mark the variables (m,) that as ancestors of v would make a cycle or a forbidden path."""
        lineage = reachable(np.asarray(self.parents | self._prior.path)) | (self._identity > 0)
        return lineage[:, v] | lineage @ np.asarray(lineage[:, v] @ self._prior.no_path)

    def _adopt(self, v: int, parents: Sequence[int]) -> None:
        self.effects[v] = self._identity[v] - self._residual(v, parents)
        self.parents[v] = np.isin(np.arange(len(self.parents)), parents)

    def _residual(self, v: int, parents: Sequence[int]) -> np.ndarray:
        """Fit v on ``parents``, with their residuals as instruments."""
        moments = (self._identity - self.effects)[list(parents)] @ self._covariance
        residual = self._identity[v].copy()
        residual[list(parents)] = -np.linalg.lstsq(moments[:, list(parents)], moments[:, v])[0]
        return residual

    def _independent(self, variables: Sequence[int], residual: np.ndarray) -> bool:
        """Test the residuals of ``variables`` against ``residual``. Rounds repeat many tests."""
        self._tick()
        vectors = np.vstack([residual, (self._identity - self.effects)[list(variables)]])
        vectors /= np.sqrt(np.sum(vectors @ self._covariance * vectors, axis=1, keepdims=True))
        signature = vectors.round(9).tobytes()
        if signature not in self._verdicts:
            self._verdicts[signature] = self._passes(vectors)
        return self._verdicts[signature]

    def _passes(self, vectors: np.ndarray) -> bool:
        if self._test is not moment_independence:
            series = vectors @ self._values.T
            outcome = self._test(as_float(series[1:].T), as_float(series[0]))
            p_value = np.asarray(getattr(outcome, "p_value", outcome))
            if p_value.size != 1 or np.isnan(p_value):
                raise ValueError(f"test must return one p-value, and no NaN; it gave {p_value}.")
            return bool(p_value > self._alpha)
        count, m = len(vectors) - 1, len(self.parents)
        threshold = scipy.special.chdtri(2 * (self._degree - 2) * count, self._alpha)
        padded = np.pad(vectors, ((0, m - len(vectors)), (0, 0)))
        question = padded, count, float(threshold), self._degree, len(self._values)
        below, converged = np.asarray(_moments_vanish(self._blocks, *question))
        if not converged:
            self.status = Status.NOT_CONVERGED
        return bool(below and converged)


@compiled("degree", "n", one_core=True)
def _moments_vanish(
    blocks: Array, vectors: Array, count: Array, threshold: Array, degree: int, n: int
) -> Array:
    """Decide `moment_independence` of ``vectors[1 : count + 1]`` and ``vectors[0]``.

    The n rows come as ``blocks`` (b, m, r). Sets are padded with zeros to a few widths, all
    compiled together, so that no later graph compiles anything. Returns whether the statistic is
    below ``threshold``, and whether it is sure.
    """
    most = len(vectors) - 1
    widths = sorted({min(width, most) for width in (1, 2, 3, 4, 6, 10, 20, most)})

    def decide(width: int) -> Array:
        def moments_of(columns: Array) -> Array:
            series = small_matmul(vectors[: width + 1], columns)
            return cross_moments(series[1:], series[0], degree)

        point, converged = solve_dual_in_blocks(moments_of, blocks, n, threshold)
        return jnp.stack([(point.statistic < threshold) & ~point.outside, converged])

    branches = [lambda width=width: decide(width) for width in widths]
    return lax.switch(jnp.sum(jnp.array(widths) < count), branches)
