"""The main job: a table in, and out a graph that says which of its edges to believe."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.base.checks import MOST_REPLICATES, check_count, check_function
from jlingam.base.deferred import deferrable
from jlingam.base.result import Result, Summary
from jlingam.base.status import Degenerate, is_traced, warn
from jlingam.data.checks import Data
from jlingam.discovery.discover import discover
from jlingam.graphs.fit import Fit, Graph
from jlingam.graphs.mixed import MixedFit, hidden_cause_label
from jlingam.inference.assumptions import Assumptions, check_assumptions
from jlingam.inference.bootstrap import Bootstrap
from jlingam.inference.influence import fragile_edges
from jlingam.inference.multiscale import MultiscaleBootstrap
from jlingam.inference.report import edge_report, fragile_notes, verdicts
from jlingam.inference.resamples import Estimator, Resamples
from jlingam.inference.responses import response_limits
from jlingam.inference.support import BAR, FEWEST_RESAMPLES, Support, measure_support
from jlingam.runtime.escalation import with_enough_precision
from jlingam.stats.distributions.normality import FEWEST_ROWS

# The check of the assumptions takes time of the order of rows times variables squared.
_LARGEST_CHECK = 10**8
_UNCHECKED = "The assumptions were not checked: the table has too few rows, or is too large."


class Analysis(Result):
    """A graph, how far to trust each edge, and what is wrong with the data.

    Attributes:
        fit: the estimator's graph.
        assumptions: from `check_assumptions`; ``None`` if n < m + 2, n < 8 or n m^2 > 10^8.
        reliability: the multiscale bootstrap, or with hidden causes the ordinary one. No verdict
            needs the former, so by default it is run when it is first read, saved or compared.
        support: the evidence behind `supported`. Both are ``None`` if nothing was resampled.
        fragile: (m, m), the edges that lose half their strength without a few of their rows.
            ``None`` without ``assumptions``, and for hidden causes, a time series, groups,
            experiments or categories.
        samples: for a time series, the first resamples' graphs, stacked.
    """

    fit: Graph
    assumptions: Assumptions | None
    reliability: MultiscaleBootstrap | Bootstrap | None
    support: Support | None
    fragile: Array | None = None
    samples: Graph | None = None

    @property
    def supported(self) -> Array:
        """(m, m), the edges to believe, with j -> i at ``[i, j]``.

        For a time series these are within a step, and the rest are ``support.lagged.supported``.
        """
        if self.support is None:
            return jnp.zeros((*self.fit.order.shape, self.fit.order.shape[-1]), bool)
        return self.support.supported

    @property
    def status(self) -> Array:
        """The fit's status; 0 on success."""
        return self.fit.status

    def response_interval(
        self, steps: int = 10, level: float = 0.95, *, cumulative: bool = False
    ) -> tuple[Array, Array]:
        """Return limits (steps + 1, m, m) for a series' ``impulse_responses``, from ``samples``."""
        return response_limits(self.samples, steps, level, cumulative)

    def _is_single(self) -> bool:
        return self.fit._is_single() and (self.support is None or not is_traced(self.support))

    def _edge_columns(self) -> dict[str, np.ndarray]:
        columns = self.reliability._edge_columns() if self.reliability else {}
        return columns | self._drawn_columns()

    def _drawn_columns(self) -> dict[str, np.ndarray]:
        """Those that a picture needs, which take no further resamples."""
        columns: dict[str, np.ndarray] = {}
        supported = np.zeros(self.fit._effects.shape, bool)
        if support := self.support and self.support._by_edge():
            supported = np.asarray(support.supported)
            figures = {
                "frequency": support.frequency,
                "lower_95": support.lower,
                "upper_95": support.upper,
            }
            columns |= {name: np.asarray(figure) for name, figure in figures.items()}
            columns["verdict"] = verdicts(support)
        return columns | {"supported": supported}

    def _hidden_frequencies(self) -> dict[tuple[int, ...], float]:
        is_mixed = isinstance(self.fit, MixedFit) and self.reliability
        return self.reliability._hidden_frequencies() if is_mixed else {}  # type: ignore[union-attr]

    def _summary(self) -> Summary:
        summary = self.fit._summary()
        if self.support:
            summary = edge_report(self.fit, self.support)._replace(further=summary.further)
            about_fit = [
                f"{hidden_cause_label(self.fit, edge)} (found in {frequency:.0%})"
                for edge, frequency in self._hidden_frequencies().items()
            ] or self.fit._notes()
            notes = [*summary.below, *about_fit]
        else:
            notes = [*summary.below, "Nothing was resampled, so no edge is marked as supported."]
        notes += fragile_notes(self.fit, self.fragile)
        about_data = self.assumptions.verdict() if self.assumptions else _UNCHECKED
        return summary._replace(below=[*notes, "", *about_data.splitlines()])


Analysis.reliability = deferrable("reliability")  # type: ignore[assignment, misc]


@with_enough_precision
def analyze(
    key: Array,
    X: Data,
    *,
    estimator: Estimator = discover,
    replicates: int | None = None,
    on_fit: Callable[[Graph], object] = lambda fit: None,
    progress: bool | None = None,
    prior: Any = None,
    weights: Any = None,
    categorical: Any = None,
) -> Analysis:
    """Estimate a graph, check the assumptions, and say which edges the data support.

    An edge is supported if 90% of the resamples find it with the same direction and sign, and
    its strength differs from zero.

    Args:
        key: seeds the resamples.
        X: (n, m), or whatever the estimator takes.
        estimator: any function from a table to a fit. A time series is resampled in runs of steps,
            and groups or experiments each on their own.
        replicates: the resamples of each size, all of which are drawn; 0 skips them. By default
            there are 50 to 500 of the table's own size, until every verdict is settled, and 50 of
            each other size once ``reliability`` is read. A fit with hidden causes gets 100, of
            its own size only.
        on_fit: is given the graph as soon as it exists, before the long part.
        progress: show a progress bar; by default, only on a terminal.
        prior: from `jlingam.prior`, for the estimator.
        weights: of the rows, likewise. A row that is drawn brings its weight along.
        categorical: the columns that are codes of levels, likewise; see `discover`.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> analysis = analyze(jax.random.key(1), jnp.stack([2 * cause + noise, cause], axis=1))
        >>> analysis.supported.tolist()  # x1 -> x0
        [[False, True], [False, False]]
    """
    check_count("replicates", 0 if replicates is None else replicates, 0, MOST_REPLICATES)
    check_function("on_fit", on_fit, "print")
    resamples = Resamples(
        key, X, estimator, "analyze", prior=prior, weights=weights, categorical=categorical
    )
    fit, table, n = resamples.fit, resamples.table, resamples.n
    m = table.values.shape[1]
    on_fit(fit)
    can_check = max(m + 2, FEWEST_ROWS) <= n <= _LARGEST_CHECK / m**2
    has_rows_to_test = can_check and not (table.experiments or fit._category_columns)
    with resamples.once():
        assumptions = check_assumptions(table, fit) if can_check else None
        fragile = fragile_edges(table, fit) if has_rows_to_test and isinstance(fit, Fit) else None
    if replicates != 0 and n < m + 2:
        warn(f"Skipped the bootstrap: {n} rows are too few to resample for {m} variables.")
    elif replicates != 0:
        if replicates and replicates < FEWEST_RESAMPLES:
            warn(
                f"{replicates} resample{'s' * (replicates > 1)} cannot show that an edge is in "
                f"{BAR:.0%} of them, so do not rely on the verdicts. Leave replicates out."
            )
        try:
            *measured, samples = measure_support(resamples, assumptions, replicates, progress)
            return Analysis(fit, assumptions, *measured, fragile, samples)  # type: ignore[arg-type, call-arg]
        except Degenerate as error:  # the graph is worth having all the same
            warn(f"Skipped the bootstrap: {error}")
    return Analysis(fit, assumptions, None, None, fragile)
