import itertools
import math

import jax
import numpy as np
import pandas
import pytest
import scipy.stats

import jlingam as jl
from jlingam.search import subsets
from jlingam.stats.dependence.exogeneity import Whitened, exogeneity_p_value


def table(seed, n, law, m=5):
    """Return a table whose only valid order is 0, 1, 2, ..., and its total effects."""
    rng = np.random.default_rng(seed)
    effects = np.tril(rng.uniform(0.4, 1, (m, m)) * rng.choice([-1, 1], (m, m)), -1)
    totals = np.linalg.inv(np.eye(m) - effects)
    return law(rng, (n, m)) @ totals.T, totals - np.eye(m)


LAWS = {
    "t(3)": lambda rng, shape: rng.standard_t(3, shape),
    "log-normal": lambda rng, shape: rng.lognormal(size=shape),
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.exponential(size=shape),
}


def test_counts_and_shared_directions_match_a_list_of_the_orders():
    steps = np.random.default_rng(0).random((32, 5)) < 0.6
    steps &= ~np.asarray(subsets.members(np.arange(32), 5))
    orders = [
        order
        for order in itertools.permutations(range(5))
        if all(steps[sum(1 << j for j in order[:k]), v] for k, v in enumerate(order))
    ]
    for _ in range(5):
        steps = steps & np.asarray(subsets.reachable_subsets(steps))[:, None]
    kept, digits = subsets.count_orders(steps)
    places = np.argsort(orders, axis=1)
    assert digits.tolist() == [len(orders), 0, 0] and 1 < len(orders) < 120
    np.testing.assert_array_equal(
        subsets.shared_precedence(kept), (places[:, None] < places[:, :, None]).all(axis=0)
    )


def test_a_count_beyond_32_bits_is_exact():
    digits = subsets.count_orders(~subsets.members(np.arange(1 << 14), 14))[1].tolist()
    assert sum(digit << 20 * k for k, digit in enumerate(digits)) == math.factorial(14)


def test_the_test_of_two_variables_is_an_f_test():
    x, noise = scipy.stats.zscore(np.random.default_rng(1).exponential(size=(2, 400)), axis=1)
    y = scipy.stats.zscore(0.15 * x + noise)
    hump = 1 / (1 + y**2 / 2)
    design = np.column_stack([y**0, y, hump, hump**2, y * hump, y * hump**2])
    small, large = (np.linalg.lstsq(d, x)[1][0] for d in (design[:, :2], design))
    expected = scipy.stats.f.sf((small / large - 1) * 394 / 4, 4, 394)
    variables = np.linalg.cholesky(np.corrcoef(x, y))
    arrays = (variables, np.linalg.solve(variables, [x, y]), np.full(400, 1 / 400), 400)
    found = jax.jit(exogeneity_p_value)(
        Whitened(*map(jax.numpy.asarray, arrays)), jax.numpy.zeros(2, bool), 0
    )
    assert found[1] == pytest.approx(3 * expected, rel=0.1)  # for being one of three tests


def test_a_clear_table_settles_true_directions_whatever_the_units(precision):
    X, totals = table(0, 1000, LAWS["exponential"])
    units = np.array([1, 100, -0.01, 3, 1e4])
    frame = pandas.DataFrame(X * units + 50, columns=list("abcde"))[list("caebd")]
    orders = jl.plausible_orders(frame)
    low, high = orders.total_interval("a", "e")
    plain, places = jl.plausible_orders(X), np.ix_(*[[2, 0, 4, 1, 3]] * 2)
    assert not np.triu(plain.before).any() and plain.before.sum() >= 9
    assert orders.count == plain.count and (orders.before == plain.before[places]).all()
    assert low < 1e4 * totals[4, 0] < high
    # The predecessors of d are settled, so its interval is that of one regression.
    design = np.column_stack([np.ones(1000), X[:, :4]])
    variance = np.linalg.lstsq(design, X[:, 4])[1][0] / 995 * np.linalg.inv(design.T @ design)[4, 4]
    width = np.diff(plain.total_interval(3, 4))[0]
    assert width == pytest.approx(2 * scipy.stats.norm.ppf(0.9875) * variance**0.5, rel=0.1)
    assert orders.total_interval("e", "a") == (0, 0) and f"{plain.count} of 120 orders" in repr(
        orders
    )
    assert jl.io.from_json(jl.io.to_json(orders)) == orders


@pytest.mark.parametrize(("law", "n"), [("t(3)", 1000), ("log-normal", 100), ("Gaussian", 30)])
@pytest.mark.usefixtures("quiet", "optimized")
def test_the_true_order_and_the_total_effects_are_covered(law, n):
    only_the_true = jl.prior(5, tiers=[[j] for j in range(5)])
    held, covered = [], []
    for X, totals in (table(seed, n, LAWS[law]) for seed in range(300)):
        held.append(jl.plausible_orders(X, prior=only_the_true).count)
        orders = jl.plausible_orders(X)
        covered.append(orders.lower[3, 1] <= totals[3, 1] <= orders.upper[3, 1])
    assert np.mean(held) >= 0.93 and np.mean(covered) >= 0.93


def test_symmetric_noises_of_one_law_are_ordered_too():
    cause, noise = np.random.default_rng(0).laplace(size=(2, 1000))
    assert jl.plausible_orders(np.column_stack([cause + noise, cause])).before[0, 1]


def test_an_unknown_direction_widens_the_interval_to_zero():
    X, totals = table(0, 1000, LAWS["Gaussian"])
    orders = jl.plausible_orders(X)
    low, high = orders.total_interval(0, 1)
    assert orders.count > 60 and not orders.before.any()
    assert low <= min(0, totals[1, 0]) and high >= max(0, totals[1, 0])
    assert jl.plausible_orders(X, prior=jl.prior(5, tiers=[[0], [1, 2, 3, 4]])).before[1:, 0].all()


def test_no_order_fits_a_hidden_cause():
    orders = jl.plausible_orders(table(0, 1000, LAWS["exponential"], m=7)[0][:, 2:])
    assert orders.count == 0 and not orders.before.any() and "No order fits" in repr(orders)
    with pytest.raises(ValueError, match="No order fits"):
        orders.total_interval(0, 1)


def test_serial_rows_get_a_warning():
    X = table(0, 1001, LAWS["exponential"])[0]
    with pytest.warns(jl.JlingamWarning, match="serial dependence"):
        assert "serial dependence" in repr(jl.plausible_orders(X[1:] + 0.4 * X[:-1]))


def test_under_vmap_a_bad_table_spoils_only_itself():
    X = np.float32(table(0, 1000, LAWS["exponential"])[0])
    batch = jax.jit(jax.vmap(jl.plausible_orders))(np.stack([X, X * np.nan]))
    single = jl.plausible_orders(X)
    assert batch.count.tolist() == [single.count, 0]
    assert batch.status.tolist() == [0, jl.Status.NOT_FINITE]
    np.testing.assert_allclose(batch.upper[0], single.upper, atol=1e-3)


def test_too_many_variables_are_refused():
    with pytest.raises(ValueError, match="at most 18 variables"):
        jl.plausible_orders(np.zeros((100, 19)))
