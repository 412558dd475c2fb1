"""Effects and interventions from the fitted equations, against the truth and beside DoWhy.

A number's error or width is in its standard deviations. That of a category or a yes/no column is
in probability. An effect of one unit more is then scaled to one deviation of its cause.
"""

import functools
import hashlib
import itertools
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas

import jlingam as jl
from experiments.benchmarks import peers
from experiments.benchmarks.mechanisms import DESIGNS, Case, column_means, draw
from experiments.benchmarks.whole_models import analyzed, designs
from experiments.benchmarks.whole_tables import tiered_tables
from experiments.harness import Run, parser, run_sections
from jlingam import simulate

Setting = tuple[int, float]  # a cause, and its value
COVERAGE = (
    *("design", "effect", "nonzero effects", "% covered", "median width"),
    *("% of zeros covered", "refused"),
)
ERRORS = (
    *("design", "graph", "means of", "count", "intervene", "gcm", "adjacency alone"),
    *("% of tables no worse than gcm", "gcm's CPU seconds"),
)
NAMES = {
    "plain": ["z", "t", "y", "v", "w"],
    "awkward": ['size "net", m²', "dose (mg/l)", "a -> b: 5%", "2nd\\try {x}", "graph"],
}


def drawn(run: Run, design: str) -> Iterator[Case]:
    for table in range(run.options.tables or run.size(tiny=1, quick=3, full=20)):
        yield draw(design, (run.options.seed, table))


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


def intervals(
    analysis: jl.Analysis, case: Case, is_between: bool, censored: bool
) -> Iterator[tuple[bool, bool, float, bool]]:
    """Yield whether each contrast has a path and is covered, its width, and if it is refused."""
    scale, paths = case.scale, case.paths
    for j in range(len(scale)):
        values = values_of(case, j, (0.2, 0.8))
        if is_between and len(values) < 2:
            continue
        options: dict[str, Any] = {"between": (values[0], values[-1])} if is_between else {}
        truth = true_effects(case, j, options.get("between"), censored)
        for i in np.delete(np.arange(len(scale)), j).tolist():
            try:
                found = analysis.effect(j, i, **options)
            except ValueError:
                yield paths[i, j], False, np.inf, True
                continue
            unit = (1 if is_between else scale[j]) / scale[i]
            limits = np.atleast_1d(found.lower), np.atleast_1d(found.upper)
            for true, lower, upper in zip(truth(i, found), *limits, strict=True):
                width = np.inf if np.isnan(upper - lower) else unit * (upper - lower)
                yield paths[i, j], lower <= true <= upper, width, False


def coverage(run: Run) -> None:
    rows = []
    for name, _ in designs(run, DESIGNS):
        found: dict[str, list[Any]] = {"one unit more": [], "between": []}
        for case in drawn(run, name):
            analysis = analyzed(run, case.X, categorical=case.categorical or None)
            for kind, entries in found.items():
                entries += intervals(analysis, case, kind == "between", not run.options.uncensored)
        for kind, entries in found.items():
            has_path, covered, width, refused = np.transpose(entries)
            real = has_path > 0
            figures = 100 * covered[real].mean(), np.median(width[real])
            rows.append(
                [name, kind, real.sum(), *figures, 100 * covered[~real].mean(), int(refused.sum())]
            )
    run.table("95% intervals of effects", COVERAGE, rows)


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


def of_gcm(run: Run, case: Case, fit: jl.Fit, settings: Sequence[Setting]) -> dict[str, np.ndarray]:
    """Run DoWhy in the graph of a ``fit``, or read what it gave before for the same input."""
    causes, values = map(np.array, zip(*settings, strict=True))
    edges = np.asarray(fit.adjacency) != 0
    inputs: dict[str, Any] = {"X": case.X, "edges": edges, "levels": case.levels}
    inputs |= {"causes": causes, "values": values}
    digest = hashlib.sha256(b"".join(array.tobytes() for array in inputs.values())).hexdigest()
    path = run.folder / "peers" / f"gcm-{digest[:16]}.npz"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        found = peers.run_peer(run.options.peers, "predict", worker="dowhy_worker", **inputs)
        np.savez(path, allow_pickle=False, **found)
    with np.load(path) as kept:
        return dict(kept)


def errors(run: Run, case: Case) -> Iterator[tuple[str, str, np.ndarray, float]]:
    """Yield a graph, a kind of mean, each method's errors (methods, means), and the peer's time.

    The means are those of each cause's true descendants. The methods are as in `ERRORS`.
    """
    causes = np.flatnonzero(case.edges.any(axis=0)).tolist()
    settings = [(j, value) for j in causes for value in values_of(case, j, (0.1, 0.5, 0.9))]
    truth = np.array([np.hstack(case.means(*setting)) for setting in settings])
    variables = np.repeat(np.arange(len(case.levels)), np.where(case.levels > 2, case.levels, 1))
    is_descendant = case.paths.T[[j for j, _ in settings]][:, variables]
    is_number = case.levels[variables] == 0
    for graph, fit in fits_of(case).items():
        theirs = of_gcm(run, case, fit, settings)
        means = [our_means(case, fit, settings), theirs["means"]]
        if not case.categorical:
            means.append(our_means(case, jl.Fit.from_adjacency(fit.adjacency), settings))
        scaled = (np.array(means) - truth) / case.scale[variables]
        for kind, columns in (("numbers", is_number), ("probabilities", ~is_number)):
            if (chosen := is_descendant & columns).any():
                yield graph, kind, scaled[:, chosen], float(theirs["cpu_seconds"])


def predictions(run: Run) -> None:
    rows = []
    for name, _ in designs(run, DESIGNS):
        found: dict[tuple[str, str], list[Any]] = {}
        for case in drawn(run, name):
            for graph, kind, error, seconds in errors(run, case):
                found.setdefault((graph, kind), []).append((error**2, seconds))
        for labels, by_table in found.items():
            squares, times = zip(*by_table, strict=True)
            pooled = np.hstack(squares)
            ours, theirs, *linear = np.sqrt(pooled.mean(axis=1))
            no_worse = 100 * np.mean([table[0].sum() <= table[1].sum() for table in squares])
            figures = ours, theirs, *(linear or [""]), no_worse, np.mean(times)
            rows.append([name, *labels, pooled.shape[1], *figures])
    run.table("Root mean square error of the means under an intervention", ERRORS, rows)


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
    return np.asarray(simulate.sample(jax.random.key(run.options.seed), model, 4000))


def dowhy(run: Run) -> None:
    rows = []
    results: dict[str, tuple[bool, Callable[[Any], Any]]] = {
        "a DAG": (False, jl.discover),
        "an analysis": (False, functools.partial(analyzed, run)),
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
    counts = {}
    for name, frame, coded, _ in tiered_tables(run.options.real / "tiered"):
        analysis = analyzed(run, frame, categorical=coded or None)
        ordered = list(itertools.permutations(analysis.fit.labels, 2))
        refused = not_finite = 0
        for cause, effect in ordered:
            try:
                not_finite += not np.isfinite(analysis.effect(cause, effect).estimate).all()
            except ValueError:
                refused += 1
        counts[name] = [len(ordered), refused, not_finite]
    counts["all"] = np.sum(list(counts.values()), axis=0).tolist()
    header = ("table", "ordered pairs", "refused", "not finite")
    run.table("Pairs without an effect", header, [[name, *row] for name, row in counts.items()])


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__)
    peers.add_option(arguments)
    arguments.add_argument("--designs", nargs="+", choices=DESIGNS, metavar="NAME")
    arguments.add_argument("--tables", type=int, help="of each design")
    arguments.add_argument(
        "--uncensored", action="store_true", help="cover the effect on what a floor hides"
    )
    simulated = [coverage, predictions, dowhy]
    run_sections("interventions", arguments, argv, simulated=simulated, real=[pairs])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jl.JlingamWarning)
    main()
