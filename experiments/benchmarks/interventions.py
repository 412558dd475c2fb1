"""Effects and interventions from the fitted equations, against the truth and beside DoWhy.

A number's error or width is in its standard deviations. That of a category or a yes/no column is
in probability. An effect of one unit more is then scaled to one deviation of its cause.
"""

import functools
import itertools
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas
from pandas import DataFrame

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.command import Command
from experiments.benchmarks.contests import measure, summary
from experiments.benchmarks.mechanisms import DESIGNS, Case, column_means, draw
from experiments.benchmarks.scoring import Row, intervals, pooled_intervals
from experiments.benchmarks.whole_models import chosen
from experiments.benchmarks.whole_tables import tiered_tables
from experiments.harness import Run
from jlingam import simulate

Setting = tuple[int, float]  # a cause, and its value
NAMES = {
    "plain": ["z", "t", "y", "v", "w"],
    "awkward": ['size "net", m²', "dose (mg/l)", "a -> b: 5%", "2nd\\try {x}", "graph"],
}


def drawn(run: Run) -> dict[str, Iterator[Case]]:
    """A case holds a population, so each is drawn only when it is needed."""
    count = run.options.tables or run.size(tiny=1, quick=3, full=20)
    seeds = [(run.options.seed, k) for k in range(count)]
    return {name: map(functools.partial(draw, name), seeds) for name in chosen(run, DESIGNS)}


def values_of(case: Case, cause: int, quantiles: Sequence[float]) -> list[float]:
    """List the levels of a ``cause``, or else the distinct values at its ``quantiles``."""
    if case.levels[cause]:
        return list(range(case.levels[cause]))
    return np.unique(np.quantile(case.X[:, cause], quantiles, method="nearest")).tolist()


def true_effects(
    case: Case, cause: int, between: tuple[float, float] | None, censored: bool
) -> Callable[[int, jl.Effect], np.ndarray]:
    """Return a function that gives the truth (entries,) of what was found for an effect."""

    @functools.cache
    def changes(settings: tuple[float, float] | None) -> list[np.ndarray]:
        if settings:
            return case.contrast(cause, *settings, censored)
        return case.per_unit(cause, censored)

    def truth(effect: int, found: Any) -> np.ndarray:
        if max(case.levels[[cause, effect]]) < 3:
            return np.atleast_1d(changes(between)[effect])
        entries = []
        for baseline, setting, level in found.contrasts:
            is_by_level = between is None and case.levels[cause] > 2
            change = changes((float(baseline), float(setting)) if is_by_level else between)[effect]
            entries.append(change[int(float(level))] if case.levels[effect] > 2 else change)
        return np.array(entries)

    return truth


def effect_intervals(run: Run, case: Case) -> Iterator[Row]:
    """Yield the `intervals` of every contrast. An effect is nonzero if it has a path."""
    analysis = jl.analyze(run.key(), case.X, categorical=case.categorical or None)
    scale, paths = case.scale, case.paths
    for kind, j in itertools.product(("one unit more", "between"), range(len(scale))):
        values = values_of(case, j, (0.2, 0.8))
        if kind == "between" and len(values) < 2:
            continue
        between = (values[0], values[-1]) if kind == "between" else None
        truth = true_effects(case, j, between, not run.options.uncensored)
        for i in np.delete(np.arange(len(scale)), j).tolist():
            labels = {"effect": kind, "nonzero": paths[i, j], "refused": False}
            try:
                found = analysis.effect(j, i, between=between)
            except ValueError:
                yield labels | {"covered": False, "width": np.inf, "refused": True}
                continue
            unit = (1 if between else scale[j]) / scale[i]
            yield from (row | labels for row in intervals(found, truth(i, found), unit))


def coverage(run: Run) -> None:
    def figures(rows: DataFrame) -> Row:
        return pooled_intervals(rows) | {"refused": rows.refused.sum()}

    found = measure(drawn(run), functools.partial(effect_intervals, run))
    run.frame("95% intervals of effects", summary(found, figures, "effect"))


def fits_of(case: Case) -> dict[str, jl.Fit]:
    """Fit a table with no knowledge, and with its true graph."""
    pairs = list(itertools.permutations(range(len(case.edges)), 2))
    known = jl.prior(
        len(case.edges),
        edge=[(j, i) for j, i in pairs if case.edges[i, j]],
        no_edge=[(j, i) for j, i in pairs if not case.edges[i, j]],
    )
    return {
        graph: jl.discover(case.X, prior=prior, categorical=case.categorical)
        for graph, prior in (("found", None), ("true", known))
    }


def our_means(case: Case, fit: jl.Fit, settings: Sequence[Setting]) -> np.ndarray:
    """Return the `column_means` (settings, entries) of `intervene`."""
    tables = (np.asarray(jl.intervene(case.X, fit, {j: value})) for j, value in settings)
    return np.array([np.hstack(column_means(X, case.levels)) for X in tables])


def errors(run: Run, case: Case) -> Iterator[Row]:
    """Yield each method's summed squared errors, in the means of each cause's true descendants."""
    causes = np.flatnonzero(case.edges.any(axis=0)).tolist()
    settings = [(j, value) for j in causes for value in values_of(case, j, (0.1, 0.5, 0.9))]
    truth = np.array([np.hstack(case.means(*setting)) for setting in settings])
    variables = np.repeat(np.arange(len(case.levels)), np.where(case.levels > 2, case.levels, 1))
    causes, values = map(list, zip(*settings, strict=True))
    is_descendant, is_number = case.paths.T[causes][:, variables], case.levels[variables] == 0
    given = {"levels": case.levels, "causes": causes, "values": values, "worker": "dowhy_worker"}
    for graph, fit in fits_of(case).items():
        theirs = peers.run_once(run, "predict", case.X, edges=fit.adjacency != 0, **given)
        found = {"intervene": our_means(case, fit, settings), "gcm": theirs["means"]}
        if not case.categorical:
            lines = jl.Fit.from_adjacency(fit.adjacency)
            found["adjacency alone"] = our_means(case, lines, settings)
        squares = {way: ((own - truth) / case.scale[variables]) ** 2 for way, own in found.items()}
        for kind, columns in (("numbers", is_number), ("probabilities", ~is_number)):
            if (counted := is_descendant & columns).any():
                row = {way: own[counted].sum() for way, own in squares.items()}
                row |= {"count": counted.sum(), "seconds": theirs["cpu_seconds"]}
                yield {"graph": graph, "means of": kind} | row


def predictions(run: Run) -> None:
    def figures(rows: DataFrame) -> Row:
        count = rows["count"].sum()
        squares = rows.reindex(columns=["intervene", "gcm", "adjacency alone"]).sum(min_count=1)
        return {
            "count": count,
            **np.sqrt(squares / count),
            "% of tables no worse than gcm": 100 * np.mean(rows.intervene <= rows.gcm),
            "gcm's CPU seconds": rows.seconds.mean(),
        }

    found = measure(drawn(run), functools.partial(errors, run))
    table = summary(found, figures, "graph", "means of").astype(object).fillna("")
    run.frame("Root mean square error of the means under an intervention", table)


def confounded(run: Run, is_hidden: bool) -> np.ndarray:
    """Draw z -> t -> y, where t's effect is 0.8, and a cause of t, y and v, which may be hidden.

    Unless it is hidden, that cause is w.
    """
    effects = np.zeros((5, 5))
    effects[1, 0], effects[2, 1] = 1, 0.8
    loadings = np.array([[0], [1], [-1], [0.8], [0]])
    if not is_hidden:
        effects[:, 4:] = loadings
    model = simulate.model(effects, noise=simulate.gamma(2), loadings=loadings * is_hidden)
    return np.asarray(simulate.sample(run.key(), model, 4000))


def dowhy(run: Run) -> None:
    rows = []
    results: dict[str, tuple[bool, Callable[[Any], Any]]] = {
        "a DAG": (False, jl.discover),
        "an analysis": (False, functools.partial(jl.analyze, run.key())),
        "a hidden cause": (True, functools.partial(jl.discover, hidden=True)),
    }
    for result, (is_hidden, estimator) in run.some(results):
        X = confounded(run, is_hidden)
        graphs = [
            (jl.io.to_networkx(estimator(pandas.DataFrame(X, columns=names))), names)
            for names in NAMES.values()
        ]
        pickled = np.frombuffer(pickle.dumps(graphs), np.uint8)
        found = peers.run_peer(
            run.options.peers, "accept", X, worker="dowhy_worker", graphs=pickled
        )
        for names, estimates, remarks in zip(
            NAMES, found["estimates"], found["remarks"], strict=True
        ):
            for cells in zip(("CausalModel", "gcm"), estimates, remarks, strict=True):
                rows.append([result, names, *cells])
    header = ("graph of", "names", "given to", "estimate", "method or error")
    run.table("DoWhy's estimates of an effect of 0.8", header, rows)


def pairs(run: Run) -> None:
    def trial(table: tuple[Any, ...]) -> Iterator[Row]:
        analysis = jl.analyze(run.key(), table[0], categorical=table[1])
        for cause, effect in itertools.permutations(analysis.fit.labels, 2):
            try:
                refused, finite = False, np.isfinite(analysis.effect(cause, effect).estimate).all()
            except ValueError:
                refused, finite = True, np.True_
            yield {"ordered pairs": 1, "refused": refused, "not finite": ~finite}

    tables = {name: [table] for name, table in tiered_tables(run.options.real / "tiered")}
    counts = measure(tables, trial).groupby("design", sort=False).sum()
    counts.loc["all"] = counts.sum()
    run.frame("Pairs without an effect", counts)


main = Command("interventions", __doc__, [coverage, predictions, dowhy], [pairs])
main.add_argument("--designs", nargs="+", choices=DESIGNS, metavar="NAME")
main.add_argument("--tables", type=int, help="of each design")
main.add_argument("--uncensored", action="store_true", help="cover what a floor hides")

if __name__ == "__main__":
    main()
