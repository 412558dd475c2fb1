"""The main job: a table in, and out a graph that says which of its edges to believe."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jlingam.adapt.whole.graph import with_no_hidden_cause
from jlingam.base.checks import MOST_REPLICATES, as_key, check_count, check_function
from jlingam.base.labels import Variable
from jlingam.base.result import Result
from jlingam.base.spec import Categorical
from jlingam.base.status import Degenerate, warn
from jlingam.base.tables import Tables
from jlingam.data.rows import ROWS_FOR_ANY_WIDTH
from jlingam.discovery.discover import discover
from jlingam.discovery.scope import HIDDEN_CAUSES
from jlingam.graphs.comparison import Comparison
from jlingam.graphs.fit import Fit, as_graph
from jlingam.graphs.mixed import as_whole_model
from jlingam.graphs.prior import PriorLike
from jlingam.graphs.queries import category_columns
from jlingam.inference.checks.assumptions import Assumptions, check_on_subsample
from jlingam.inference.checks.predictions import Predictions, predict_left_out
from jlingam.inference.effects.effect import Basis, Effect, Effects, effect_of, effects_on
from jlingam.inference.effects.influence import fragile_edges
from jlingam.inference.effects.questions import Setting
from jlingam.inference.effects.standardizing import deviations, ranges_of, standardized
from jlingam.inference.recipe import Recipe, recipe_of
from jlingam.inference.resampling.bootstrap import Bootstrap
from jlingam.inference.resampling.multiscale import MultiscaleBootstrap
from jlingam.inference.resampling.percentiles import response_limits
from jlingam.inference.resampling.postponed import Postponed
from jlingam.inference.resampling.replicas import with_equations_like
from jlingam.inference.resampling.resamples import Estimator, Resamples
from jlingam.inference.resampling.standing import final_verdicts
from jlingam.inference.resampling.support import (
    BAR,
    FEWEST_RESAMPLES,
    Evidence,
    Support,
    measure_support,
)
from jlingam.inference.resampling.verdicts import Standing, Verdict
from jlingam.runtime.escalation import with_enough_precision
from jlingam.stats.distributions.normality import FEWEST_ROWS

# The tests of independence take time of the order of rows times variables squared.
_LARGEST_CHECK = 10**8
_SMALLEST_SUBSAMPLE = 2000
_SAVED_WITHOUT = "An earlier release saved it without them, so run analyze again."


class Analysis(Result):
    """A graph, how far to trust each edge, and what is wrong with the data.

    Attributes:
        fit: the estimator's graph.
        assumptions: from `check_assumptions`; ``None`` if the rows are too few to resample, or
            under 8. If n m^2 > 10^8, independence is tested on a subsample.
        support: the evidence behind `supported`; ``None`` if nothing was resampled.
        fragile: (m, m), the edges that lose half their strength without a few of their rows.
            ``None`` without ``assumptions``, and for hidden causes, a time series, groups,
            experiments or categories.
        samples: the first resamples' graphs, stacked, with their equations unless the fit's are
            linear. With hidden causes, `reliability` has them.
        scale: (m,), the variables' standard deviations, without any rows that were set aside.
        recipe: how `analyze` was called.
        comparison: of the DAG with the models that have hidden causes or loops. ``None`` if those
            were not tried.
        ranges: (m, 3), each variable's least, mean and greatest value.
        predictions: from `check_predictions`; ``None`` unless an experiment has stated targets.
    """

    fit: Fit
    assumptions: Assumptions | None
    _reliability: MultiscaleBootstrap | Bootstrap | Postponed | None
    support: Support | None
    fragile: Array | None = None
    samples: Fit | None = None
    scale: Array | None = None
    recipe: Recipe | None = None
    comparison: Comparison | None = None
    ranges: Array | None = None
    predictions: Predictions | None = None

    @property
    def reliability(self) -> MultiscaleBootstrap | Bootstrap | None:
        """The multiscale bootstrap, or with hidden causes the ordinary one, if any was drawn.

        No verdict needs the former, so by default it is drawn when it is first read. It is then no
        leaf of the pytree, and is saved only if it has been read. If it is lost in one of those
        ways, this is ``None``, with a warning.
        """
        if not isinstance(postponed := self._reliability, Postponed):
            return postponed
        found = _fingerprint(self.fit, self.scale, self.recipe) if self._is_single() else None
        if found != postponed.fingerprint:
            warn(
                "This analysis was stacked, traced or changed, so it has no multiscale p-values. "
                "Pass replicates= to analyze, which makes them part of the pytree."
            )
            return None
        result = postponed.draw_once(in_32_bits=self.fit.adjacency.dtype == np.float32)
        if result is None:
            warn(
                "This analysis was saved before its multiscale p-values were drawn, so it has "
                "none. Read analysis.reliability before saving, or pass replicates= to analyze."
            )
        return result

    @property
    def supported(self) -> Array:
        """(m, m), the edges that chance does not explain, with j -> i at ``[i, j]``.

        For a time series these are within a step, and the rest are ``support.lagged.supported``.
        """
        if self.support is None:
            return jnp.zeros((*self.fit.order.shape, self.fit.order.shape[-1]), bool)
        return self.support.supported

    @property
    def believed(self) -> Array:
        """(m, m), the report's edges to believe: `supported`, checked, and not put in doubt."""
        if (verdicts := self._verdicts) is None:
            return self.supported
        is_believed = [v.standing in (Standing.BELIEVE, Standing.CAUTION) for v in Verdict]
        return jnp.asarray(is_believed)[verdicts[..., : self.fit.order.shape[-1]]]

    @property
    def standardized(self) -> Array:
        """The fit's ``adjacency``, in standard deviations of the effect for one of the cause."""
        if self.scale is None:
            raise ValueError(f"This analysis has no standard deviations. {_SAVED_WITHOUT}")
        return jnp.asarray(standardized(self.fit.adjacency, self.scale))

    @property
    def status(self) -> Array:
        """The fit's status; 0 on success."""
        return self.fit.status

    def effect(
        self,
        cause: Variable,
        effect: Variable,
        *,
        between: Sequence[Setting] | None = None,
        level: float = 0.95,
    ) -> Effect:
        """Return the total effect of one variable on another, with its interval and its paths.

        It is the average change in the effect, or in the probability of its levels, for one unit
        more of the cause in every row. For a category, each level is compared with the baseline.
        ``between=(a, b)`` compares setting the cause to b with setting it to a.

        The interval comes from the resamples already drawn. Each found its own graph and equations,
        so it allows for those having been estimated; but not for a hidden cause that they lack. A
        ``level`` above 95% is refused unless there are enough of them. Groups get a value each.

        In a series it is the effect summed over time, and is given by step too. The cause
        ``"rain[t-2]"`` asks for that after two steps alone, and ``"rain[t]"`` within a step.
        """
        return effect_of(self._basis, (cause, effect), between, level)

    def effects_on(self, outcome: Variable, *, level: float = 0.95) -> Effects:
        """Return every other variable's `effect` on one ``outcome``, the largest first."""
        return effects_on(self._basis, outcome, level)

    def response_interval(
        self, steps: int = 10, level: float = 0.95, *, cumulative: bool = False
    ) -> tuple[Array, Array]:
        """Return limits (steps + 1, m, m) for a series' ``impulse_responses``, from ``samples``."""
        return response_limits(self.fit, self.samples, steps, level, cumulative)

    def _completed(self) -> Self:
        """Also add the fields that only some tables need, so that the analyses of a sweep stack."""
        fit, samples, reliability = self.fit, self.samples, self.reliability
        if isinstance(reliability, Bootstrap):
            reliability = dataclasses.replace(
                reliability, samples=with_equations_like(fit, reliability.samples)
            )
        samples = samples and with_equations_like(fit, samples)
        if self.comparison and fit.equivalents is None and self._is_single():
            like = with_no_hidden_cause(as_graph(fit), HIDDEN_CAUSES)
            fit, samples = as_whole_model(fit, like), samples and as_whole_model(samples, like)
            reliability = reliability and dataclasses.replace(reliability, fit=fit)
        return dataclasses.replace(self, fit=fit, samples=samples, _reliability=reliability)

    @property
    def _basis(self) -> Basis:
        """What its effects rest on."""
        if (verdicts := self._verdicts) is None:
            raise ValueError("An effect's interval needs resamples, and this analysis drew none.")
        if (samples := self.samples or getattr(self._reliability, "samples", None)) is None:
            raise ValueError(f"This analysis has no graphs of its resamples. {_SAVED_WITHOUT}")
        unit_root = self.assumptions.unit_root if self.assumptions else None
        return Basis(self.fit, samples, verdicts, self.scale, self.ranges, unit_root)

    @property
    def _verdicts(self) -> np.ndarray | None:
        """(m, c), each edge's `Verdict` after the checks; ``None`` if nothing was resampled."""
        if self.support is None:
            return None
        return final_verdicts(
            self.fit, self.support, self.assumptions, self.fragile, self.comparison
        )

    @property
    def _p_values_to_report(self) -> MultiscaleBootstrap | None:
        """`reliability`, if the caller chose its replicates. The default's are too few."""
        has_chosen = self.recipe is None or ", replicates=" in self.recipe.options.text
        found = self._reliability
        return found if has_chosen and isinstance(found, MultiscaleBootstrap) else None


@with_enough_precision
def analyze(
    key: Array,
    X: Tables,
    *,
    estimator: Estimator = discover,
    replicates: int | None = None,
    on_fit: Callable[[Fit], object] = lambda fit: None,
    progress: bool | None = None,
    prior: PriorLike | None = None,
    weights: Tables | None = None,
    categorical: Categorical | None = None,
) -> Analysis:
    """Estimate a graph, check the assumptions, and say which edges the data support.

    An edge is supported if 90% of the resamples find it with the same direction and sign, and
    its strength differs from zero. It is to be believed if, besides, it passes the checks.
    Experiments with stated targets are also left out in turn, and predicted.

    Args:
        key: seeds the resamples.
        X: (n, m), or whatever the estimator takes.
        estimator: any function from a table to a fit. A time series is resampled in runs of steps,
            and groups or experiments each on their own.
        replicates: the resamples of each size, all of which are drawn; 0 skips them. By default
            there are 50 to 500 of the table's own size, until every verdict is settled, and 50 of
            each other size once ``reliability`` is read. An estimator that is asked for hidden
            causes gets 100, of the table's own size only.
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
        >>> round(float(analysis.effect("x1", "x0").estimate))
        2
    """
    check_count("replicates", 0 if replicates is None else replicates, 0, MOST_REPLICATES)
    check_function("on_fit", on_fit, "print")
    options = {"prior": prior, "weights": weights, "categorical": categorical}
    resamples = Resamples(key, X, _with_whole_models(estimator), "analyze", **options)
    fit = resamples.fit
    on_fit(fit)
    with resamples.compile_lightly():
        assumptions, fragile = _check_fit(resamples)
        scale, ranges = deviations(resamples.table, fit), ranges_of(resamples.table)
    resamples.keep_equations()
    support, samples, reliability = _resample(resamples, assumptions, replicates, progress)
    stated = None if estimator is discover else estimator
    recipe = recipe_of(as_key(key), estimator=stated, replicates=replicates, **options)
    stored = (
        Postponed(_fingerprint(fit, scale, recipe), draw=reliability)
        if callable(reliability)
        else reliability
    )
    return Analysis(
        fit=fit,
        assumptions=assumptions,
        _reliability=stored,
        support=support,
        fragile=fragile,
        samples=samples,
        scale=scale,
        recipe=recipe,
        comparison=resamples.comparison,
        ranges=ranges,
        predictions=predict_left_out(X, resamples),
    )


def _with_whole_models(estimator: Estimator) -> Estimator:
    """Let `discover` try hidden causes and loops, unless its options say which model to fit."""
    options = getattr(estimator, "keywords", {})
    is_stated = "hidden" in options or "feedback" in options or options.get("score") is not None
    if (
        getattr(estimator, "func", estimator) is not discover
        or is_stated
        or not options.get("adapt", True)
    ):
        return estimator
    return functools.partial(estimator, hidden="auto", feedback="auto")


def _has_enough_rows(resamples: Resamples) -> bool:
    """Tell whether there are 2 more rows than columns, or as many as `discover`'s remedies need."""
    n, table = resamples.n, resamples.table
    is_sparse = resamples.is_staged and not (table.is_screen or table.past)
    return n >= table.values.shape[1] + 2 or (is_sparse and n >= ROWS_FOR_ANY_WIDTH)


def _check_fit(resamples: Resamples) -> tuple[Assumptions | None, Array | None]:
    """Return an analysis's ``assumptions`` and ``fragile``, where the table allows them."""
    data, table, fit = resamples.data, resamples.table, resamples.fit
    if not _has_enough_rows(resamples) or resamples.n < FEWEST_ROWS:
        return None, None
    most = max(_LARGEST_CHECK // table.variables**2, _SMALLEST_SUBSAMPLE)
    assumptions = check_on_subsample(data, fit, most if most < resamples.n else None)
    is_one_population = not (table.past or table.groups or table.experiments)
    is_linear = is_one_population and not category_columns(fit)
    return assumptions, fragile_edges(data, fit) if is_linear else None


def _resample(
    resamples: Resamples,
    assumptions: Assumptions | None,
    replicates: int | None,
    progress: bool | None,
) -> Evidence:
    """Measure the edges' support. If that cannot be done, warn: the graph is still worth having."""
    n, m = resamples.n, resamples.table.values.shape[1]
    if replicates == 0:
        return Evidence()
    if not _has_enough_rows(resamples):
        warn(f"Skipped the bootstrap: {n} rows are too few to resample for {m} variables.")
        return Evidence()
    if replicates and replicates < FEWEST_RESAMPLES:
        warn(
            f"{replicates} {'resample' if replicates == 1 else 'resamples'} cannot show that an "
            f"edge is in {BAR:.0%} of them, so do not rely on the verdicts. Leave replicates out."
        )
    try:
        return measure_support(resamples, assumptions, replicates, progress)
    except Degenerate as error:
        warn(f"Skipped the bootstrap: {error}")
        return Evidence()


def _fingerprint(fit: Fit, scale: Array | None, recipe: Recipe | None) -> int:
    """Return a checksum that tells apart the analyses of other data or keys, in any precision."""
    arrays = np.asarray(fit.adjacency, np.float32), np.asarray(scale, np.float32)
    key = np.asarray(recipe.key if recipe else ())
    return zlib.crc32(b"".join(array.tobytes() for array in (*arrays, key)))
