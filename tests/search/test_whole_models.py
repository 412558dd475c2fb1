"""The parts of the search for hidden causes and loops, each against a plain calculation."""

import jax
import numpy as np
import pytest
from scipy import stats

import jlingam as jl
from jlingam.search.whole import descent, misfit
from jlingam.stats import tuning
from jlingam.stats.dependence.score_tests import pair_statistics
from jlingam.stats.distributions.convolution import convolved_deviance
from jlingam.stats.distributions.pair_cumulants import FIRST, SECOND, mixture_terms, pair_cumulants

N = 1000
EQUAL = np.full(N, 1 / N)
PAIRS = np.transpose(np.triu_indices(3))
# A loop of two, with a child that shares a hidden cause with it.
EFFECTS = np.array([[0, 0.4, 0, 0.7], [-0.5, 0, 0, 0], [0, 0.6, 0, 0.8]])
MODEL = {"adjacency": EFFECTS[:, :3], "loadings": EFFECTS[:, 3:]}


def centred(columns):
    return columns - columns.mean(axis=1, keepdims=True)


def mixed_columns(rng, n=N):
    sources = np.hstack([np.eye(3), EFFECTS[:, 3:]]) @ rng.exponential(size=(4, n))
    return centred(np.linalg.solve(np.eye(3) - EFFECTS[:, :3], sources))


def cumulant(columns):
    """The joint cumulant of 2 to 4 centred columns, by its definition."""
    moment = np.prod(columns, axis=0).mean()
    if len(columns) < 4:
        return moment
    c = np.cov(columns, bias=True)
    return moment - c[0, 1] * c[2, 3] - c[0, 2] * c[1, 3] - c[0, 3] * c[1, 2]


def test_pair_cumulants_are_those_of_the_rows_repeated_by_their_weights():
    rng = np.random.default_rng(0)
    counts = rng.integers(0, 4, N)
    repeated = np.repeat(columns := mixed_columns(rng), counts, axis=1)
    whitening = np.linalg.inv(np.linalg.cholesky(np.cov(repeated, bias=True)))
    white = whitening @ (columns - repeated.mean(axis=1, keepdims=True))
    rows = np.repeat(white, counts, axis=1)
    expected = [
        [cumulant(rows[[i] * a + [j] * b]) for i, j in PAIRS]
        for a, b in zip(FIRST, SECOND, strict=True)
    ]
    found = jax.jit(pair_cumulants)(white, counts / counts.sum(), PAIRS.T)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_allclose(found[4, [0, 3, 5]], stats.kurtosis(rows, axis=1), atol=1e-4)


def test_mixture_terms_add_up_to_a_models_cumulants_and_their_slopes():
    model, of_sources = jl.simulate.model(**MODEL), np.array([1.0, -2, 0.5, 3])
    mixing = np.asarray(model.mixing)
    terms = jax.device_get(jax.jit(mixture_terms)(mixing, PAIRS.T))
    for values, a, b in zip(terms.values, FIRST, SECOND, strict=True):
        tensor = np.asarray(model.cumulants(int(a + b), of_sources))
        expected = [tensor[(i,) * a + (j,) * b] for i, j in PAIRS]
        np.testing.assert_allclose(values @ of_sources, expected, atol=1e-5)
    change = np.random.default_rng(0).normal(size=mixing.shape).astype(mixing.dtype)
    of_first, of_second = change[PAIRS.T]
    slopes = jax.jvp(jax.jit(lambda A: mixture_terms(A, PAIRS.T).values), (mixing,), (change,))[1]
    found = terms.by_first * of_first + terms.by_second * of_second
    np.testing.assert_allclose(found, slopes, atol=1e-5)


def test_the_gradient_is_that_of_half_of_chi_square():
    columns, nothing = mixed_columns(np.random.default_rng(0)), np.zeros((3, 3))
    may_add, step = ~np.eye(3, 4, dtype=bool), 1e-5
    with jax.enable_x64(True):
        moments = jax.jit(misfit.moments_of)(columns, EQUAL, N, nothing, nothing != 0)
        expand = jax.jit(misfit.expand_around)
        at = expand(moments, 0.8 * EFFECTS, may_add)
        slopes = [
            float(expand(moments, 0.8 * EFFECTS + change, may_add).chi_square)
            - float(expand(moments, 0.8 * EFFECTS - change, may_add).chi_square)
            for change in step * np.eye(12).reshape(12, 3, 4)
        ]
    gradient = np.asarray(at.gradient)[np.argsort(np.asarray(at.entries))]
    expected = np.divide(slopes, 4 * step)[may_add.ravel()]
    assert np.abs(expected).max() > 10
    np.testing.assert_allclose(
        gradient[may_add.ravel()], expected, atol=1e-3 * np.abs(expected).max()
    )


def test_among_many_variables_the_pairs_hold_each_variable_and_its_near_neighbours():
    pairs = np.asarray(jax.jit(misfit._nearest_pairs)(0.5 * np.eye(40, k=-1))).T.tolist()
    near = [[i, j] for i in range(40) for j in range(i, min(i + 5, 40))]
    assert len(set(map(tuple, pairs))) == len(pairs) < 40 * 41 / 2
    assert all(pair in pairs for pair in near)


def test_sweeping_entries_in_and_out_is_least_squares():
    rng = np.random.default_rng(0)
    design, target = rng.normal(size=(30, 6)) @ rng.normal(size=(6, 6)), rng.normal(size=30)

    def regression(is_on):
        strengths = np.zeros(6)
        strengths[is_on] = np.linalg.lstsq(design[:, is_on], target)[0]
        return strengths, np.sum((target - design @ strengths) ** 2)

    start = np.array([0.5, 0, -1, 0, 0, 2])  # not at the optimum of its entries
    gradient, hessian = design.T @ (design @ start - target), design.T @ design
    fitted, is_on = misfit.Fitted(*[None] * 5, gradient, hessian), start != 0
    with jax.enable_x64(True):
        swept, values = jax.device_get(jax.jit(descent._swept)(fitted, start))
        for entry in (1, 0, 4, 1, 0, 5):
            strengths, squares = regression(is_on)
            changes = [regression(is_on ^ other)[1] - squares for other in np.eye(6, dtype=bool)]
            np.testing.assert_allclose(values[is_on], strengths[is_on], atol=1e-9)
            np.testing.assert_allclose(-(values**2) / np.diag(swept), changes, atol=1e-9)
            swept, values = jax.device_get(
                jax.jit(descent._sweep)(swept, values, entry, is_on[entry])
            )
            is_on[entry] ^= True


def deviance_less_penalty(residuals, loadings):
    """For noises of variance 1."""
    shares = 1 / (1 + np.sum(loadings**2, axis=1)[loadings.any(axis=1)])
    found = jax.jit(convolved_deviance)(residuals, EQUAL, N, loadings, np.ones(len(loadings)))
    return float(found) - tuning.SHAPE_PENALTY * np.sum(shares**2)


@pytest.mark.parametrize(
    "loadings",
    [
        [[1, 0], [0.8, 0], [-0.7, 0], [0, 0]],
        [[1, 0], [0.8, 0], [0, -0.7], [0, 1]],
        [[1, 0], [0.8, 0.6], [0, -0.7], [0.5, 1]],
    ],
    ids=["one cause", "two apart", "two linked"],
)
def test_the_convolved_deviance_of_gaussian_sources_is_the_gaussians(loadings):
    loadings = np.array(loadings, float)
    sources = np.random.default_rng(0).normal(size=(6, N))
    residuals, kept = centred(sources[:4] + loadings @ sources[4:]), loadings.any(axis=1)
    law = stats.multivariate_normal(cov=(np.eye(4) + loadings @ loadings.T)[kept][:, kept])
    exact = -2 * law.logpdf(residuals[kept].T).sum()
    # Up to six fitted shapes each gain about their penalty by chance.
    found = deviance_less_penalty(residuals, loadings)
    assert found == pytest.approx(exact, abs=6 * tuning.SHAPE_PENALTY)


def test_the_convolved_deviance_of_skewed_sources_is_near_a_quadrature_of_their_true_densities():
    law, loadings = (
        stats.gamma(4, loc=-2, scale=0.5),
        np.array([[1, 0], [0.8, 0], [-0.7, 0], [1, 0]]),
    )
    sources = law.rvs(size=(6, N), random_state=np.random.default_rng(0))
    residuals = sources[:4] + loadings @ sources[4:]
    grid, width = np.linspace(-2, 8, 501, retstep=True)
    joint = law.pdf(residuals[..., None] - loadings[:, :1, None] * grid).prod(axis=0)
    exact = -2 * np.log(joint @ law.pdf(grid) * width).sum()
    gaussian = stats.multivariate_normal(cov=np.eye(4) + loadings @ loadings.T)
    gain = -2 * gaussian.logpdf(residuals.T).sum() - exact
    assert deviance_less_penalty(residuals, loadings) == pytest.approx(exact, abs=gain / 5)


def p_values_of_an_edge(rng, law, *, loading=0.0, back=0.0, count=200):
    """Test a fitted x0 -> x1, whose ends may also share a hidden cause or have an arrow back."""
    is_ancestor, statistics = np.array([[False, False], [True, False]]), []
    for sources in law.rvs(size=(count, 3, N), random_state=rng):
        noise = sources[:2] + loading * sources[2]
        cause, effect = centred(np.linalg.solve([[1, -back], [-0.8, 1]], noise))
        residuals = np.stack([cause, effect - cause * (cause @ effect) / (cause @ cause)])
        statistics.append(jax.jit(pair_statistics)(residuals, EQUAL, N, is_ancestor))
    statistics = np.array(statistics)
    np.testing.assert_allclose(statistics, statistics.mT, rtol=1e-3)
    return stats.chi2.sf(statistics[:, 1, 0], 4)


LAWS = pytest.mark.parametrize(
    "law", [stats.expon, stats.uniform, stats.laplace], ids=lambda law: law.name
)


@LAWS
def test_the_score_test_keeps_about_its_level(law):
    p_values = p_values_of_an_edge(np.random.default_rng(0), law)
    assert np.mean(p_values < 0.05) < 0.1 and 0.3 < np.median(p_values) < 0.7


@LAWS
@pytest.mark.parametrize("flaw", [{"loading": 1.0}, {"back": -0.4}], ids=["bow", "loop"])
def test_the_score_test_sees_a_bow_and_a_loop(law, flaw):
    p_values = p_values_of_an_edge(np.random.default_rng(0), law, count=20, **flaw)
    assert np.mean(p_values < 0.05) >= 0.7
