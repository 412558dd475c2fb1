"""Each public function, with each kind of fit, gives the right answer or names the remedy."""

import functools
import inspect

import jax
import matplotlib.pyplot as plt
import networkx
import numpy as np
import pandas
import pytest

import jlingam as jl

KEY, NAMES = jax.random.key(0), list("abcd")
EFFECTS, LAGGED = np.diag([0.8, 0.5, 0], -1), np.zeros((3, 4, 4))  # a -> b -> c
LAGGED[0, 3, 2] = 0.7  # c[t-1] -> d
KINDS = ("plain", "adapted", "gaps", "series", "groups", "mixed")


@functools.cache
def table_and_fit(kind):
    rng = np.random.default_rng(0)

    def rows(n):
        values = np.linalg.solve(np.eye(4) - EFFECTS, rng.laplace(size=(4, n))).T
        return pandas.DataFrame(values, columns=NAMES)

    X = rows(1000)
    if kind == "groups":
        tables = {"north side": rows(250), "east": rows(250), "south": rows(250)}
        return tables, jl.discover_groups(tables)
    if kind == "series":
        X["d"] += 0.7 * np.roll(X.c, 1)
        return X, jl.discover_series(X)
    if kind == "mixed":
        X[["a", "d"]] += rng.laplace(size=(1000, 1))
        X[["b", "c"]] += np.outer(X.a - table_and_fit("plain")[0].a, [0.8, 0.4])
        return X, jl.MixedFit.from_edges(EFFECTS, [(0, 3)], NAMES)
    if kind == "adapted":
        X.loc[::100, "b"] += 40
    X = X.mask(rng.random(X.shape) < 0.1) if kind == "gaps" else X
    fit = jl.discover(X, missing=kind == "gaps")
    assert (fit.adapted.rows_set_aside > 0) == (kind == "adapted")
    return X, fit


def near(found, expected):
    return np.allclose(found, expected, atol=0.15)


def count(fit):
    """The edges that an export must list."""
    return 2 + (fit.lags > 0) + 2 * isinstance(fit, jl.MixedFit)


def truth(fit):
    return np.array([EFFECTS, *LAGGED]) if (fit.lags > 0) else EFFECTS


def is_pruned(prune):
    return lambda X, fit: [edge[:2] for edge in prune(X, fit).edges()] == [("a", "b"), ("b", "c")]


def moved(X, fit):
    high, low = (jl.intervene(X, fit, {"a": value}) for value in (1, 0))
    return near((high - low).mean(), [1, 0.8, 0.4, 0.28 * (fit.lags > 0)])


def shifted(X):
    return X if isinstance(X, dict) else X[1:31].assign(d=X.d + 9)


def leaves_the_noise(X, fit):
    found = jl.residuals(X, fit)
    found, X = (rows["east"] if isinstance(X, dict) else rows for rows in (found, X))
    noise = X.c - 0.5 * X.b
    return (found.c - noise + noise.median()).abs().median() < 0.15 and found.c.isna().sum() < 250


def covers(X, fit):
    test = jl.wald_test(X, fit)
    errors = np.abs(fit.adjacency - EFFECTS * np.ones_like(fit.adjacency))
    return (errors <= 4 * np.nan_to_num(test.standard_error)).all() and errors.max() < 0.2


def is_independent(X, fit):
    checks = jl.check_assumptions(X, fit)
    return not checks.dependent.any() and not checks.gaussian.any()


def ranks_the_true_edges_first(X, fit):
    scores, true = jl.edge_scores(X, fit, by_lag=True), truth(fit) != 0
    return jl.graphs.auroc(scores, true) == 1 and ((scores > 0) == true.reshape(-1, 4, 4)).all()


def labels(axes):
    return {text.get_text() for text in [*axes.texts, *axes.get_xticklabels()]}


def through_gml(fit):
    return networkx.parse_gml(networkx.generate_gml(jl.io.to_networkx(fit)))


ONE_TABLE = {"series": "impulse_responses", "groups": "of_group", "mixed": "total_effect"}
COMPLETE = ONE_TABLE | {"gaps": "needs complete rows"}
MATRIX = dict.fromkeys(KINDS, "Pass its adjacency")
# function -> what must hold of its answer, and the remedy for each kind that it refuses
TABLE = {
    jl.wald_test: (covers, {"mixed": "bootstrap"}),
    jl.check_assumptions: (is_independent, {}),
    jl.edge_scores: (ranks_the_true_edges_first, {}),
    jl.total_effects: (lambda X, f: near(jl.total_effects(X, f)[2, 0], 0.4), ONE_TABLE),
    jl.strongest_effects: (
        lambda X, f: jl.strongest_effects(X, f)[0][:2] == ("a", "b"),
        ONE_TABLE,
    ),
    jl.intervene: (moved, {"groups": "of_group"}),
    jl.root_causes: (
        lambda X, f: jl.root_causes(X, shifted(X), fit=f).culprits()[0] == "d",
        {"groups": "of_group"},
    ),
    jl.residuals: (leaves_the_noise, {}),
    jl.influence: (
        lambda X, f: 1e-4 < jl.influence(X, f, "a", "b").std() < 2e-3,
        {"groups": "of_group", "mixed": "total_effect"},
    ),
    jl.prune_by_lasso: (is_pruned(jl.prune_by_lasso), COMPLETE),
    jl.prune_by_tests: (is_pruned(jl.prune_by_tests), COMPLETE),
    jl.prune_by_resampling: (is_pruned(functools.partial(jl.prune_by_resampling, KEY)), COMPLETE),
    jl.model_fit_test: (lambda X, f: jl.model_fit_test(X, f).p_value > 0.01, COMPLETE),
    jl.difference_test: (lambda X, f: jl.difference_test(X, f, f).p_value == 1, COMPLETE),
    jl.graphs.structural_hamming_distance: (
        lambda X, f: jl.graphs.structural_hamming_distance(f, 0 * truth(f)) == len(f.edges()),
        {},
    ),
    jl.graphs.f1_score: (lambda X, f: jl.graphs.f1_score(f, truth(f)) == 1, {}),
    jl.graphs.order_violations: (lambda X, f: jl.graphs.order_violations(f, EFFECTS.T) == 2, {}),
    jl.graphs.path_sums: (lambda X, f: jl.graphs.path_sums(f), MATRIX),
    jl.graphs.ancestors: (lambda X, f: jl.graphs.ancestors(f), MATRIX),
    jl.graphs.treks: (
        lambda X, f: list(jl.graphs.treks(f, "ad")) == [((0,), (3,))],
        dict.fromkeys(KINDS[:-1], "from_edges"),
    ),
    jl.graphs.best_order: (lambda X, f: jl.graphs.best_order(f), MATRIX),
    jl.graphs.topological_order: (lambda X, f: jl.graphs.topological_order(f), MATRIX),
    jl.graphs.canonical_model: (lambda X, f: jl.graphs.canonical_model(f, [1]), MATRIX),
    jl.simulate.model: (lambda X, f: jl.simulate.model(f), MATRIX),
    jl.io.to_dataframe: (lambda X, f: len(jl.io.to_dataframe(f)) == count(f), {}),
    jl.io.to_csv: (lambda X, f: jl.io.to_csv(f).count("\n") == count(f) + 1, {}),
    jl.io.to_dot: (lambda X, f: jl.io.to_dot(f).count("->") == count(f), {}),
    jl.io.to_networkx: (lambda X, f: len(through_gml(f).edges) == count(f), {}),
    jl.io.to_json: (lambda X, f: jl.io.from_json(jl.io.to_json(f)) == f, {}),
    jl.plot.graph: (lambda X, f: labels(jl.plot.graph(f, data=X)) >= set(NAMES), {}),
    jl.plot.effects: (
        lambda X, f: labels(jl.plot.effects(f)) >= {edge.cause for edge in f.edges()},
        {},
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_function_answers_or_names_the_remedy(kind):
    X, fit = table_and_fit(kind)
    for function, (holds, remedies) in TABLE.items():
        if kind in remedies:
            with pytest.raises(ValueError, match=remedies[kind]):
                holds(X, fit)
        else:
            assert holds(X, fit), function.__name__
    plt.close("all")


def test_no_function_of_a_fit_is_left_out():
    functions = filter(inspect.isfunction, (getattr(jl, name) for name in jl.__all__))
    assert {f for f in functions if "fit" in inspect.signature(f).parameters} <= set(TABLE)
