"""The one result of every estimator: a graph, its labels, and how its data were read."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jlingam.base.categories import Categories
from jlingam.base.checks import MOST_CELLS, check_count, check_probability
from jlingam.base.labels import Names, Variable, index_of, labels_of, lagged_labels
from jlingam.base.notices import Notices
from jlingam.base.result import Result, is_concrete, static
from jlingam.base.spec import Design, Spec
from jlingam.base.status import Status
from jlingam.graphs.adaptation import Adaptation
from jlingam.graphs.background import Background
from jlingam.graphs.confounding import confounding_of
from jlingam.graphs.dags import FEEDBACK_ADVICE, checked_graph
from jlingam.graphs.effects import equilibrium_effects, has_cycle, reachable
from jlingam.graphs.equations import StructuralEquations
from jlingam.graphs.graph import Graph
from jlingam.graphs.groups import group_index, mean_over_groups, significant_differences
from jlingam.graphs.hidden import Members, members_of, shared_causes
from jlingam.graphs.lag_rules import EVERY_LAG, lag_and_index
from jlingam.graphs.mechanisms import LevelEffect, Mechanisms, check_paths, level_effects
from jlingam.graphs.open_effects import open_effects
from jlingam.graphs.orders import repeat_for_lags, same_loop
from jlingam.graphs.series import by_lag, impulse_responses, side_by_side, warn_if_delayed
from jlingam.stats.ica.fastica import ICA

AnyFit = TypeVar("AnyFit", bound="Fit")


class Edge(NamedTuple):
    """``cause -> effect``, by name where the data had names and by index otherwise."""

    cause: Variable
    effect: Variable
    strength: float


class Fit(Result):
    """A weighted graph. A field that does not apply to its data is ``None``, or empty.

    With groups, each matrix of strengths has a leading axis for them, and a method gives a value
    for each. Where one strength stands for an edge, as in `edges`, it is the mean over all rows.
    In a time series, a method of two variables is about one step, unless the cause is an earlier
    value such as ``a[t-1]``. For experiments, the graph is that of the undisturbed system.
    ``adjacency`` and ``lagged`` are stored apart, since saved results name them.

    Attributes:
        adjacency: (m, m); ``[i, j]`` is the direct effect of j on i, in the data's units: the
            change in its mean, even if it is a count or has two levels. If either has more
            levels, it is the size of the one among `level_effects` that accounts for most
            variance, as a difference in the mean or in a level's probability.
        order: (m,), the variables with causes first, and those of each loop together.
        status: 0 on success; see `Status`.
        names: the columns' names, if the data had any.
        unpruned: the effect of every earlier variable on each one before pruning, with any lags
            side by side as in `effects`, and the mean of any groups. ``None`` when ``adjacency``
            is itself unpruned.
        ica: the ICA that the strengths came from, with row i the disturbance of variable i.
            ``None`` when they came from regression.
        adapted: what `discover` allowed for, with an array for each thing; see ``help`` of its
            type. ``None`` for the plain linear model.
        missing: (m,), how many cells of each column were missing; ``None`` unless any could be.
        required: (2, m, m), the edges and the paths that a prior required, which pruning keeps.
        mechanisms: with categories or counts, the contrasts that `level_effects` reads.
        spec: how its data were read. A function that takes them with the fit reads them alike.
        equations: from `discover`, the log scales, curves, limits and models of counts and
            categories that `intervene` runs. Without them, ``adjacency`` has the equations.

    Attributes of a time series:
        lagged: (lags, m, m); ``[k - 1, i, j]`` is the direct effect of j on i after k steps.
        background: the cycles, trend, hidden factors and drivers that it allowed for.

    Attributes of groups:
        groups: their labels.
        sizes: (groups,), their numbers of rows.
        difference_p_value: Cochran's test that an edge has one strength in all groups, with any
            lags side by side.

    Attributes of experiments:
        experiments: the tables' labels.
        control: (tables,), the one that shows the system undisturbed, if any does.
        targets: (tables, m), the variables that were stated or found to be disturbed.
        stated: (tables, m), the stated ones.
        evidence: (tables, m), twice the log likelihood that disturbing each one gains.
        coupling: (tables, m), what multiplied the effects on a target: 1 if they stayed, and 0 if
            it was cut from its parents or held at one value.
        shift: (tables, m), how far a target's mean lies from where its parents would have put it,
            in the data's units.
        spread: (tables, m), the deviation of its noise, as a multiple of the usual one; 0 if it
            was held at one value.
        by_experiments: (m, m), the edges whose direction has most of its evidence from them.

    Attributes of hidden causes and feedback:
        hidden: (k, m), a row for each hidden cause that marks the variables it affects. Empty rows
            pad it, so that fits of one size stack.
        loadings: (m, k), the direct effects of those causes, each of variance 1, in the data's
            units. ``None`` if the estimator finds only which variables they affect.
        equivalents: (q, m, m), the ``adjacency`` of other models that fit exactly as well, with no
            more edges. Copies of its own pad it.
    """

    adjacency: Array
    order: Array
    status: Array
    names: Names = static(default=None)
    unpruned: Array | None = None
    ica: ICA | None = None
    adapted: Adaptation | None = None
    missing: Array | None = None
    required: Array | None = None
    mechanisms: Mechanisms | None = None
    spec: Spec = dataclasses.field(default_factory=Spec)

    lagged: Array | None = None
    background: Background | None = None

    groups: tuple[str, ...] = static(default=())
    sizes: Array | None = None
    difference_p_value: Array | None = None

    experiments: tuple[str, ...] = static(default=())
    targets: Array | None = None
    stated: Array | None = None
    evidence: Array | None = None
    coupling: Array | None = None
    shift: Array | None = None
    spread: Array | None = None
    by_experiments: Array | None = None
    control: Array | None = None

    hidden: Array | None = None
    loadings: Array | None = None
    equivalents: Array | None = None

    equations: StructuralEquations | None = None

    _notices: tuple[str, ...] = static(default=Notices())

    def __post_init__(self) -> None:
        # A stack, or a program that is compiled for any fit, would get the first fit's notices.
        is_single = is_concrete(self.status) and self.status.ndim == 0
        object.__setattr__(self, "_notices", Notices(self._notices if is_single else ()))

    @staticmethod
    def from_adjacency(
        adjacency: ArrayLike, names: Sequence[str] | None = None, *, feedback: bool = False
    ) -> "Fit":
        """Wrap a DAG of your own, so that the tests, effects and plots accept it.

        A frame is read by its labels, which become the names unless ``names`` are given. With
        ``feedback`` the graph may have loops, if its spectral radius is under 1.
        """
        return Fit(*checked_graph(adjacency, names, feedback=feedback, advice=FEEDBACK_ADVICE))

    @property
    def effects(self) -> Array:
        """(m, c), ``adjacency`` and then each matrix of ``lagged``, side by side."""
        return self.adjacency if self.lagged is None else side_by_side(self.adjacency, self.lagged)

    @property
    def labels(self) -> tuple[str, ...]:
        """The variables' names, or x0, x1, ... if they have none."""
        return labels_of(self.names, self.order.shape[-1])

    @property
    def notices(self) -> tuple[str, ...]:
        """What was guessed or left out in reading its data. A stack of fits has none."""
        return tuple(self._notices)

    @property
    def lags(self) -> int:
        """The longest lag; 0 unless it is the fit of a time series."""
        return 0 if self.lagged is None else self.lagged.shape[-3]

    @property
    def categories(self) -> Categories | None:
        """The levels of any columns that are categories."""
        return self.spec.categories

    @property
    def group(self) -> Variable | None:
        """The column that named each row's group, experiment or recording, if one did."""
        return self.spec.group

    @property
    def differs(self) -> Array | None:
        """The edges whose strength differs between groups, at 5% over all the edges."""
        if self.difference_p_value is None:
            return None
        return significant_differences(self.difference_p_value, mean_effects(self) != 0)

    @property
    def found(self) -> Array | None:
        """(tables, m), the targets of experiments that were not stated."""
        return None if self.targets is None or self.stated is None else self.targets & ~self.stated

    @property
    def bidirected(self) -> Array:
        """(m, m), the pairs that share a hidden cause: the bidirected subdivision."""
        if self.hidden is None:
            return jnp.zeros((*self.order.shape, self.order.shape[-1]), bool)
        return shared_causes(self.hidden)

    @property
    def multidirected(self) -> tuple[Members, ...]:
        """The variables of each hidden cause, as sorted indices; pairs are included."""
        self._require_single()
        return () if self.hidden is None else members_of(np.asarray(self.hidden))

    @property
    def loops(self) -> tuple[Members, ...]:
        """The variables of each feedback loop, as sorted indices. Cycles that touch are one."""
        self._require_single()
        edges = np.nan_to_num(mean_effects(self))[:, : len(self.order)] != 0
        if not has_cycle(edges):  # which is far quicker to tell
            return ()
        reach = reachable(edges)
        return tuple(dict.fromkeys(members_of((reach & reach.T)[np.asarray(self.order)])))

    @property
    def open(self) -> Array:
        """(m, m), the edges that differ between this model and its ``equivalents``."""
        if self.equivalents is None:
            return jax.device_put(np.zeros((*self.order.shape, self.order.shape[-1]), bool))
        return open_effects(self.adjacency, self.equivalents)[0]

    def index(self, variable: Variable) -> int:
        """Return a variable's position j among the columns; for its value k steps ago, k m + j."""
        index = index_at_any_lag(self, variable)
        if index >= (self.lags + 1) * self.order.shape[-1]:
            raise ValueError(
                f"There is no variable named {variable!r}: the lags end at {self.lags}."
            )
        return index

    def precedes(self, first: Variable, second: Variable) -> Array:
        """Tell whether ``first`` comes before ``second``: at an earlier step, or in the order.

        Of two variables in one loop, neither does.
        """
        order, m = jnp.asarray(self.order), self.order.shape[-1]
        first_lag, j = divmod(self.index(first), m)
        second_lag, i = divmod(self.index(second), m)
        in_order = (order == j).argmax(-1) < (order == i).argmax(-1)
        if self.sizes is None:  # groups have no loops
            in_order &= ~same_loop(self.adjacency)[..., i, j]
        return (
            in_order if first_lag == second_lag else jnp.full_like(in_order, first_lag > second_lag)
        )

    def direct_effect(self, cause: Variable, effect: Variable) -> Array:
        """Return the strength of the edge ``cause -> effect``."""
        j, i = self.index(cause), self._present_index(effect)
        return jnp.asarray(self.effects)[..., i, j] if self.lags else self.adjacency[..., i, j]

    def total_effect(self, cause: Variable, effect: Variable) -> Array:
        """Sum the products of the strengths along every path from ``cause`` to ``effect``.

        With loops, it is how far the effect settles when the cause is held one unit higher. In a
        time series, the cause may lie further back than the fit's lags.
        """
        lag, j = divmod(index_at_any_lag(self, cause), self.order.shape[-1])
        i = self._present_index(effect)
        if lag:
            return self.impulse_responses(lag)[..., lag, i, j]
        if self.categories:
            check_paths(self.adjacency, self.categories, self.labels, j, i)
        warn_of_lagged_paths(self, "total_effect", (i, j))
        return equilibrium_effects(self.adjacency)[..., i, j]

    def impulse_responses(self, steps: int = 10, *, cumulative: bool = False) -> Array:
        """Follow a unit shock to each variable's noise through a time series: (steps + 1, m, m).

        ``[h, i, j]`` is how far i has moved h steps after the shock to j, along all paths. If
        ``cumulative``, it is the sum of those moves so far, which is the effect of a lasting shock.
        """
        if self.lagged is None:
            raise ValueError("Only the fit of a time series has impulse responses. Pass lags=.")
        check_count("steps", steps, 0, min(10**6, MOST_CELLS // self.order.shape[-1] ** 2))
        return impulse_responses(self.adjacency, self.lagged, steps, bool(cumulative))

    def edges(self) -> list[Edge]:
        """List the directed edges in causal order."""
        places, effects = edge_positions(self), np.asarray(mean_effects(self))
        return [
            Edge(variable_at(self, j), variable_at(self, i), effects[i, j].item())
            for i, j in places
        ]

    def level_effects(self, level: float = 0.95) -> list[LevelEffect]:
        """List the effects of and on categories and counts, with limits at this confidence level.

        A level is compared with its baseline. An effect on a category is an odds ratio, and on a
        count a rate ratio. The limits take the graph as given. They come from regressions, so an
        edge that a hidden cause or a loop confounds is left out; see its strength in `edges`.
        """
        check_probability("level", level)
        edges = edge_positions(self)
        if self.mechanisms is None:
            return []
        if confounding := confounding_of(self):
            edges = [(i, j) for i, j in edges if not np.asarray(confounding.on_parents)[i]]
        variables = [variable_at(self, j) for j in range(len(self.order))]
        by_group = {label: self.mechanisms.of_group(k) for k, label in enumerate(self.groups)}
        return [
            effect
            for group, mechanisms in by_group.items() or [(None, self.mechanisms)]
            for effect in level_effects(mechanisms, self.categories, edges, variables, level, group)
        ]

    def bows(self) -> list[tuple[int, int]]:
        """List the (cause, effect) edges whose ends also share a hidden cause."""
        edges, shared = edge_positions(self), np.asarray(self.bidirected)
        return sorted((j, i) for i, j in edges if j < len(shared) and shared[i, j])

    def of_group(self, group: Variable) -> "Fit":
        """Return one group's fit, by label or position, for the functions that take one table."""
        if self.sizes is None:
            raise ValueError("This fit has no groups. Pass group=, or several tables.")
        k, axis = group_index(group, self.groups, self.sizes.shape[-1]), self.order.ndim - 1
        adjacency, lagged, background, equations = jax.tree.map(
            lambda stack: stack.take(k, axis),
            (self.adjacency, self.lagged, self.background, self.equations),
        )
        return dataclasses.replace(
            self,
            adjacency=adjacency,
            unpruned=None,
            mechanisms=self.mechanisms and self.mechanisms.of_group(k),
            spec=dataclasses.replace(self.spec, design=Design.ONE_POPULATION, group=None),
            lagged=lagged,
            background=background,
            equations=equations,
            groups=(),
            sizes=None,
            difference_p_value=None,
        )

    def _present_index(self, effect: Variable) -> int:
        lag, i = divmod(self.index(effect), self.order.shape[-1])
        if lag:
            raise ValueError(f"The effect must be at the present step: {self.labels[i]!r}.")
        return i


def as_fit(graph: Graph, spec: Spec, names: Names) -> Fit:
    """Give the core's ``graph`` its labels."""
    adjacency, lagged = by_lag(graph.effects) if spec.lags else (graph.effects, None)
    return Fit(
        adjacency,
        graph.order,
        graph.status,
        names,
        unpruned=graph.unpruned,
        ica=graph.ica,
        adapted=graph.adapted,
        required=graph.required,
        spec=spec,
        lagged=lagged,
    )


def with_notices(fit: AnyFit, notices: Iterable[str]) -> AnyFit:
    """Return the fit with these ``notices`` too."""
    return dataclasses.replace(fit, _notices=tuple(dict.fromkeys([*fit.notices, *notices])))


def as_graph(fit: Fit) -> Graph:
    """Return a fit's arrays for the core. Labels are static, so each set would compile anew."""
    return Graph(
        fit.effects, fit.order, fit.status, fit.unpruned, fit.ica, fit.adapted, fit.required
    )


def mean_effects(fit: Fit) -> Array:
    """Return one strength (m, c) for each edge: its ``effects``, or their mean over groups."""
    return fit.effects if fit.sizes is None else mean_over_groups(fit.effects, fit.sizes)


def cause_labels(fit: Fit) -> tuple[str, ...]:
    """Label the c columns of ``effects``."""
    return lagged_labels(fit.labels, fit.lags)


def index_at_any_lag(fit: Fit, variable: Variable) -> int:
    """As `Fit.index`, but a series' variable may lie further back than its lags."""
    m = fit.order.shape[-1]
    if not fit.lags:
        return index_of(variable, fit.names, m)
    lag, j = lag_and_index(variable, fit.names, m)
    if lag == EVERY_LAG:
        raise ValueError(f"Name one lag, as in {label_at(fit, m + j)!r}.")
    return lag * m + j


def label_at(fit: Fit, index: int) -> str:
    """Invert `index_at_any_lag`."""
    lag, j = divmod(index, fit.order.shape[-1])
    return f"{fit.labels[j]}[t-{lag}]" if lag else fit.labels[j]


def variable_at(fit: Fit, index: int) -> Variable:
    """As `label_at`, but a present variable without a name stays an index."""
    return label_at(fit, index) if fit.names or index >= fit.order.shape[-1] else index


def edge_positions(fit: Fit) -> list[tuple[int, int]]:
    """List the (effect, cause) positions of the edges, sorted by cause in causal order."""
    fit._require_single()
    if int(fit.status) >= Status.SINGULAR:
        raise ValueError(f"This fit failed ({Status(int(fit.status)).name}), so it has no edges.")
    order, matrix = np.asarray(fit.order), np.asarray(mean_effects(fit))
    sources = np.asarray(repeat_for_lags(order, matrix.shape[1]))
    causes, effects = np.nonzero(matrix[np.ix_(order, sources)].T)
    return list(zip(order[effects].tolist(), sources[causes].tolist(), strict=True))


def warn_of_lagged_paths(fit: Fit, method: str, pair: tuple[int, int] | tuple[()] = ()) -> None:
    """Say that ``method`` leaves out the paths with a lagged edge, if the ``pair`` has any."""
    if fit.lags and fit.order.ndim == 1:
        warn_if_delayed(mean_effects(fit), method, pair)
