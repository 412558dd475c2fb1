"""MBANG (Liu, Robeva and Wang 2020): which bidirected edges share one hidden cause."""

from collections.abc import Callable

import numpy as np
import scipy  # its submodules load on first use
from jax.typing import ArrayLike

from jlingam.base.checks import check_positive, check_probability
from jlingam.base.labels import align_matrix
from jlingam.base.spec import Spec
from jlingam.base.tables import Data
from jlingam.data.arrays import require_concrete
from jlingam.data.read import Method, read
from jlingam.data.table import Table
from jlingam.discovery.bang import IndependenceTest, read_for_bang, search
from jlingam.discovery.bow_free import mixed_fit
from jlingam.graphs.hidden import Members, maximal_cliques
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import PriorLike
from jlingam.runtime.precision import as_float
from jlingam.stats.dependence.empirical_likelihood import moment_independence
from jlingam.stats.distributions.cumulants import HIGHEST_ORDER, cumulant_with_error
from jlingam.stats.weights import Sample


def mbang(
    X: Data,
    *,
    alpha: float = 0.01,
    degree: int = 4,
    tolerance: float = 0.05,
    level: float | None = None,
    test: IndependenceTest = moment_independence,
    max_set_size: int | None = None,
    prior: PriorLike | None = None,
    progress: bool | None = None,
) -> MixedFit:
    """Run `bang`, then merge its bidirected edges by `multidirected_edges` (Algorithm 1).

    ``tolerance`` and ``level`` belong to the latter, and the other options to the former.
    """
    _check_options(tolerance, level)
    data = read_for_bang(X, "mbang", alpha, degree, test, max_set_size)
    effects, siblings, status = search(data, alpha, degree, test, max_set_size, prior, progress)
    merged = maximal_cliques(siblings, one_cause_test(data.table, effects, tolerance, level))
    return mixed_fit(data, effects, merged, status, "mbang")


def multidirected_edges(
    X: Data,
    adjacency: ArrayLike,
    bidirected: ArrayLike,
    *,
    tolerance: float = 0.05,
    level: float | None = None,
) -> tuple[Members, ...]:
    """Group bidirected edges into hidden causes: Algorithm 2 of Liu et al. (2020).

    A clique has one hidden cause if its standardised residuals have a nonzero joint cumulant,
    either plain or, for the sake of symmetric noise, with one index repeated. Every maximal such
    clique is reported, so each bidirected edge lies in one; the printed algorithm loses some.

    Args:
        X: (n, m).
        adjacency: (m, m), the direct effects in the units of ``X``, from any method.
        bidirected: (m, m), a symmetric mask.
        tolerance: a cumulant counts as nonzero if it is larger than this.
        level: if given, test the cumulants against their standard errors at this level instead,
            with Bonferroni's correction within a clique. The effects are taken as known.

    Returns:
        Sorted tuples of column indices, pairs included.
    """
    _check_options(tolerance, level)
    require_concrete(X, "multidirected_edges")
    data = read(X, Spec(), Method("multidirected_edges", reads_weights=False))
    table, m = data.table, data.table.variables
    adjacency, names = align_matrix(adjacency, data.names, "adjacency")
    effects = np.asarray(adjacency, np.float64)
    joined = np.asarray(align_matrix(bidirected, names, "bidirected")[0]) != 0
    if effects.shape != (m, m) or not np.isfinite(effects).all():
        raise ValueError(f"adjacency must be a finite {m} x {m} matrix.")
    if joined.shape != (m, m) or (joined != joined.T).any() or joined.diagonal().any():
        raise ValueError(f"bidirected must be a symmetric {m} x {m} mask with a False diagonal.")
    standard = np.asarray(table.in_standard_units(as_float(effects)))
    return tuple(maximal_cliques(joined, one_cause_test(table, standard, tolerance, level)))


def one_cause_test(
    table: Table,
    effects: np.ndarray,
    tolerance: float,
    level: float | None,
    kept: np.ndarray | None = None,
) -> Callable[[Members], bool]:
    """Return the test that `multidirected_edges` puts to a clique, for standardised ``effects``.

    It reads only the ``kept`` (n,) rows.
    """
    residuals = np.asarray(table.values) @ (np.eye(len(effects)) - effects).T
    read = residuals if kept is None else residuals[kept]
    unit = as_float((residuals - read.mean(axis=0)) / read.std(axis=0))
    sample = None if kept is None else Sample(as_float(kept / len(read)), len(read))

    def has_one_cause(clique: Members) -> bool:
        if len(clique) >= HIGHEST_ORDER:
            raise ValueError(
                f"{len(clique)} variables are all joined by bidirected edges, and cumulants of "
                "that order cannot be estimated. The model may not hold; try fewer variables."
            )
        for indices in (clique, *((*clique, repeated) for repeated in clique)):
            value, error = np.asarray(cumulant_with_error(unit, np.array(indices), sample))
            limit = tolerance
            if level is not None:
                limit = -scipy.special.ndtri(level / (2 * len(clique) + 2)) * error
            if abs(value) > limit:
                return True
        return False

    return has_one_cause


def _check_options(tolerance: float, level: float | None) -> None:
    check_positive("tolerance", tolerance)
    if level is not None:
        check_probability("level", level)
