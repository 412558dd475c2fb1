"""Wald tests of the edges (Shimizu et al. 2006, section 6.1)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from jlingam.base.checks import check_function, check_probability
from jlingam.base.result import Result, Summary
from jlingam.base.status import Status, blank_if_invalid, report, status_if, worst
from jlingam.data.door import Data
from jlingam.data.table import Table
from jlingam.graphs.fit import Fit, edge_rows, with_contrast
from jlingam.runtime.compiling import compiled
from jlingam.runtime.lapack import invert_lower, qr_factor
from jlingam.search.given import prepare_with_fit
from jlingam.stats.contrasts import current_contrast, derivative
from jlingam.stats.ica.fastica import ICA
from jlingam.stats.regression.least_squares import compress, regress_on_parents, spread, subset
from jlingam.stats.scaling import average

Correction = Callable[[Array, Array], Array]


class WaldTest(Result):
    """Tests that each edge's strength is zero; a small p-value supports the edge.

    Each matrix is (m, m), with j -> i at ``[i, j]``. Where the fit has no edge, nothing is tested:
    the p-value is 1 and the rest are 0.

    Attributes:
        estimate: the strengths, in the data's units.
        standard_error: their asymptotic standard errors.
        statistic: (estimate / standard_error)^2, chi-square with one degree of freedom.
        p_value: after any correction.
        fit: the graph that was tested.
        status: 0 on success.
    """

    estimate: Array
    standard_error: Array
    statistic: Array
    p_value: Array
    fit: Fit
    status: Array

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return each strength's lower and upper confidence limits, with no correction."""
        check_probability("level", level)
        margin = ndtri((1 + level) / 2) * self.standard_error
        return self.estimate - margin, self.estimate + margin

    def _edge_columns(self) -> dict[str, np.ndarray]:
        lower, upper = self.interval()
        columns = {
            "strength": self.estimate,
            "standard_error": self.standard_error,
            "lower_95": lower,
            "upper_95": upper,
            "wald_p_value": self.p_value,
        }
        return {name: np.asarray(column) for name, column in columns.items()}

    def _summary(self) -> Summary:
        header = ("cause -> effect", "strength", "standard error", "95% from", "to", "p-value")
        note = "A small Wald p-value supports the edge, the reverse of a multiscale p-value."
        return Summary([], header, edge_rows(self.fit, *self._edge_columns().values()), [note])


def wald_test(X: Data, fit: Fit, *, correction: Correction | None = None) -> WaldTest:
    """Test each edge of ``fit``, which was estimated from ``X``.

    For strengths from ICA, the covariance is that of its estimating function, whitening included.
    For any other fit it is the robust (HC1) covariance of regressing each variable on its parents.
    Both take the order and the selected edges as given, so p-values after pruning are too small.

    Args:
        X: (n, m).
        fit: a DAG.
        correction: for many tests, such as `jlingam.inference.holm`.

    Example:
        >>> import jlingam as jl
        >>> X = jl.simulate.sample(jax.random.key(0), jnp.array([[0.0, 0.0], [0.5, 0.0]]), 1000)
        >>> bool(wald_test(X, jl.ica_lingam(X)).p_value[1, 0] < 0.001)
        True
    """
    if correction is not None:
        check_function("correction", correction, "jlingam.inference.holm")
    table, graph = prepare_with_fit(X, fit, "wald_test", tall=False)
    test = wald_statistics(table._anonymous, with_current_contrast(graph))
    if correction is not None:
        corrected = correction(test.p_value, graph.adjacency != 0)
        test = dataclasses.replace(test, p_value=blank_if_invalid(corrected, test.status))
    report(test.status, "wald_test")
    return dataclasses.replace(test, fit=dataclasses.replace(graph, names=table.names))


def with_current_contrast(fit: Fit) -> Fit:
    """Ready a fit for `wald_statistics`, which calls its contrast."""
    return with_contrast(fit, current_contrast(fit.ica.contrast)) if fit.ica else fit


@compiled()
def wald_statistics(table: Table, fit: Fit) -> WaldTest:
    """`wald_test` for checked arguments, with no correction."""
    tested = fit.adjacency != 0
    if fit.ica is None:
        rows = compress(table.values, table.weights)
        slopes = regress_on_parents(rows, tested)
        estimate = table.in_data_units(slopes)
        variance = _regression_variance(table, rows, slopes, tested)
    else:
        estimate, variance = fit.adjacency, _ica_variance(table, fit.ica)
    error = jnp.where(tested, table.in_data_units(jnp.sqrt(variance)), 0)
    z = jnp.where(tested, estimate / error, 0)
    p_value = 2 * ndtr(-jnp.abs(z))
    status = worst(
        table.status, fit.status, status_if(~jnp.isfinite(z * error).all(), Status.SINGULAR)
    )
    estimate, error, z, p_value = (
        blank_if_invalid(a, status) for a in (estimate, error, z, p_value)
    )
    return WaldTest(estimate, error, z**2, p_value, fit, status)


def _ica_variance(table: Table, ica: ICA) -> Array:
    """Return the variance (m, m) of each standardised strength, by the sandwich of equation 5.

    Perturb the unmixing matrix to (I + E) W. For independent sources the Jacobian of the
    estimating function splits into a 2 x 2 block for each pair (E_ik, E_ki), so one row of E at a
    time is enough, and no m^2 x m^2 matrix is formed.
    """
    unmixing = ica.unmixing * table.scale[None, :]
    sources = unmixing @ table.values.T
    m, weights = len(sources), table.weights
    g = derivative(ica.contrast)

    def estimating_function(turn: Array, pair: Array, signs: Array) -> Array:
        """Return (2, n): the pair is uncorrelated, and the objective is flat under rotation."""
        y = pair + turn[:, None] * pair[::-1]
        score = signs[:, None] * g(y)
        score -= average(score, weights)[:, None]  # the effect of having centred the data
        return jnp.stack([y[0] * y[1], score[0] * y[1] - score[1] * y[0]])

    def influence(i: Array, k: Array) -> Array:
        """Return each row's influence (n,) on E_ik."""
        both = jnp.stack([i, k])

        def mean_and_rows(turn: Array) -> tuple[Array, Array]:
            rows = estimating_function(turn, sources[both], ica.signs[both])
            return average(rows, weights), rows

        ((a, b), (c, d)), rows = jax.jacfwd(mean_and_rows, has_aux=True)(jnp.zeros(2))
        return jnp.where(i == k, 0, (b * rows[1] - d * rows[0]) / (a * d - b * c))

    def variance_of_row(i: Array) -> Array:
        on_turns = jax.vmap(influence, (None, 0))(i, jnp.arange(m))
        # The strengths are -W_ij / W_ii, and row i of W moves by sum_k E_ik W_k.
        slopes = (unmixing - unmixing[:, i, None] * unmixing[None, i] / unmixing[i, i]) / unmixing[
            i, i
        ]
        return average((slopes.T @ on_turns) ** 2, weights) / table.n

    return lax.map(variance_of_row, jnp.arange(m))


def _regression_variance(table: Table, rows: Array, slopes: Array, parents: Array) -> Array:
    """Return the robust variance (m, m) of the ``slopes`` of each column on its ``parents``."""
    values, m = table.values, len(slopes)

    def variance_of_row(task: tuple[Array, Array]) -> Array:
        residual, chosen = task
        columns, used = subset(chosen, len(rows))
        design = jnp.vstack([jnp.where(used[None], rows[:, columns], 0), jnp.diag(1.0 * ~used)])
        whitener = invert_lower(qr_factor(design).T)
        predictors = jnp.where(used[None], values[:, columns], 0)
        influence = (predictors @ whitener.T @ whitener) * residual[:, None]
        variance = average(influence.T**2, table.weights) / (table.n - 1 - chosen.sum())
        return spread(variance, columns, used, m)

    return lax.map(variance_of_row, (values.T - slopes @ values.T, parents))
