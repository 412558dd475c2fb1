"""Whether the residuals of a fit look as LiNGAM assumes."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaincc

from jlingam.adapt.preprocessing import needed_preprocessing
from jlingam.base.checks import check_probability
from jlingam.base.labels import Names
from jlingam.base.result import Result, report_layer, static
from jlingam.base.status import Status, blank_if_invalid, report_status, worst
from jlingam.base.tables import Tables
from jlingam.data.dataset import Readable
from jlingam.data.table import Table
from jlingam.discovery.reread import Takes, read_as_fitted
from jlingam.graphs.adaptation import Adaptation, no_adaptation
from jlingam.graphs.confounding import Confounding, confounding_of
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.fit import Fit, as_graph
from jlingam.graphs.graph import Graph
from jlingam.inference.checks.misfit import Misfit, Noises, find_misfit, noises_of, trim_outliers
from jlingam.inference.effects.fitted import equations_of
from jlingam.runtime.compiling import ahead, compiled, lightly
from jlingam.runtime.escalation import with_enough_precision
from jlingam.runtime.staging import unless_zero
from jlingam.runtime.watching import run_watched
from jlingam.stats.dependence.kernels import RANK, weighted_hsic
from jlingam.stats.dependence.repeats import repeated_rows
from jlingam.stats.distributions.normality import FEWEST_ROWS, gaussian_p_value
from jlingam.stats.regression.least_squares import compress, regress_on_parents
from jlingam.stats.resampling import even_subsample

ON_PARENTS = ("heteroscedastic", "nonlinear")  # ways for a noise to depend on the parents
_FEWEST_OF_A_GROUP = 100  # rows, in a subsample
_MOST_CENSORED = 1 / 3  # of a column; with more, its residual shows the guess at its hidden tail
_PROPORTIONAL = 0.98  # the squared cosine of two vectors of effects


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
        outliers: (m,), the columns with outlying cells, which unlike heavy tails do not pass on.
        serial: (m,), the residuals that correlate with the row before; for a time series, with any
            earlier residual, which says that the lags were too few.
        heteroscedastic: (m,), those whose variance changes with the parents.
        nonlinear: (m,), those whose mean does. All four are ``None`` in a result from a release
            that did not look for them.
        adapted: what the fit allowed for. The first four fields are of the residuals after that.
        trend: (m,), for a time series, the variables that drift along a line.
        unit_root: (m,), and those that may wander without returning to a level.
        bows: (m, m), for a fit that allows no pair both an edge and a hidden cause, as those of
            `bang` and `mbang`, where j may have both with i.
        repeats: how many rows are exact copies of others, if that is far more than chance makes.
        directed: (m,), for experiments, the variables whose edges need no more than those to direct
            them, so that Gaussian noise does them no harm.
        untested: (m,), the variables that are no numbers, or much of which is censored. They have
            no noise to test, and p-values of 1.
        subsample: how many rows the tests of independence took, if `analyze` could not take all.
        confounded: (m,), the variables that the fit gives a hidden cause or puts in a loop. A
            residual that therefore depends on its parents is never ``heteroscedastic`` or
            ``nonlinear``.
    """

    independence_p_value: Array
    gaussian_p_value: Array
    dependent: Array
    gaussian: Array
    status: Array
    names: Names = static(default=None)
    outliers: Array | None = None
    serial: Array | None = None
    heteroscedastic: Array | None = None
    nonlinear: Array | None = None
    adapted: Adaptation | None = None
    trend: Array | None = None
    unit_root: Array | None = None
    bows: Array | None = None
    repeats: Array | None = None
    directed: Array | None = None
    untested: Array | None = None
    subsample: int | None = static(default=None)
    confounded: Array | None = None

    @property
    def trustworthy(self) -> Array:
        """Whether there were residuals to check, and the checks found nothing that is left."""
        return _is_trustworthy(dataclasses.replace(self, names=None))

    def _has_findings(self) -> Array:
        """Tell whether the checks found anything that the fit did not allow for."""
        found = self.dependent.any(axis=(-2, -1)) | (self._undirected().sum(axis=-1) > 1)
        for marks in self._remaining().values():
            found |= marks.any(axis=-1)
        if self.bows is not None:
            found |= self.bows.any(axis=(-2, -1))
        return found if self.repeats is None else found | (self.repeats > 0)

    def _lacks_residual(self) -> Array:
        """Mark the variables (..., m) whose equation no check can see."""
        marks = jnp.zeros_like(self.gaussian) if self.untested is None else self.untested
        marks = marks | (self.status >= Status.SINGULAR)[..., None]
        return marks | self.adapted.binary if self.adapted else marks

    def _undirected(self) -> Array:
        """Mark the Gaussian residuals (..., m), but for those that experiments make harmless."""
        return self.gaussian if self.directed is None else self.gaussian & ~self.directed

    def _remaining(self) -> dict[str, Array]:
        """Mark the variables (..., m) with each cause of misfit that the fit did not allow for."""
        found = {cause: getattr(self, cause) for cause in Misfit._fields}
        if adapted := self.adapted:
            found["outliers"] = found["outliers"] & ~(adapted.cutoff > 0)[..., None]
            nonlinear = adapted.flexible | (adapted.curvature != 0).any(axis=-1, keepdims=True)
            found |= {cause: found[cause] & ~nonlinear for cause in ON_PARENTS}
        return {cause: marks for cause, marks in found.items() if marks is not None}

    def verdict(self) -> str:
        """Say in plain words whether the directions can be trusted, and if not, what to try."""
        self._require_single()
        return report_layer().assumptions_verdict(self)


@compiled()
def _is_trustworthy(checked: Assumptions) -> Array:
    has_tested = True if checked.untested is None else ~checked.untested.all(axis=-1)
    return ~checked._has_findings() & has_tested & (checked.status == 0)


@with_enough_precision
def check_assumptions(
    X: Readable, fit: Fit, *, alpha: float = 0.01, weights: Tables | None = None
) -> Assumptions:
    """Test the residuals of ``fit``, and name what is wrong with the data.

    They should be independent, and at most one Gaussian. ``alpha`` is the level of each Gaussianity
    test, of all the independence tests together, and of all the tests for each cause. Any
    ``weights`` are those that the fit was given.
    """
    check_probability("alpha", alpha)
    return check_on_subsample(X, fit, None, alpha, weights)


def check_on_subsample(
    X: Readable, fit: Fit, most: int | None, alpha: float = 0.01, weights: Tables | None = None
) -> Assumptions:
    """`check_assumptions`, whose costly tests of every pair take at ``most`` so many rows."""
    data, fit = read_as_fitted(
        X, fit, "check_assumptions", Takes.ANYTHING, weights=weights, keep_outliers=True
    )
    table = data.table
    if not data.is_resample and table.rows < FEWEST_ROWS:
        raise ValueError(f"Too few rows: check_assumptions needs at least {FEWEST_ROWS}.")
    confounding, has_loadings = confounding_of(fit), fit.loadings is not None
    # The curves of experiments are those of the undisturbed rows alone.
    has_curves = fit.equations and unless_zero(fit.equations.curve_weights) is not None
    curves = equations_of(fit) if has_curves and not table.experiments else None
    model = as_graph(fit), curves, confounding, has_loadings
    arguments = (table, *model, not data.is_resample, alpha, most)
    result = run_watched("check_assumptions", table.values.shape, _check, *arguments)
    report_status(result.status, "check_assumptions")
    if confounding:
        result = _allow_for_confounding(result, confounding)
    if fit.hidden is not None and not has_loadings:
        bows = _bows(table, fit.adjacency, fit.bidirected, result.dependent)
        result = dataclasses.replace(result, bows=bows)
    if fit.by_experiments is not None:
        result = _allow_for_experiments(result, fit.effects, fit.by_experiments)
    return dataclasses.replace(result, names=data.names, adapted=fit.adapted, subsample=most)


def _check(
    table: Table,
    graph: Graph,
    curves: StructuralEquations | None,
    confounding: Confounding | None,
    has_loadings: bool,
    in_sequence: bool,
    alpha: float,
    most: int | None,
) -> Assumptions:
    """Run the checks in steps, so that only the preprocessing that the fit used is compiled.

    A resample's rows are not ``in_sequence``.
    """
    effects, adapted = graph.effects, graph.adapted
    allowed = adapted or no_adaptation(*effects.shape[-2:])
    with lightly(False) if adapted else contextlib.nullcontext():  # discover has these programs
        preprocessing = needed_preprocessing(table, adapted)
        trimmed = trim_outliers(table, graph.order, allowed, preprocessing)
    flexible = unless_zero(adapted.flexible) if adapted else None
    is_confounded = confounding.variables.any() if confounding and adapted else None
    noises = noises_of(
        table, effects, preprocessing, flexible, adapted is not None, is_confounded, curves
    )
    ahead(find_misfit, trimmed, effects, noises, alpha)
    p_values = _noise_p_values(noises, bool(table.groups), most)
    if confounding and has_loadings:
        p_values = p_values[0], _gaussian_beside_siblings(p_values[1], noises, confounding.siblings)
    misfit = find_misfit(trimmed, effects, noises, alpha)
    return _conclude(table, graph.status, p_values, misfit, allowed.binary, in_sequence, alpha)


@compiled("are_grouped", "most")
def _noise_p_values(noises: Noises, are_grouped: bool, most: int | None) -> tuple[Array, Array]:
    """Test each pair of noises for independence (m, m), and each for Gaussianity (m,)."""
    if are_grouped:
        of_each = most and max(most // len(noises.residuals), _FEWEST_OF_A_GROUP)
        independence, gaussian = lax.map(lambda one: _noise_p_values(one, False, of_each), noises)
        return _fisher_p_value(independence), _fisher_p_value(gaussian)
    residuals, weights, n = noises
    normality = gaussian_p_value if weights.ndim == 1 else jax.vmap(gaussian_p_value)
    few = noises
    if most and most < residuals.shape[1]:
        some, their_weights, fraction = even_subsample(residuals, weights, most)
        few = Noises(some, their_weights, n * fraction)
    independence = weighted_hsic(few.residuals.T, few.weights, few.n, RANK).p_value
    return independence, normality(residuals, weights, n)


@compiled()
def _gaussian_beside_siblings(p_value: Array, noises: Noises, siblings: Array) -> Array:
    """Join the residuals' ``p_value`` (m,) with that of what their ``siblings`` (m, m) leave.

    A noise plus a hidden cause may look Gaussian when neither is.
    """
    residuals, weights, n = noises
    slopes = regress_on_parents(compress(residuals.T, weights), siblings)
    of_rest = gaussian_p_value(residuals - slopes @ residuals, weights, n)
    either = jnp.minimum(2 * jnp.minimum(p_value, of_rest), 1)
    return jnp.where(siblings.any(axis=1), either, p_value)


def _fisher_p_value(p_values: Array) -> Array:
    """Combine k independent ``p_values`` (k, ...): -2 sum log p is chi-square with 2k degrees."""
    return gammaincc(len(p_values), -jnp.log(p_values + 1e-30).sum(axis=0))


@compiled()
def _conclude(
    table: Table,
    status: Array,
    p_values: tuple[Array, Array],
    misfit: Misfit,
    binary: Array,
    in_sequence: Array,
    alpha: Array,
) -> Assumptions:
    """Compare the ``p_values`` with ``alpha``, and drop the findings that the model expects."""
    m = table.variables
    status = worst(table.status, status)
    is_valid = status < Status.SINGULAR
    independence, gaussian = (blank_if_invalid(p_value, status) for p_value in p_values)
    exempt = jnp.zeros(m, bool) if table.lacks_noise is None else table.lacks_noise
    if table.hidden is not None:
        is_censored = jnp.abs(table.hidden[:, :m]) == 1
        exempt |= table.row_weights @ is_censored > _MOST_CENSORED
    # A yes/no variable's residual depends on its parents even if the model is right.
    is_tested = ~(binary | exempt)
    dependent = (independence < alpha / (m * (m - 1) / 2)) & is_tested[:, None] & is_tested[None]
    untested = exempt if table.drivers is None else exempt & ~table.drivers
    independence = jnp.where(untested[:, None] | untested[None], 1, independence)
    gaussian = jnp.where(untested, 1, gaussian)
    misfit = misfit._replace(serial=misfit.serial & in_sequence)
    repeats = table.each(_count_repeats)
    return Assumptions(
        independence_p_value=independence,
        gaussian_p_value=gaussian,
        dependent=dependent,
        gaussian=(gaussian > alpha) & ~exempt,
        status=status,
        repeats=jnp.where(is_valid, repeats.sum(), 0),
        untested=untested,
        confounded=jnp.zeros(m, bool),
        **jax.tree.map(lambda marks: marks & ~exempt & is_valid, misfit._asdict()),
    )


def _count_repeats(table: Table) -> Array:
    """Count the copies of rows. Those with few cells are filled in alike, and are no copies."""
    has_cells = table.gaps.seen.mean(axis=1) > 0.5 if table.gaps else True
    return repeated_rows(table.values, (table.row_weights > 0) & has_cells)


@compiled()
def _allow_for_experiments(checked: Assumptions, effects: Array, directed: Array) -> Assumptions:
    """Excuse the Gaussian residuals, but for the ends of edges that are not ``directed``."""
    is_open = (effects != 0) & ~directed & checked.gaussian[:, None] & checked.gaussian[None]
    return dataclasses.replace(checked, directed=~(is_open | is_open.T).any(axis=1))


@compiled()
def _allow_for_confounding(checked: Assumptions, confounding: Confounding) -> Assumptions:
    """Excuse the dependence that the fit's hidden causes and loops explain."""
    left = {cause: getattr(checked, cause) & ~confounding.on_parents for cause in ON_PARENTS}
    dependent = checked.dependent & ~confounding.siblings
    return dataclasses.replace(
        checked, dependent=dependent, confounded=confounding.variables, **left
    )


@compiled()
def _bows(table: Table, adjacency: Array, siblings: Array, dependent: Array) -> Array:
    """Mark the pairs (m, m) that show both an edge j -> i and a hidden cause.

    A bow that is fitted as an edge leaves dependence. Fitted as a hidden cause, it makes i inherit
    all the parents of j, with effects in proportion to theirs on j.
    """
    effects = table.in_standard_units(adjacency)
    edges = effects != 0
    has_all_parents = ~(edges[None, :, :] & ~edges[:, None, :]).any(axis=2)
    # The squared lengths of rows i and j of the effects, over the parents of j.
    on_i = effects**2 @ edges.T.astype(effects.dtype)
    on_j = jnp.sum(effects**2, axis=1)[None, :]
    in_proportion = (effects @ effects.T) ** 2 > _PROPORTIONAL * on_i * on_j
    return (dependent & edges) | (siblings & ~edges & has_all_parents & in_proportion)
