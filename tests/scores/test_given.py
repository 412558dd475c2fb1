"""A caller's own score, wherever one is taken."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl

KEY = jax.random.key(0)
shd = jl.graphs.structural_hamming_distance


def power_score(power):
    """The generalised Gaussian of this shape, at its likeliest scale, less a constant."""
    return jl.scores.additive(lambda r, shares: jnp.log(shares @ jnp.abs(r) ** power) / power)


LAPLACE = power_score(1.0)
discover = functools.partial(jl.discover, score=LAPLACE)


def pair(seed, law="laplace", n=1000):
    cause, noise = getattr(np.random.default_rng(seed), law)(size=(2, n))
    return np.column_stack([cause + noise, cause])


def test_the_score_decides_the_direction(precision):
    """A peaked density is wrong for uniform noise, and prefers the wrong direction."""
    assert (
        discover(pair(0)).order.tolist() == [1, 0] == jl.discover(pair(0, "uniform")).order.tolist()
    )
    fit = discover(pair(0, "uniform"), adapt=False)
    assert fit.order.tolist() == [0, 1] and fit.adjacency.dtype == precision


@pytest.mark.core
def test_a_parameter_that_it_closes_over_can_be_mapped():
    def first(power, X):
        return jl.discover(X, score=power_score(power), adapt=False).order[0]

    tables = np.stack([pair(0), pair(0, "uniform")])
    mapped = jax.jit(jax.vmap(jax.vmap(first, (0, None)), (None, 0)))(jnp.array([1.0, 6.0]), tables)
    assert mapped.tolist() == [[1, 0], [0, 1]]


def test_a_sweep_compares_scores_on_the_same_tables():
    def first(key, score):
        cause, noise = jax.random.uniform(key, (2, 1000))
        return jl.discover(jnp.stack([cause + noise, cause], 1), score=score, adapt=False).order[0]

    study = jl.sweep(KEY, first, 3, grid={"score": {"peaked": LAPLACE, "estimated": None}})
    assert study["result"].tolist() == [[0] * 3, [1] * 3]


@pytest.mark.core
def test_a_changed_array_is_seen_and_compiles_nothing(compilations):
    power = np.ones(1)
    score = jl.scores.additive(lambda r, s: (jnp.log(s @ jnp.abs(r) ** power) / power)[0])
    assert jl.discover(pair(0), score=score, adapt=False).order[0] == 1
    power[0] = 6
    compilations.clear()
    fit = jl.discover(pair(0), score=score, adapt=False)
    assert not compilations and fit.order[0] == 0


def test_the_score_decides_the_edges():
    indifferent = jl.scores.additive(lambda r, shares: 0 * shares @ r)
    assert not jl.discover(pair(0), score=indifferent, adapt=False).adjacency.any()


def test_the_gaussian_score_finds_a_collider_and_leaves_a_pair_to_chance():
    rng = np.random.default_rng(0)
    truth = np.zeros((5, 5))
    truth[[2, 2, 3], [0, 1, 2]] = 0.8
    gaussian = functools.partial(jl.discover, score=jl.scores.gaussian)
    fits = list(map(gaussian, rng.normal(size=(10, 1000, 5)) @ np.linalg.inv(np.eye(5) - truth).T))
    assert all(jl.graphs.recall(fit, truth) == 1 and not fit.adapted.gaussian for fit in fits)
    assert sum(shd(fit, truth) for fit in fits) <= 1  # of 70 absent edges
    X = np.hstack([pair(0), rng.laplace(size=(1000, 3))])
    counted = jl.bootstrap(KEY, X, estimator=gaussian, replicates=100).edge_frequency
    assert 0.3 < counted[0, 1] < 0.7 and counted[0, 1] + counted[1, 0] == pytest.approx(1)


def test_adaptation_repairs_the_table_but_keeps_the_score():
    X = pair(1)
    X[:20, 1] += 30
    fit = discover(X)
    assert fit.adapted.rows_set_aside >= 20 and fit.adapted.stray[1] and "outliers" in repr(fit)
    assert fit.direct_effect(1, 0) == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(jl.wald_test(X, fit).estimate, fit.adjacency, atol=1e-4)

    cause, noise = np.random.default_rng(0).laplace(size=(2, 1000))
    for effect, field in (
        (cause + noise > 0, "binary"),
        (cause + np.exp(cause / 3) * noise, "flexible"),
    ):
        X = np.column_stack([effect, cause])
        assert getattr(jl.discover(X).adapted, field).any()
        own = discover(X).adapted
        assert not (own.binary.any() or own.flexible.any() or own.flexibility)


def test_it_reaches_the_analysis_and_both_bootstraps():
    X, wrong_way = pair(0, "uniform"), [[False, False], [True, False]]
    estimator = functools.partial(discover, adapt=False)
    assert jl.analyze(KEY, X, estimator=estimator, replicates=10).supported.tolist() == wrong_way
    plain = jl.bootstrap(KEY, X, estimator=lambda X: estimator(X), replicates=10)
    assert (plain.edge_frequency == 1).tolist() == wrong_way
    scaled = jl.multiscale_bootstrap(KEY, X, estimator=estimator, replicates=10)
    assert scaled.p_value[0, 1, 0] > 0.95


@pytest.mark.parametrize("law", ["laplace", "uniform"])
def test_it_reaches_series_groups_and_gaps(law):
    X, options = pair(0, law), {"score": LAPLACE, "adapt": False}
    lagged = X + np.outer(np.roll(X[:, 1], 1), [0.5, 0])
    series = jl.discover_series(lagged, lags=1, **options)
    groups = jl.discover_groups([X[:500], X[500:] * [-1, 1]], **options)
    X[::7, 0] = X[3::7, 1] = np.nan
    gaps = jl.discover(X, missing=True, **options)
    assert [fit.order[0] for fit in (series, groups, gaps)] == [law == "laplace"] * 3
    assert series.lagged[0, 0, 1] != 0 and np.count_nonzero(groups.adjacency) == 2


def test_a_cost_that_is_not_finite_is_a_failure():
    def fitted(floor):
        score = jl.scores.additive(lambda r, shares: jnp.log(shares @ r**2 - floor))
        return jl.discover(pair(0), score=score, adapt=False)

    with pytest.raises(ValueError, match="score gave NaN"):
        fitted(0.9)
    fits = jax.vmap(fitted)(jnp.array([0, 0.9]))
    assert fits.status.tolist() == [0, jl.Status.NOT_FINITE] and np.isnan(fits.adjacency[1]).all()


@pytest.mark.parametrize(
    ("score", "message"),
    [
        ("gaussian", "score must be"),
        (lambda r, shares: shares @ r**2, r"additive\(noise_cost\)"),
        (jl.scores.additive(lambda r, shares: r**2), "one number"),
        (jl.scores.additive(lambda r, shares: np.log(np.var(np.asarray(r)))), "jax.numpy"),
    ],
)
def test_a_bad_score_is_named(score, message):
    with pytest.raises(ValueError, match=message):
        jl.discover(pair(0), score=score)
