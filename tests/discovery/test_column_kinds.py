"""Yes/no columns, counts, floors, ceilings and excess zeros give no false edge."""

import jax
import numpy as np
import pandas as pd
import pytest

import jlingam as jl

KEY, N = jax.random.key(0), 1000
CHAIN = [("a", "b"), ("b", "c")]


def chain(seed, transform=np.positive):
    """Return a -> b -> c, in which c follows the ``transform`` of b, beside two lone columns."""
    a, b, c, d, e = np.random.default_rng(seed).laplace(size=(5, N))
    b = transform(0.8 * a + b)
    return pd.DataFrame({"a": a, "b": b, "c": 0.8 * b + c, "d": d, "e": e})


def arrows(fit):
    return sorted(edge[:2] for edge in fit.edges())


def clipped(column):
    return lambda X, rng: X.assign(**{column: X[column].clip(upper=X[column].quantile(0.75))})


def below_a_detection_limit(X, rng):
    X = np.exp(X / 3)
    limit = X.b.quantile(0.25)
    return X.assign(b=X.b.where(X.b > limit, limit / 2))


def dropped_out(column, offset):
    return lambda X, rng: X.assign(**{column: (X[column] + offset) * (rng.random(N) > 0.4)})


@pytest.mark.parametrize(
    ("record", "field"),
    [
        *((clipped(column), "censored") for column in "abc"),
        (lambda X, rng: X.assign(c=X.c.clip(lower=0)), "censored"),
        (lambda X, rng: X.assign(b=X.b.clip(-2, 2)), "censored"),
        (below_a_detection_limit, "censored"),
        (dropped_out("c", 20), "dropouts"),
        (dropped_out("b", 0), "dropouts"),
    ],
)
def test_a_chain_is_recovered_whatever_its_record_hides(record, field):
    rng = np.random.default_rng(10)  # a stream that no chain's noise comes from
    fits = [jl.discover(record(chain(seed), rng)) for seed in range(10)]
    assert sum(arrows(fit) == CHAIN for fit in fits) >= 9
    assert all(getattr(fit.adapted, field).sum() == 1 for fit in fits)


def test_a_chain_is_recovered_if_the_ceiling_is_real():
    fits = [jl.discover(chain(seed, lambda b: b.clip(max=1))) for seed in range(10)]
    assert sum(arrows(fit) == CHAIN for fit in fits) >= 9


def test_a_censored_chain_is_believed_with_the_strengths_that_it_had():
    X = chain(1)
    analysis = jl.analyze(KEY, X.assign(b=X.b.clip(upper=X.b.quantile(0.7))))
    assert np.argwhere(analysis.believed).tolist() == [[1, 0], [2, 1]]
    assert "A floor or a ceiling hides values of b" in analysis.text()
    effect = analysis.effect("a", "c")
    assert effect.lower < 0.64 < effect.upper


def test_draws_do_not_depend_on_units_or_on_the_order_of_rows_and_columns():
    X = clipped("b")(chain(0), None)
    moved = X.sample(frac=1, random_state=0).assign(b=lambda X: 5 - 10 * X.b)[list("ecbda")]
    fit, other = jl.discover(X), jl.discover(moved)
    np.testing.assert_allclose(other.direct_effect("a", "b"), -10 * fit.adjacency[1, 0], rtol=1e-3)


def test_spending_has_two_parts():
    def spending(b):
        return (np.random.default_rng(10).logistic(size=N) < b) * np.exp(1 + b / 6)

    fits = [jl.discover(chain(seed, spending)) for seed in range(10)]
    assert sum(arrows(fit) == CHAIN for fit in fits) >= 9
    assert "as a common value or else an amount, b" in fits[0].text()


@pytest.mark.parametrize(("origin", "step"), [(0, 1), (0, 0.1), (10, 1)])
def test_a_count_is_one_in_any_units(origin, step):
    rng = np.random.default_rng(0)
    a = rng.normal(size=N)
    b = rng.poisson(np.exp(0.3 + 0.6 * a))
    fit = jl.discover(chain(0).assign(a=a, b=origin + step * b, c=0.7 * b + rng.normal(size=N)))
    (effect,) = fit.level_effects()
    assert arrows(fit) == CHAIN and effect.lower < np.exp(0.6) < effect.upper


def test_yes_and_no_take_one_route_however_they_are_written(ten_resamples):
    rng = np.random.default_rng(0)
    a = rng.random(N) < 0.2
    b = rng.random(N) < np.where(a, 0.9, 0.4)
    flags = pd.DataFrame({"a": a, "b": b, "c": rng.random(N) < np.where(b, 0.7, 0.3)})
    others = chain(0)[["d", "e"]]
    spellings = flags, 1 + 2 * flags, flags.map({True: "yes", False: "no"}.get)
    for written in spellings:
        analysis = jl.analyze(KEY, written.join(others))
        assert not analysis.believed.any() and len(analysis.fit.edges()) == 2
        assert jl.io.to_dataframe(analysis).verdict.str.startswith("direction cannot be told").all()


def test_experiments_on_single_cell_counts_that_are_mostly_zero_are_fitted():
    def cells(seed, knocked_down):
        rng = np.random.default_rng(seed)
        a = rng.poisson(0.05 if knocked_down else 0.3, 500)
        b = rng.poisson(0.05 * 6.0**a)
        return np.log1p(np.column_stack([a, b, rng.poisson(0.1, (500, 2))]))

    fit = jl.discover_experiments([cells(0, False), cells(1, True)], targets=[[], [0]])
    assert arrows(fit) == [(0, 1)] and not fit.found.any() and not fit.adapted.rows_set_aside
