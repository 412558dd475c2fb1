"""Screens of one row for each knock-out, in which the readings have errors of their own."""

import jax
import numpy as np
import pandas
import pytest

import jlingam as jl
from jlingam.cli import main
from jlingam.stats.distributions.moves import find_moves, transmission
from jlingam.stats.regression.saturating import Responses, saturating_regression

M = 20
GENES = [f"g{j}" for j in range(M)]
TARGETS = [[], *([j] for j in range(M))]
# g0 regulates five genes, of which g1 regulates three, of which g6 regulates two.
EFFECTS = np.zeros((M, M))
EFFECTS[1:6, 0] = 0.9, -0.7, 0.8, 0.6, -0.9
EFFECTS[6:9, 1] = 0.9, 0.7, -0.8
EFFECTS[9:11, 6] = -0.8, 0.9


def levels(knocked_out, effects=EFFECTS, noise=0.0):
    """The steady state of a linear network whose usual levels are all 10."""
    is_cut = np.isin(np.arange(M), knocked_out)
    return 10 + np.linalg.solve(
        np.eye(M) - effects * ~is_cut[:, None], np.where(is_cut, -10, noise)
    )


def screen(seed=0, effects=EFFECTS, targets=TARGETS):
    """(tables, 1, M), with errors of measurement alone."""
    rows = np.array([levels(own, effects) for own in targets])
    return (rows + np.random.default_rng(seed).normal(0, 0.5, rows.shape))[:, None]


def frame(seed=0):
    return pandas.DataFrame(screen(seed)[:, 0], columns=GENES).assign(out=["wild type", *GENES])


def test_one_row_for_each_knock_out_gives_the_direct_effects_and_no_side_effect():
    fits = [jl.discover(screen(seed), targets=TARGETS) for seed in range(10)]
    assert np.mean([np.sum((fit.adjacency != 0) != (EFFECTS != 0)) for fit in fits]) <= 1
    np.testing.assert_allclose(np.median([fit.adjacency for fit in fits], 0), EFFECTS, atol=0.05)
    assert not any(fit.found.any() for fit in fits)
    fit = fits[0]
    assert fit.control[0] and not fit.coupling[fit.stated].any()
    np.testing.assert_allclose(fit.shift[fit.stated], -10, atol=2)


def test_the_ranking_puts_direct_effects_above_indirect_ones_as_z_scores_do_not():
    ours, theirs = [], []
    for X in map(screen, range(5)):
        scores = jl.edge_scores(X, jl.discover(X, targets=TARGETS))
        ours.append(jl.graphs.average_precision(scores, EFFECTS))
        z_scores = np.abs(X[1:, 0] - X.mean(axis=0)) / X.std(axis=0)
        theirs.append(jl.graphs.average_precision(z_scores.T, EFFECTS))
    assert np.mean(ours) > 0.97 > np.mean(theirs)


def test_a_double_knock_out_is_predicted_where_the_sum_of_the_singles_is_wrong():
    X, true = screen(), levels([0, 1])
    fit = jl.discover(X, targets=TARGETS)
    predicted = jl.intervene(np.full((1, M), 10.0), fit, {0: 0, 1: 0})[0]
    summed = levels([0]) + levels([1]) - 10
    assert np.mean((predicted - true) ** 2) < 0.5 < 10 < np.mean((summed - true) ** 2)


def test_a_side_effect_is_found_where_an_edge_is_contradicted():
    X = screen()
    X[1 + 6, 0, 15] += 8  # yet g15 stays when g6 is moved by g0 or g1
    fit = jl.discover(X, targets=TARGETS)
    assert np.argwhere(fit.found).tolist() == [[7, 15]] and not fit.adjacency[15].any()
    assert "6: stated x5" not in repr(fit) and "found x15 (shifted by +" in repr(fit)


def test_units_and_the_order_of_columns_and_rows_do_not_matter():
    rng, X = np.random.default_rng(0), screen()
    columns, tables, units = rng.permutation(M), rng.permutation(M + 1), rng.lognormal(0, 3, M)
    mask = np.eye(M + 1, M, k=-1, dtype=bool)
    fit = jl.discover(X, targets=mask)
    other = jl.discover(
        (X * units + 50 * units)[tables][..., columns], targets=mask[tables][:, columns]
    )
    expected = (fit.adjacency * units[:, None] / units[None])[columns][:, columns]
    np.testing.assert_allclose(other.adjacency, expected, rtol=1e-3)


def test_labels_that_name_genes_are_their_targets_in_python_and_in_the_command(tmp_path, capsys):
    rows, expected = frame(), jl.discover(screen(), targets=TARGETS)
    with pytest.warns(jl.JlingamWarning, match="label names a variable"):
        fit = jl.discover_experiments(rows[::-1], group="out")
    np.testing.assert_allclose(fit.adjacency, expected.adjacency, atol=1e-4)
    assert "The control is 'wild type'" in repr(fit) and "20 stated targets" in repr(fit)
    assert jl.io.from_json(jl.io.to_json(fit)) == fit
    residuals = jl.residuals(rows, fit)[GENES].to_numpy()
    assert np.abs(residuals[~np.eye(M + 1, M, k=-1, dtype=bool)]).max() < 3

    double = jl.intervene(rows.loc[[0]], fit, {"g0": 0, "g1": 0})
    assert list(double) == list(rows) and double.out.tolist() == ["wild type"]
    np.testing.assert_allclose(double[GENES].loc[0], levels([0, 1]), atol=2.5)

    rows.loc[1 + 3, "out"] = "g3 + g12"
    rows.to_csv(tmp_path / "screen.csv", index=False)
    command = ["fit", str(tmp_path / "screen.csv"), "--experiment", "out", "--replicates", "0"]
    assert main([*command, "--ranking", str(tmp_path / "arrows.csv")]) == 0
    assert "21 stated targets, of which 1 show no change" in capsys.readouterr().out
    first = pandas.read_csv(tmp_path / "arrows.csv")[:8]
    assert EFFECTS[first.effect.map(GENES.index), first.cause.map(GENES.index)].all()


def test_a_loop_is_found_and_stays_stable():
    effects = EFFECTS.copy()
    effects[0, 6] = -0.6
    X = screen(effects=effects)
    fit = jl.discover(X, targets=TARGETS, feedback=True)
    assert fit.loops == ((0, 1, 6),)
    np.testing.assert_allclose(fit.adjacency[:11, :11], effects[:11, :11], atol=0.2)
    # A DAG must lack one of the three, but its ranking need not.
    scores = jl.edge_scores(X, jl.discover(X, targets=TARGETS))
    assert (scores[[1, 6, 0], [0, 1, 6]] > 0).all()

    effects[0, 6] = -2.0  # whose lines would swing ever further
    fit = jl.discover(screen(effects=effects), targets=TARGETS, feedback=True)
    assert fit.loops and np.abs(np.linalg.eigvals(np.abs(fit.adjacency))).max() < 1


def test_more_genes_than_rows_under_vmap_in_64_bits():
    targets = [[], [0], [1], [6], *([j] for j in range(11, 18))]
    stack = np.stack([screen(seed, targets=targets) for seed in range(3)])
    stack[2, 0, 0, 0] = np.nan
    with jax.enable_x64(True):
        fits = jax.jit(jax.vmap(lambda X: jl.discover(X, targets=targets)))(stack)
    expected = jl.discover(stack[0], targets=targets)
    np.testing.assert_allclose(fits.adjacency[0], expected.adjacency, atol=1e-3)
    assert fits.status.tolist() == [0, 0, 3]
    assert jl.graphs.f1_score(expected, EFFECTS) > 0.8


def test_categories_need_rows():
    rows = frame().assign(g19=["on", "off", "half"] * 7)
    with pytest.raises(ValueError, match="Too few rows for categories"):
        jl.discover(rows, group="out", targets={"wild type": []})


@jax.jit
def moves_of(rows, stated):
    counts, source = np.ones(len(rows)), np.arange(len(rows))
    found = find_moves((rows - rows.mean(0)[None]) / rows.std(0)[None], counts, source, stated)
    return found.spreads * rows.std(0), transmission(found, counts, source, stated)


def test_the_usual_spread_and_what_passes_on_are_learned_from_all_the_tables():
    rng, targets = np.random.default_rng(0), TARGETS[1:] * 5
    stated = np.tile(np.eye(M, dtype=bool), (5, 1))
    spreads, passing = moves_of(screen(targets=targets)[:, 0], stated)
    np.testing.assert_allclose(spreads, 0.5, rtol=0.25)
    assert passing < 0.2
    rows = np.array([levels(own, noise=rng.normal(0, 0.5, M)) for own in targets])
    assert moves_of(rows, stated)[1] > 0.8
    # A count that is mostly zero keeps its spread, or every other value would be a huge move.
    rows[:, 19] = rng.poisson(0.1, len(rows))
    assert moves_of(rows, stated)[0][19] > 0.25


def test_with_lines_that_hold_the_regression_is_least_squares():
    rng, sizes = np.random.default_rng(0), np.array([3.0, 1, 4, 2] * 10)
    source = np.repeat(np.arange(40), sizes.astype(int))
    x = 5 * rng.normal(size=(40, 2))[source] + rng.normal(size=(100, 2))
    rows = np.column_stack([3 + x @ [0.5, -1] + rng.normal(size=100), x])
    means = pandas.DataFrame(rows).groupby(source).mean().to_numpy()
    within = rows - means[source]
    data = Responses(
        sizes, means.T, within.T @ within, np.zeros((3, 40)), np.full(40, np.inf), None
    )
    slopes, found = jax.jit(saturating_regression)(data, np.array([False, True, True]))
    expected, (squares,), _, _ = np.linalg.lstsq(np.c_[np.ones(100), x], rows[:, 0])
    np.testing.assert_allclose(slopes[1:], expected[1:], atol=1e-3)
    assert found.cost == pytest.approx(100 * (np.log(squares / 100) + 1), abs=0.05)
