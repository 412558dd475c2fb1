"""The recommended estimator: for one table, a time series, groups or experiments."""

from collections.abc import Iterable, Sized
from typing import TypedDict, Unpack, cast

from jax import Array

from jlingam.base.checks import MOST_VARIABLES, check_count
from jlingam.base.labels import Variable
from jlingam.base.spec import Categorical, Design, Spec
from jlingam.base.tables import Tables
from jlingam.data.experiments import Targets
from jlingam.data.read import Method, is_several_tables, read
from jlingam.data.series import checked_drivers, checked_periods
from jlingam.discovery.assemble import assemble_fit
from jlingam.discovery.loops import graph_with_loops
from jlingam.discovery.scope import Feedback, Hidden, asked_scope, scope_for
from jlingam.discovery.search import prior_for, search_graph
from jlingam.discovery.whole import search_whole_graph
from jlingam.graphs.fit import Fit
from jlingam.graphs.mixed import MixedFit
from jlingam.graphs.prior import PriorLike
from jlingam.runtime.escalation import with_enough_precision
from jlingam.scores.interface import Noise


@with_enough_precision
def discover(
    X: Tables,
    *,
    key: Array | None = None,
    prior: PriorLike | None = None,
    adapt: bool = True,
    score: Noise | None = None,
    missing: bool = False,
    weights: Tables | None = None,
    categorical: Categorical | None = (),
    lags: int = 0,
    periods: float | Iterable[float] = (),
    drivers: Variable | Iterable[Variable] = (),
    group: Variable | None = None,
    own_strengths: bool | None = None,
    targets: Targets = None,
    hidden: Hidden = False,
    feedback: Feedback = False,
) -> Fit:
    """Estimate a causal graph from any number of rows and variables, with nothing to tune.

    Searches over causal orders for the sparse model of highest penalised likelihood, with each
    noise density estimated from the data. Where the data break that model, it allows for outliers,
    skewed scales, nonlinearity, heteroscedasticity and coarse values, and says so in ``adapted``.
    The strengths are least-squares estimates, without the outlying rows. A category is one
    variable. Yes/no columns, counts, floors, ceilings and excess zeros get models of their own.

    With ``lags`` the model is x(t) = B0 x(t) + B1 x(t - 1) + ... + e(t), where B0 has no cycle
    (Hyvarinen, Zhang, Shimizu and Hoyer 2010). Cycles, a trend and a few hidden factors are found
    and subtracted first; see ``background``.

    Groups share their edges, and each has its own strengths, means and noises. An edge's evidence
    is pooled as far as its strengths agree, and added up where they do not.

    With ``targets`` the tables are experiments on one system. A variable keeps its equation in
    every table except where it is a target. There it may be cut from its parents, held at one
    value, shifted, or given another spread, as the data decide. Targets beyond the stated ones are
    found where the evidence is strong. Many small tables, even of one row, are a screen: a stated
    target is then cut, and a table whose label names a variable has that as its target.

    With ``hidden`` or ``feedback`` the model is (I - B) x = e + L h. A second search starts from
    the DAG, and replaces it if hidden causes h or stable loops make the data likelier than the DAG
    and its remedies do. It needs one complete table, with 10 rows for each variable. Experiments
    take ``feedback`` too.

    Args:
        X: one table (n, m); or several, as a list, a dict or a stack (tables, rows, m). Several
            are groups; or with ``lags`` recordings of one system, each of which may have its own
            level. A frame or a file of a series is put in order by its dates, and cut at their
            gaps; otherwise its earliest row comes first. No lag reaches across a cut. A frame
            whose index has two levels is a panel of units and times.
        key: seeds the search's random moves. Without one they are fixed.
        prior: from `jlingam.prior`, or a matrix as the ``lingam`` package takes.
        adapt: with ``False``, keep to the plain linear model, and subtract only stated ``periods``.
            So does a series, or a table of up to 320 rows, that has at most two rows a column.
        score: from `jlingam.scores`, in place of the estimated densities. It is never replaced:
            ``adapt`` then only sets rows aside, transforms scales and raises the edges' penalty.
        missing: use the rows that hold NaN too, taking those cells as missing at random.
        weights: (n,), how much each row counts; for several tables, given as they are.
        categorical: the columns whose numbers are codes of levels; text and category columns need
            no naming. A dict gives each "unordered", "ordered", "count", or its levels from lowest
            to highest. A category may have 30 levels, or under ``jit`` or ``vmap`` 8.
        lags: if above 0, the rows are a time series, and this is the longest lag tried.
        periods: of a series' cycles that are known, in steps.
        drivers: the variables of a series that nothing affects, such as the weather or a holiday's
            flag. They get no equation, so they may be deterministic.
        group: the column of one table that names each row's group, or its experiment.
        own_strengths: with ``lags``, whether the parts are groups, and not recordings that share
            their strengths. By default those that ``group`` names are, and a list is pooled.
        targets: for each table, the variables acted on: ``[]`` for none, ``None`` for unknown. A
            list; a dict by label, whose absent tables are unknown; or a mask (tables, m). With
            ``"find"`` all are unknown but the control's. That is the table with a label such as
            "control" or "WT", or else the first of a list or a dict.
        hidden: allow up to 8 hidden common causes, or the number given. Each may affect any
            variables, whether or not they have edges. The result is a `MixedFit`.
        feedback: allow loops. Both options may be ``"auto"``, as `analyze` passes them: tried if
            the table allows it and shows a sign of it, and taken only if decisively better. A DAG
            that has no rival is then a plain `Fit`, except under ``jit`` or ``vmap``.

    Example:
        >>> import jax
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 1000))
        >>> fit = discover(jax.numpy.stack([2 * cause + noise, cause], axis=1))
        >>> [(edge.cause, edge.effect, round(edge.strength)) for edge in fit.edges()]
        [(1, 0, 2)]
    """
    check_count("lags", lags, 0, MOST_VARIABLES // 2)
    categorical = () if categorical is None else categorical
    scope = asked_scope(hidden, feedback)
    # A file's column of text is then left out, and may be found again as a hidden cause.
    takes_numbers = scope and scope.hidden and not scope.is_cautious and _is_empty(categorical)
    spec = Spec(
        design=_design(X, lags, group, own_strengths, targets),
        group=group,
        lags=int(lags),
        periods=checked_periods(periods),
        drivers=checked_drivers(drivers),
        finds_background=bool(adapt and lags),
        missing=bool(missing),
        categorical=None if lags or takes_numbers else categorical,
        finds_kinds=bool(adapt) and score is None,  # a caller's score is never replaced
    )
    _check_combination(spec, categorical, weights)
    method = Method("discover", needs_tall=False, assumes_continuous=not adapt)
    data = read(X, spec, method, weights=weights, targets=targets)
    known = prior_for(data, prior)
    scope = scope and scope_for(data, scope)
    if scope and not data.table.experiments:
        data, graph = search_whole_graph(data, scope, known, key, adapt, score)
    else:
        data, graph = search_graph(data, method.name, known, key, adapt, score)
        graph = graph_with_loops(data.table, graph, known) if scope else graph
    return assemble_fit(data, graph, known)


class Options(TypedDict, total=False):
    """The options that the functions below pass on to `discover`."""

    key: Array | None
    prior: PriorLike | None
    adapt: bool
    score: Noise | None
    missing: bool
    weights: Tables | None
    categorical: Categorical | None
    periods: float | Iterable[float]
    drivers: Variable | Iterable[Variable]
    group: Variable | None


def discover_series(X: Tables, *, lags: int = 3, **options: Unpack[Options]) -> Fit:
    """`discover` for a time series. Several recordings, or the parts of a ``group``, are pooled.

    Example:
        >>> import jax, jlingam as jl
        >>> X = jl.simulate.series(jax.random.key(0), [[0, 0], [1, 0]], [[[0, -0.5], [0, 0]]], 500)
        >>> [(edge.cause, edge.effect) for edge in discover_series(X, lags=1).edges()]
        [(0, 1), ('x1[t-1]', 0)]
    """
    check_count("lags", lags)
    return discover(X, lags=lags, own_strengths=False, **options)


def discover_groups(tables: Tables, *, lags: int = 0, **options: Unpack[Options]) -> Fit:
    """`discover` for groups, each with its own strengths. With ``lags``, each is a time series.

    Example:
        >>> import jax, jax.numpy as jnp
        >>> cause, noise = jax.random.laplace(jax.random.key(0), (2, 2, 500))
        >>> fit = discover_groups(
        ...     [jnp.stack([x, b * x + e], axis=1) for b, x, e in zip((1, -1), cause, noise)]
        ... )
        >>> fit.direct_effect(0, 1).round().tolist(), bool(fit.differs[1, 0])
        ([1.0, -1.0], True)
    """
    return discover(tables, lags=lags, own_strengths=True, **options)


def discover_experiments(
    tables: Tables,
    *,
    targets: Targets = None,
    feedback: Feedback = False,
    **options: Unpack[Options],
) -> Fit:
    """`discover` for experiments, whose ``targets`` are to be found unless they are stated.

    Example:
        >>> import jax, jax.numpy as jnp, jlingam as jl
        >>> model = jl.simulate.model(jnp.eye(4, k=-1), noise=jl.simulate.gaussian)
        >>> tables = jl.simulate.experiments(jax.random.key(0), model, 250, [[], [1], [2], [3]])
        >>> fit = discover_experiments(tables)
        >>> fit.order.tolist(), jnp.argwhere(fit.targets).tolist()
        ([0, 1, 2, 3], [[1, 1], [2, 2], [3, 3]])
    """
    targets = "find" if targets is None else targets
    return discover(tables, targets=targets, feedback=feedback, **options)


def discover_hidden(X: Tables, **options: Unpack[Options]) -> MixedFit:
    """`discover` with hidden common causes. If the data show none, the graph is a DAG.

    Example:
        >>> import jax
        >>> noise = jax.random.exponential(jax.random.key(0), (1000, 5))
        >>> fit = discover_hidden(noise[:, :4] + noise[:, 4:])
        >>> fit.multidirected, fit.edges()
        (((0, 1, 2, 3),), [])
    """
    return cast(MixedFit, discover(X, hidden=True, **options))


def _design(
    X: Tables, lags: int, group: Variable | None, own_strengths: bool | None, targets: Targets
) -> Design:
    if targets is not None:
        if own_strengths:
            raise ValueError("Experiments share their strengths, so leave out own_strengths.")
        return Design.EXPERIMENTS
    has_parts = group is not None or (not lags and is_several_tables(X))
    if own_strengths is False and has_parts and not lags:
        raise ValueError(
            "own_strengths=False pools the recordings of a time series, so it needs lags. To pool "
            "other tables, join them, and leave out group."
        )
    is_grouped = has_parts if own_strengths is None else own_strengths
    return Design.GROUPS if is_grouped else Design.ONE_POPULATION


def _is_empty(categorical: Categorical) -> bool:
    return isinstance(categorical, Sized) and not len(categorical)


def _check_combination(spec: Spec, categorical: Categorical, weights: Tables | None) -> None:
    if not spec.lags and (spec.periods or spec.drivers):
        raise ValueError("periods and drivers are for time series, so they need lags.")
    if spec.lags and not _is_empty(categorical):
        raise ValueError("A time series cannot have categories. Leave out lags, or categorical.")
    if spec.design == Design.EXPERIMENTS and (spec.lags or spec.missing or weights is not None):
        raise ValueError("Experiments take no lags, missing cells or weights. Leave those out.")
