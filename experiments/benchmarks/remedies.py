"""What each remedy of `discover` is worth, and each of its constants, on the tuned families."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

import jlingam as jl
from experiments.benchmarks import categories, point_masses, screens, shapes, whole_tables
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import Case
from experiments.benchmarks.flawed import FLAWS, flawed_table
from experiments.benchmarks.tables import dag_table
from experiments.benchmarks.varied import cases
from experiments.benchmarks.varied_tables import TUNED
from experiments.harness import Run
from jlingam.adapt import best_graph, choosing, passes
from jlingam.data import kinds
from jlingam.graphs.adaptation import Adaptation
from jlingam.runtime import compiling
from jlingam.stats import tuning
from jlingam.stats.distributions import ties

Change = tuple[object, str, object]  # a module, one of its names, and another value for it


def _graph(X: np.ndarray) -> jax.Array:
    return jl.discover(X).adjacency


def _screen(key: jax.Array) -> tuple[screens.Screen, np.ndarray]:
    case = screens.screen(np.random.default_rng(int(jax.random.bits(key))), 50)
    return case, case.edges


def _whole_graph(X: np.ndarray, option: Any = True) -> jax.Array:
    return jl.discover(X, hidden=option, feedback=option).adjacency


def _stable_arrows(X: np.ndarray) -> jax.Array:
    """Return the arrows of most resamples, whose searches start from the table's optima."""
    estimator = functools.partial(jl.discover, hidden=True, feedback=True)
    resampled = jl.bootstrap(jax.random.key(0), X, estimator=estimator, replicates=20)
    return resampled.edge_frequency > 0.5


def _chain(design: str, key: jax.Array) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return point_masses.chain(rng, point_masses.DESIGNS[design], "mixed"), point_masses.CHAIN


def _without_ties(cells: np.ndarray) -> ties.Ends:
    return ties.ends_of(cells)._replace(has_ties=np.zeros(cells.shape[1], bool))


def ignoring(field: str) -> list[Change]:
    """Let the score take one field of an `Adaptation` for zero."""

    def cleared(value: object) -> object:
        if not isinstance(value, Adaptation):
            return value
        return dataclasses.replace(value, **{field: jnp.zeros_like(getattr(value, field))})

    def blind(function: Callable[..., object]) -> Callable[..., object]:
        return lambda *arguments: function(*map(cleared, arguments))

    return [
        (module, function.__name__, blind(function))
        for module in (passes, best_graph)
        for function in (choosing.score_with_default_noise, choosing.with_noise_model)
    ]


# remedy -> the family that it is for, and how to switch it off
REMEDIES: dict[str, tuple[str, list[Change]]] = {
    "outliers": (
        "outliers",
        [(tuning, "GROSS_OUTLIER_Z", np.inf), (tuning, "COMMON_OUTLIER_FRACTION", np.inf)],
    ),
    "coarse values": ("rounding", ignoring("steps")),
    "kinds of column": ("yes/no columns", [(kinds, "ends_of", _without_ties)]),
    "curved scales": ("log-normal scale", [(passes, "log_transforms_pay", lambda *_: np.False_)]),
    "smooth mean and spread": ("non-monotone effects", ignoring("flexibility")),
    "a higher penalty": ("serial rows", ignoring("price")),
    "doubting shapes": ("none", [(tuning, "SHAPE_PENALTY", -100.0), *ignoring("gaussian")]),
}

# design -> its estimator, and what draws a table and its graph
_OTHER_DESIGNS: dict[str, tuple[Callable[..., ArrayLike], Callable[[jax.Array], Case]]] = {
    "groups": (shapes.METHODS["groups"][0], shapes.groups),
    "gaps": (shapes.METHODS["gaps"][0], shapes.with_gaps),
    "categories": (
        lambda X: jl.discover(X, categorical=[0, 1, 2, 3]).adjacency,
        lambda key: categories.drawn(key, 400, unordered=(4, 4, 4, 4, 2))[:2],
    ),
    "a ceiling": (_graph, functools.partial(_chain, "a ceiling hides half")),
    "spending": (_graph, functools.partial(_chain, "spending")),
    "short": (_graph, functools.partial(dag_table, m=10, n=50)),
    "wide": (_graph, functools.partial(dag_table, m=40, n=60)),
    "long and wide": (_graph, functools.partial(dag_table, m=80, n=300)),
    "wide, with outliers": (
        _graph,
        functools.partial(flawed_table, m=100, n=400, **FLAWS["outliers"]),
    ),
    "hidden causes": (_whole_graph, whole_tables.dropped),
    "hidden causes, unasked": (
        functools.partial(_whole_graph, option="auto"),
        whole_tables.dropped,
    ),
    "hidden causes, resampled": (_stable_arrows, whole_tables.dropped),
    "loops": (_whole_graph, whole_tables.loops),
    "screens": (lambda case: jl.discover(case.tables, targets=case.targets).adjacency, _screen),
}
# No graph depends on these.
_OF_CHECKS = ("CLEAR_NONLINEARITY", "ROWS_FOR_HALF_WEIGHT", "GAPS_TO_DOUBT_A_SHAPE")
# design -> the constants that act on it, and not on the DAG of a complete table of ten columns
_CONSTANTS = {
    "groups": ["VARIANCES_BETWEEN_GROUPS"],
    "categories": ["PARAMETER_PENALTY", "LARGEST_COUNT", "SMALL_COUNT"],
    "a ceiling": ["COARSE_TIES", "MOST_HIDDEN"],
    "spending": ["LEAST_OWN_PART", "CENSORING_MISFIT"],
    "gaps": ["SHAPE_PRIOR_ROWS"],
    "short": ["ROWS_TO_JUDGE_FLAWS"],
    "wide": ["SHORTLIST", "MOST_ANNEALING_SWEEPS"],
    "long and wide": ["MOST_CANDIDATES", "ROWS_PER_CANDIDATE"],
    "wide, with outliers": ["MOST_ROWS_SET_ASIDE"],
    "hidden causes": [
        *("LOADING_PENALTY", "HIDDEN_CAUSE_PENALTY", "HIDDEN_SKEWNESS", "HIDDEN_KURTOSIS"),
        *("LEAST_NOISE_SHARE", "PATIENCE", "SHORT_PATIENCE", "CURVES_AGAINST_A_LEAD"),
        *("WEIGHT_OF_CUMULANTS", "LEAST_LEAD", "DENSITY_ERROR", "CLEAR_U"),
    ],
    "hidden causes, unasked": ["UNEXPLAINED_MISFIT", "DECISIVE_LEAD", "CURVES_AGAINST_A_DECISION"],
    "hidden causes, resampled": ["RIVAL_MARGIN"],
    "loops": ["SECOND_ARROW_PENALTY"],
    "screens": [
        *("TYPICAL_MOVE", "PRIOR_MOVES", "UNSEEN_RESPONSE", "SATURATION"),
        "TRANSMISSION_FACTOR",
    ],
}
_ACTS_ON = {name: design for design, names in _CONSTANTS.items() for name in names}


@contextlib.contextmanager
def changed(changes: Sequence[Change]) -> Iterator[None]:
    """Make the ``changes`` for a while. Compiled programs hold the old values, so they go."""
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        if changes:
            for forget in (compiling._programs.clear, jax.clear_caches):
                forget()
                stack.callback(forget)
        yield


def scaled(value: float | tuple[float, ...], factor: float) -> object:
    """Multiply a constant, and keep its type."""
    if isinstance(value, tuple):
        return tuple(factor * item for item in value)
    return type(value)(factor * value)


def remedy_rows(run: Run, families: dict[str, list[Case]]) -> list[list[object]]:
    """Count the wrong edges with and without each remedy: in its own family, and in all."""

    def errors(changes: Sequence[Change]) -> dict[str, float]:
        with changed(changes):
            wrong = {name: _errors(_graph, drawn) for name, drawn in families.items()}
        return wrong | {"all": float(np.mean(list(wrong.values())))}

    usual, rows = errors([]), []
    for name, (family, changes) in run.some(REMEDIES):
        without = errors(changes)
        rows.append([name, family, usual[family], without[family], usual["all"], without["all"]])
    return rows


def constant_rows(run: Run, drawn: list[Case], count: int) -> list[list[object]]:
    """Count the wrong edges with each constant halved, as it is, and doubled."""

    @functools.cache
    def errors(design: str, *changes: Change) -> float:
        estimator, draw = _OTHER_DESIGNS.get(design, (_graph, None))
        tables = list(map(draw, run.keys(count))) if draw else drawn
        with changed(changes):
            return _errors(estimator, tables)

    names = run.options.constants or [
        n for n in vars(tuning) if n.isupper() and n not in _OF_CHECKS
    ]
    rows = []
    for name, value in run.some({name: getattr(tuning, name) for name in names}):
        design = _ACTS_ON.get(name, "tuned families")
        half, double = (errors(design, (tuning, name, scaled(value, f))) for f in (0.5, 2))
        rows.append([name, design, half, errors(design), double])
    return rows


def _errors(estimator: Callable[..., Any], drawn: Sequence[Case]) -> float:
    wrong = [jl.graphs.structural_hamming_distance(estimator(X), truth) for X, truth in drawn]
    return float(np.mean(wrong))


def worth(run: Run) -> None:
    count, width = run.size(tiny=(3, 5), quick=(4, 10), full=(20, 10))
    names = run.size(tiny=["outliers"], quick=TUNED, full=TUNED)
    families = {name: cases(run, name, count, [width]) for name in names}
    if not run.options.constants:
        header = ("remedy", "family", "with", "without", "all, with", "all, without")
        run.table("Wrong edges without a remedy", header, remedy_rows(run, families))
    rows = constant_rows(run, [case for drawn in families.values() for case in drawn], 2 * count)
    run.table("Wrong edges by constant", ("constant", "design", "half", "as is", "double"), rows)


main = Command("remedies", __doc__, [worth], has_peers=False)
main.add_argument("--constants", nargs="+", metavar="NAME", help="vary only these")

if __name__ == "__main__":
    main()
