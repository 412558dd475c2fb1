import functools

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl

ESTIMATORS = [jl.ica_lingam, jl.direct_lingam, jl.highdim_lingam, jl.discover]
shd = jl.graphs.structural_hamming_distance


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_recovers_a_known_graph(known, estimator, precision):
    X, truth = known
    if estimator is jl.highdim_lingam:  # the tanh correlation is weak, and needs more rows
        X = np.random.default_rng(0).uniform(size=(20_000, 5)) @ np.linalg.inv(np.eye(5) - truth).T
    fit = estimator(X)
    assert fit.order.tolist() == [1, 4, 3, 0, 2] and fit.status == 0
    assert fit.adjacency.dtype == precision
    np.testing.assert_allclose(fit.adjacency, truth, atol=0.15)
    assert np.count_nonzero(fit.adjacency) == (10 if estimator is jl.ica_lingam else 6)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_follows_any_units_offsets_and_column_order(estimator, compilations):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.standard_t(12, size=(1000, 5)) @ np.triu(
            rng.normal(size=(5, 5)) / 2 + np.eye(5)
        )  # hard to orient
        order, units = rng.permutation(5), 10.0 ** rng.uniform(-6, 6, 5) * rng.choice([-1, 1], 5)
        fit = estimator(X)
        compilations.clear()
        moved = estimator(
            pandas.DataFrame((X[:, order] + 1e6) * units, columns=[f"{seed}{c}" for c in "abcde"])
        )
        assert not compilations
        restored = np.asarray(moved.adjacency) * units / units[:, None]
        np.testing.assert_allclose(
            restored, np.asarray(fit.adjacency)[order][:, order], rtol=5e-3, atol=5e-3
        )


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_bad_member_does_not_spoil_a_batch(known, estimator):
    tables = np.stack([known[0]] * 3).astype(np.float32)
    tables[1, 5, 2], tables[2, :, 1] = np.nan, 4
    fits = jax.jit(jax.vmap(estimator))(tables)
    assert fits.status.tolist() == [0, jl.Status.NOT_FINITE, jl.Status.SINGULAR]
    np.testing.assert_allclose(fits.adjacency[0], estimator(known[0]).adjacency, atol=2e-3)
    assert np.isnan(fits.adjacency[1:]).all()


def test_ica_lingam_with_100_variables():
    model = jax.jit(lambda key: jl.simulate.shimizu2006(key, 100, density=0.03))(jax.random.key(0))
    X = jl.simulate.sample(
        jax.random.key(1), jl.simulate.model(model.adjacency, noise=jl.simulate.laplace), 5000
    )
    fit = jl.ica_lingam(X, restarts=1)
    assert np.abs(fit.adjacency - model.adjacency).max() < 0.25
    strong = np.abs(model.adjacency) > 0.3
    assert (jl.wald_test(X, fit).p_value[strong] < 1e-3).all()


def test_ica_lingam_orders_effects_that_grow_along_the_order(quiet):
    growing = np.tril(10.0 ** (np.subtract.outer(range(5), range(5)) - 1), -1)
    X = np.random.default_rng(3).uniform(-1, 1, (10000, 5)) @ np.linalg.inv(np.eye(5) - growing).T
    assert jl.ica_lingam(X).order.tolist() == [0, 1, 2, 3, 4]
    assert jl.ica_lingam(X, standardize=False).order.tolist() == [0, 1, 2, 3, 4]
    assert jl.ica_lingam(X, order=jl.graphs.best_order).order.tolist() != [0, 1, 2, 3, 4]


def test_ica_lingam_orders_a_complete_graph_of_twenty_variables(quiet):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        complete = np.tril(rng.uniform(0.3, 1.2, (20, 20)) * rng.choice([-1, 1], (20, 20)), -1)
        X = rng.laplace(size=(2000, 20)) @ np.linalg.inv(np.eye(20) - complete).T
        assert jl.ica_lingam(X * 10 ** rng.uniform(-3, 3, 20)).order.tolist() == list(range(20))


def test_the_papers_own_rules_are_options(known):
    fit = jl.ica_lingam(known[0], order=jl.graphs.threshold_order, standardize=False, restarts=1)
    assert fit.order.tolist() == [1, 4, 3, 0, 2]
    with pytest.raises(ValueError, match="contrast must be a function"):
        jl.ica_lingam(known[0], contrast="logcosh")


@pytest.mark.parametrize("measure", [jl.stats.hsic, jl.stats.kgv])
def test_direct_lingam_with_a_kernel_measure(known, measure):
    assert shd(jl.direct_lingam(known[0], measure=measure), known[1]) == 0


def test_bounded_search_equals_the_exhaustive_one():
    rng = np.random.default_rng(1)
    X = rng.laplace(size=(3000, 9)) @ np.linalg.inv(
        np.eye(9) - np.triu(rng.random((9, 9)) < 0.3, 1) * 0.5
    )
    ratios = jax.jit(jax.vmap(jax.vmap(jl.stats.likelihood_ratio, (None, 1)), (1, None)))
    residuals, left, order = X - X.mean(axis=0), list(range(9)), []
    while left:
        evidence = np.minimum(ratios(residuals, residuals), 0) ** 2 * (1 - np.eye(9))
        order.append(left.pop(int(evidence[np.ix_(left, left)].sum(axis=1).argmin())))
        root = residuals[:, order[-1]]
        residuals[:, left] -= np.outer(root, root @ residuals[:, left]) / (root @ root)
    assert jl.direct_lingam(X).order.tolist() == order


@pytest.mark.parametrize("standardize", [False, True])
def test_highdim_order_equals_fresh_ridge_regressions(standardize):
    X = np.random.default_rng(2).laplace(size=(9, 11)) @ np.triu(np.ones((11, 11)))
    X = (X - X.mean(axis=0)) / (X.std(axis=0) if standardize else 1)

    def residual(i, on):
        return X[:, i] - X[:, on] @ np.linalg.solve(
            X[:, on].T @ X[:, on] + 0.5 * np.eye(len(on)), X[:, on].T @ X[:, i]
        )

    def dependence(x, r):
        x, r = (x / x.std(), r / r.std()) if standardize else (x, r)
        return abs(np.corrcoef(np.tanh(x), r)[0, 1]) + abs(np.corrcoef(x, np.tanh(r))[0, 1])

    order = []
    while left := [j for j in range(11) if j not in order]:
        order.append(
            min(
                left,
                key=lambda j: sum(
                    dependence(residual(j, order), residual(i, [*order, j])) for i in left if i != j
                ),
            )
        )
    with jax.enable_x64(True):
        assert jl.highdim_lingam(X, ridge=0.5, standardize=standardize).order.tolist() == order


def test_discover_beats_the_others_with_few_rows_and_with_more_variables_than_rows():
    def trial(key, m, n):
        model = jl.simulate.shimizu2012(key, m)
        return jl.simulate.sample(jax.random.fold_in(key, 1), model, n), model.adjacency

    def mean_f1(estimator, tables, truths):
        return np.mean(
            [
                jl.graphs.f1_score(estimator(X), truth)
                for X, truth in zip(tables, truths, strict=True)
            ]
        )

    few = jax.device_get(jl.sweep(jax.random.key(0), functools.partial(trial, m=10, n=100), 20))
    assert mean_f1(jl.discover, *few) > mean_f1(jl.direct_lingam, *few) + 0.03
    wide = jax.device_get(jl.sweep(jax.random.key(0), functools.partial(trial, m=40, n=30), 6))
    assert mean_f1(jl.discover, *wide) > 0.5 > mean_f1(jl.highdim_lingam, *wide) > 0.17


def test_highdim_lingam_finds_few_edges_among_independent_columns():
    tables = np.random.default_rng(0).laplace(size=(6, 30, 40))
    edges = [np.count_nonzero(jl.highdim_lingam(X).adjacency) for X in tables]
    assert np.mean(edges) < 0.01 * 40 * 39 / 2


def random_rules(rng):
    """Draw knowledge that is consistent, as it describes a DAG, but that the data contradict."""
    order = rng.permutation(5)
    dag = np.tril(rng.random((5, 5)) < 0.4, -1)[np.ix_(order, order)]
    reach = np.linalg.inv(np.eye(5) - dag) - np.eye(5) > 0.5

    def some(mask, share):
        return np.argwhere(
            (mask & ~np.eye(5, dtype=bool) & (rng.random((5, 5)) < share)).T
        ).tolist()

    first = np.argsort(order)
    return {
        "edge": some(dag, 0.2),
        "no_edge": some(~dag, 0.4),
        "path": some(reach, 0.5),
        "no_path": some(~reach, 0.2),
        "tiers": [first[1:2], first[3:4]] * int(rng.random() < 0.4),
        "exogenous": first[: rng.integers(2)],
        "sinks": first[5 - rng.integers(2) :],
    }


@pytest.mark.parametrize(
    "estimator",
    [
        jl.direct_lingam,
        jl.highdim_lingam,
        jl.discover,
        jl.discover_hidden,
        jl.ica_lingam,
        functools.partial(jl.ica_lingam, order=jl.graphs.best_order),
        jl.bang,
        jl.mbang,
    ],
)
def test_prior_knowledge_is_always_honoured(known, estimator):
    fallbacks = 0
    for seed in range(12 if estimator is jl.discover_hidden else 40):  # a second for each
        rules = random_rules(np.random.default_rng(seed))
        prior = jl.prior(5, **rules)
        fallbacks += prior.fallback is not None
        edges = np.asarray(estimator(known[0], prior=prior).adjacency) != 0
        reach = np.linalg.inv(np.eye(5) - edges) - np.eye(5) > 0.5
        assert all(edges[i, j] for j, i in rules["edge"]) and not any(
            edges[i, j] for j, i in rules["no_edge"]
        )
        assert all(reach[i, j] for j, i in rules["path"]) and not any(
            reach[i, j] for j, i in rules["no_path"]
        )
        assert not edges[rules["exogenous"]].any() and not edges[:, rules["sinks"]].any()
        assert not rules["tiers"] or not reach[rules["tiers"][0][0], rules["tiers"][1][0]]
    assert fallbacks


def test_ica_cuts_a_forbidden_path_at_its_weakest_edge():
    X = np.random.default_rng(0).laplace(size=(1000, 5))
    X[:, 2] += X[:, 1]
    prior = jl.prior(5, tiers=[[0], [1], [2]], no_path=[(0, 2)], exogenous=[3, 4], sinks=[3, 4])
    for fit in (jl.ica_lingam(X, prior=prior), jax.jit(jl.ica_lingam)(X, prior=prior)):
        np.testing.assert_array_equal(np.argwhere(fit.adjacency), [[2, 1]])
    estimator = functools.partial(jl.ica_lingam, prior=prior)
    counted = jl.bootstrap(jax.random.key(0), X, estimator=estimator, replicates=20).edge_frequency
    assert counted[2, 1] == 1 == counted.sum()


@pytest.mark.parametrize("estimator", [jl.direct_lingam, jl.discover, jl.discover_hidden])
def test_true_knowledge_leaves_the_true_graph(known, estimator):
    prior = jl.prior(5, path=[(1, 0)], no_edge=[(1, 0)], no_path=[(2, 4)])
    assert shd(estimator(known[0], prior=prior), known[1]) == 0


def test_pruning_by_lasso_and_by_resampling(known):
    X, truth = known
    full = jl.ica_lingam(X)
    for pruned in (
        jl.prune_by_lasso(X, full),
        jl.prune_by_resampling(jax.random.key(0), X, full, alpha=0.001),
    ):
        assert shd(pruned, truth) == 0
        np.testing.assert_array_equal(pruned.unpruned, full.adjacency)
        parents = truth[2] != 0
        slopes = np.linalg.lstsq(X[:, parents] - X[:, parents].mean(axis=0), X[:, 2])[0]
        np.testing.assert_allclose(pruned.adjacency[2, parents], slopes, atol=1e-4)
