import jax
import numpy as np
import pandas
import pytest
from scipy.special import expit
from scipy.stats import norm

import jlingam as jl

# Each form draws a child of x, and gives its true mean.
FORMS = {
    "count": lambda rng, x: (rng.poisson(np.exp(1 + 0.6 * x)), np.exp(1 + 0.6 * x)),
    "yes/no": lambda rng, x: (rng.random(len(x)) < expit(2 * x - 1), expit(2 * x - 1)),
    "log-normal": lambda rng, x: (rng.lognormal(0.6 * x, 0.3), np.exp(0.6 * x + 0.045)),
    "curved": lambda rng, x: (rng.laplace(x + np.hypot(1, x), 0.3), x + np.hypot(1, x)),
    "censored": lambda rng, x: (
        np.maximum(rng.normal(x, 0.5), 0),
        x * norm.cdf(2 * x) + norm.pdf(2 * x) / 2,
    ),
    "two parts": lambda rng, x: (
        (rng.random(len(x)) < expit(x)) * rng.lognormal(1 + 0.4 * x, 0.3),
        expit(x) * np.exp(1.045 + 0.4 * x),
    ),
}
FIRST, SECOND = list(FORMS)[:3], list(FORMS)[3:]
STAR = np.outer([0, 1, 1, 1], [1, 0, 0, 0])


def table(seed, n, forms, shift=0.0, spread=1.0):
    """Return x and its three children, and the children's true means."""
    rng = np.random.default_rng(seed)
    x = rng.laplace(shift, spread / 2**0.5, n)
    children, means = zip(*(FORMS[name](rng, x) for name in forms), strict=True)
    X = pandas.DataFrame(np.column_stack([x, *children]), columns=["x", *forms])
    return X, np.mean(means, axis=1)


@pytest.fixture(scope="module", params=[FIRST, SECOND], ids=["first", "second"])
def known_forms(request):
    normal, _ = table(0, 1000, request.param)
    return request.param, normal, jl.discover(normal)


@pytest.mark.parametrize("change", [{"shift": 2.5}, {"shift": -2.5}, {"spread": 2}, {}], ids=str)
def test_children_that_follow_their_equations_are_seldom_blamed(known_forms, change):
    forms, normal, fit = known_forms
    tables = [table(seed, 100, forms, **change)[0] for seed in range(1, 41)]

    def blamed(fit):
        return np.array([jl.root_causes(normal, X, fit=fit).p_value < 0.05 for X in tables])

    by_equations = blamed(fit)
    assert by_equations[:, 1:].any(axis=1).mean() <= 0.1
    if change:
        assert by_equations[:, 0].all()
        lines = jl.Fit.from_adjacency(STAR, normal.columns)
        assert blamed(lines)[:, 1:].any(axis=1).mean() > 0.5


def test_the_figures_are_in_the_units_of_the_data(known_forms):
    forms, normal, _ = known_forms
    faulty, means = table(1, 100, forms, shift=2)
    found = jl.root_causes(normal, faulty)
    assert found.culprits() == ["x"] and found.explains[1:, 0].all()
    np.testing.assert_allclose(found.expected[1:], means, rtol=0.15)
    change = faulty.mean() - normal.mean()
    np.testing.assert_allclose(found.contributions.sum(axis=1), change, rtol=0.05)
    assert min(found.shares(name)[0] for name in forms) > 0.8


def test_a_child_whose_own_equation_changed_is_found(known_forms):
    forms, normal, fit = known_forms
    faulty, raised = table(1, 100, forms)[0], table(1, 100, forms, shift=1.5)[0]
    for name in forms:
        found = jl.root_causes(normal, faulty.assign(**{name: raised[name]}), fit=fit)
        assert found.culprits() == [name]


def test_gaps_outliers_and_the_order_of_rows_and_columns_blame_no_child(known_forms):
    forms, normal, fit = known_forms
    faulty, _ = table(1, 100, forms, shift=2)
    normal = normal.assign(x=normal.x.mask(normal.index == 5, 9999).mask(normal.index % 50 == 0))
    faulty = faulty.assign(x=faulty.x.mask(faulty.index % 10 == 0))
    found = jl.root_causes(normal, faulty, fit=fit)
    assert found.culprits() == ["x"]
    again = jl.root_causes(normal.iloc[::-1, ::-1], faulty[::-1], fit=fit)
    np.testing.assert_allclose(again.score[::-1], found.score, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("levels", [["cold", "warm"], ["warm", "cold"]])
def test_either_level_of_a_category_may_be_its_baseline(levels):
    def with_words(X):
        words = np.where(X["yes/no"], "warm", "cold")
        return X.assign(**{"yes/no": pandas.Categorical(words, levels)})

    normal, (faulty, means) = with_words(table(0, 1000, FIRST)[0]), table(1, 100, FIRST, shift=2)
    found = jl.root_causes(normal, with_words(faulty), fit=jl.discover(normal))
    assert found.culprits() == ["x"] and found.expected[2] == pytest.approx(means[1], abs=0.05)


def test_a_traced_fit_is_judged_by_its_equations_too():
    normal, faulty = (X.to_numpy() for X, _ in (table(0, 1000, FIRST), table(1, 100, FIRST, 2)))
    fit = jl.discover(normal)
    found = jax.jit(lambda X, fit: jl.root_causes(normal, X, fit=fit))(faulty, fit)
    assert found.culprits() == [0]
    np.testing.assert_allclose(found.expected, jl.root_causes(normal, faulty).expected, atol=0.01)
