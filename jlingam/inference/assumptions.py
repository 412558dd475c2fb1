"""Whether the residuals of a fit look as LiNGAM assumes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import check_probability
from jlingam.base.labels import Names, labels_of
from jlingam.base.result import Result, Summary, static
from jlingam.base.status import blank_if_invalid, report, worst
from jlingam.data.door import Data
from jlingam.data.table import Table
from jlingam.graphs.fit import Graph
from jlingam.runtime.compiling import compiled
from jlingam.search.given import prepare_with_fit
from jlingam.stats.dependence.kernels import RANK, weighted_hsic
from jlingam.stats.distributions.normality import FEWEST_ROWS, gaussian_p_value

_NAMED = 5


class Assumptions(Result):
    """Checks of a fit's residuals.

    Attributes:
        independence_p_value: (m, m), HSIC for each pair; a small one rejects independence.
        gaussian_p_value: (m,), the K^2 test; a small one rejects Gaussianity, which is good news.
        dependent: (m, m), the pairs whose independence is rejected after Bonferroni's correction.
            Pairs that the fit gives a hidden cause are left out.
        gaussian: (m,), the residuals whose Gaussianity is not rejected.
        status: 0 on success.
        names: the columns' names, if the data had any.
    """

    independence_p_value: Array
    gaussian_p_value: Array
    dependent: Array
    gaussian: Array
    status: Array
    names: Names = static(default=None)

    @property
    def trustworthy(self) -> Array:
        """Whether no pair is dependent, and at most one residual looks Gaussian."""
        independent = ~self.dependent.any(axis=(-2, -1))
        return independent & (self.gaussian.sum(axis=-1) <= 1) & (self.status == 0)

    def verdict(self) -> str:
        """Say in plain words whether the directions can be trusted, and if not, what to try."""
        self._require_single()
        labels = labels_of(self.names, len(self.gaussian))
        p_value = np.asarray(self.independence_p_value)
        pairs = sorted(np.argwhere(np.triu(self.dependent)), key=lambda pair: p_value[*pair])
        gaussian = [labels[i] for i in np.flatnonzero(self.gaussian)]
        problems = []
        if pairs:
            listed = _listed([f"{labels[i]} and {labels[j]}" for i, j in pairs], "; ")
            problems.append(
                f"Do not trust the directions: some residuals are dependent ({listed}). That "
                "points to a hidden common cause, a nonlinear effect or a cycle. Try "
                "discover_hidden (--method hidden), or transform skewed columns."
            )
        if len(gaussian) > 1:
            problems.append(
                f"Do not trust the directions among {_listed(gaussian, ', ')}: their residuals "
                "look Gaussian, and at most one may be. Try more rows, or add prior knowledge."
            )
        return " ".join(problems) or "The residuals look independent and non-Gaussian, as assumed."

    def _summary(self) -> Summary:
        labels = labels_of(self.names, len(self.gaussian))
        least = np.asarray(self.independence_p_value).min(axis=1)
        rows = list(zip(labels, np.asarray(self.gaussian_p_value), least, strict=True))
        header = ("residual of", "p-value, Gaussian", "least p-value, independent")
        return Summary([], header, rows, [self.verdict()])


def check_assumptions(X: Data, fit: Graph, *, alpha: float = 0.01) -> Assumptions:
    """Test whether the residuals of ``fit`` are independent, and at most one is Gaussian.

    ``alpha`` is the level of each Gaussianity test, and of all the independence tests together.
    """
    check_probability("alpha", alpha)
    table, graph = prepare_with_fit(X, fit, "check_assumptions", tall=False, dag=False)
    if not table.is_resample and table.rows < FEWEST_ROWS:
        raise ValueError(f"Too few rows: check_assumptions needs at least {FEWEST_ROWS}.")
    explained = getattr(graph, "bidirected", False)
    result = _check(table._anonymous, graph.adjacency, explained, graph.status, alpha)
    report(result.status, "check_assumptions")
    return dataclasses.replace(result, names=table.names)


@compiled()
def _check(
    table: Table, adjacency: Array, explained: Array, status: Array, alpha: Array
) -> Assumptions:
    m = len(adjacency)
    residuals = table.values - table.values @ table.in_standard_units(adjacency).T
    status = worst(table.status, status)
    hsic = weighted_hsic(residuals, table.weights, table.n, RANK)
    independence = blank_if_invalid(hsic.p_value, status)
    gaussian = blank_if_invalid(gaussian_p_value(residuals.T, table.weights, table.n), status)
    dependent = (independence < alpha / (m * (m - 1) / 2)) & ~jnp.asarray(explained)
    return Assumptions(independence, gaussian, dependent, gaussian > alpha, status)


def _listed(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _NAMED} more" if len(items) > _NAMED else ""
    return separator.join(items[:_NAMED]) + more
