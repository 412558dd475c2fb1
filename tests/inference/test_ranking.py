import csv
import io

import jax
import numpy as np
import pandas
import pytest
from scipy.stats import mannwhitneyu

import jlingam as jl
from jlingam.scores.penalties import degree_odds

OFF_DIAGONAL = ~np.eye(5, dtype=bool)


def test_scores_are_differences_of_the_bic():
    """The graph is 0 -> 1 -> 2 <- 3, and 4 is nearly a copy of 3."""
    effects, noise = np.zeros((5, 5)), np.random.default_rng(0).normal(size=(5, 1000))
    effects[[1, 2, 2, 4], [0, 1, 3, 3]] = 0.8, 0.6, 0.5, 10
    X = np.linalg.solve(np.eye(5) - effects, noise).T
    X -= X.mean(axis=0)
    # The slope, and the odds of 4 edges among 10 pairs.
    penalty = np.log(1000) + 3 + 2 * np.log(7 / 5)

    def cost(i, *parents):
        residuals = X[:, i] - X[:, parents] @ np.linalg.lstsq(X[:, parents], X[:, i], None)[0]
        return 1000 * np.log(residuals @ residuals) + penalty * len(parents)

    fit = jl.Fit.from_adjacency(effects)
    scores = np.asarray(jl.edge_scores(X, fit, score=jl.scores.gaussian))
    added = cost(2, 1, 3) - cost(2, 0, 1, 3)
    swapped = cost(2, 1, 3) - cost(2, 1, 4)
    with_collider_reversed = cost(1, 0) + cost(2, 1, 3) - cost(1, 0, 2, 3) - cost(2, 0, 3)
    with_cycle_broken = cost(0) + cost(2, 1, 3) - cost(0, 2, 3) - cost(2, 3)
    expected = {
        (2, 0): added,
        (2, 4): swapped,
        (2, 3): -swapped,
        (1, 2): with_collider_reversed,
        (2, 1): -with_collider_reversed,
        (0, 2): with_cycle_broken,
        (1, 0): 0,  # its reverse is Markov equivalent
        (0, 1): 0,
    }
    assert {at: scores[at] for at in expected} == pytest.approx(expected, abs=0.2)


def test_scores_follow_the_columns_and_not_their_units(known, precision):
    X, truth = known
    order, units = [2, 0, 4, 1, 3], np.array([[1e-3, 1, -5, 1e4, 2]])
    scores = np.asarray(jl.edge_scores(X, jl.direct_lingam(X)))
    assert scores.dtype == precision and ((scores > 0) == (truth != 0)).all()
    other = X[:, order] * units + 7
    found = jl.edge_scores(other, jl.direct_lingam(other))
    np.testing.assert_allclose(found, scores[order][:, order], rtol=1e-3, atol=0.1)


def test_one_bad_table_spoils_only_its_own_scores(known):
    X, fit = known[0], jl.direct_lingam(known[0])
    stack = np.stack([X, np.full_like(X, np.nan)])
    good, bad = jax.jit(jax.vmap(jl.edge_scores, (0, None)))(stack, fit)
    np.testing.assert_allclose(good, jl.edge_scores(X, fit), rtol=1e-3, atol=0.1)
    assert np.isnan(bad).all()


def test_a_prior_decides_the_first_and_the_last(known):
    X, prior = known[0], jl.prior(5, edge=[(1, 3)], no_edge=[(1, 4)])
    fit = jl.direct_lingam(X, prior=prior)
    told, untold = (np.asarray(jl.edge_scores(X, fit, prior=known)) for known in (prior, None))
    assert told[3, 1] == untold[3, 1] == told.max() and np.isfinite(told).all()
    assert told[4, 1] == told[1, 3] == untold[1, 3] == told.min() < untold[4, 1]


def test_both_arrows_of_a_loop_come_first():
    effects, noise = np.zeros((4, 4)), np.random.default_rng(0).laplace(size=(4, 1000))
    effects[[1, 2, 1, 2], [0, 1, 2, 3]] = 0.8, 0.6, -0.6, 0.7
    X = np.linalg.solve(np.eye(4) - effects, noise).T
    scores = jl.edge_scores(X, jl.Fit.from_adjacency(effects, feedback=True))
    assert ((scores > 0) == (effects != 0)).all()


def test_only_hubs_change_the_odds():
    chain, star = np.eye(20, k=-1, dtype=bool), np.zeros((20, 20), bool)
    star[1:10, 0] = True
    assert not np.any(jax.jit(degree_odds)(chain))
    of_cause, of_effect = map(np.asarray, jax.jit(degree_odds)(star))
    assert of_cause[15, 0] > of_cause[5, 0] > 0 > of_cause[15, 1] and not of_effect.any()


def test_the_metrics_agree_with_their_definitions_among_ties(known):
    truth = known[1] != 0
    stack = np.random.default_rng(0).integers(4, size=(3, 5, 5)) + truth[None] * 1.0
    metrics = jl.graphs.auroc, jl.graphs.average_precision
    found = jax.jit(jax.vmap(lambda scores: [metric(scores, truth) for metric in metrics]))(stack)
    for scores, auroc, average_precision in zip(stack, *found, strict=True):
        true, false = scores[truth], scores[~truth & OFF_DIAGONAL]
        pairs = len(true) * len(false)
        assert auroc == pytest.approx(mannwhitneyu(true, false).statistic / pairs)
        precisions = [truth[(scores >= score) & OFF_DIAGONAL].mean() for score in true]
        assert average_precision == pytest.approx(np.mean(precisions))


def test_the_metrics_read_labels_and_all_64_bits(known):
    truth = pandas.DataFrame(known[1], list("abcde"), list("abcde"))
    scores = (1 + 1e-12 * (truth != 0)).iloc[::-1, [1, 2, 3, 4, 0]]
    assert jl.graphs.auroc(scores, truth) == 1
    assert jl.graphs.average_precision(scores, jl.Fit.from_adjacency(truth)) == 1


@pytest.mark.parametrize(
    ("scores", "truth", "message"),
    [
        (np.ones((5, 5)), np.eye(5), "no edge"),
        (np.ones((5, 5)), np.ones((5, 5)), "every edge"),
        (np.full((5, 5), np.nan), np.eye(5, k=1), "NaN"),
        (np.ones((4, 4)), np.eye(5, k=1), "of one size"),
        (np.ones((2, 5, 5)), np.eye(5, k=1), "use jax.vmap"),
    ],
)
def test_what_has_no_auroc_is_refused(scores, truth, message):
    with pytest.raises(ValueError, match=message):
        jl.graphs.auroc(scores, truth)


def test_an_export_lists_every_pair_in_order():
    names = ["a", "=b", "c"]
    fit = jl.Fit.from_adjacency(np.diag([0.5, 0], -1), names)
    scores = pandas.DataFrame([[np.nan, -1, -4], [3, 9, -4], [2, -6, 0]], names, names)
    frame = jl.io.to_dataframe(fit, scores=scores.iloc[::-1, ::-1])
    assert frame.values[:2].tolist() == [["a", "=b", 3, 1, True, 0.5], ["a", "c", 2, 2, False, 0]]
    assert frame["rank"].tolist() == [1, 2, 3, 4, 4, 6]
    rows = list(csv.DictReader(io.StringIO(jl.io.to_csv(fit, scores=scores))))
    assert (rows[0]["effect"], rows[-1]["score"]) == ("'=b", "-6.0")
    with pytest.raises(ValueError, match=r"must be \(3, 3\)"):
        jl.io.to_dataframe(fit, scores=np.ones((2, 2)))
