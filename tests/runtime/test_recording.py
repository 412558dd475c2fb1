"""A caller's function is read anew at every call, wherever one is accepted."""

import functools
import types

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jlingam as jl
from jlingam.runtime.recording import Recording

pytestmark = pytest.mark.core

KEY = jax.random.key(0)


@pytest.fixture
def X(known):
    return known[0][:200, [1, 4]]  # x0 -> x1, with strength 0.9


@pytest.fixture(params=["number", "array"])
def state(request):
    """A value that the functions read: rebound if a number, and changed in place if an array."""
    holder = types.SimpleNamespace(value=0.0 if request.param == "number" else np.zeros(1))
    holder.read = lambda: jnp.sum(holder.value)

    def change(value):
        if request.param == "number":
            holder.value = float(value)
        else:
            holder.value[0] = value

    holder.change = change
    return holder


def answers(state, values, call):
    return [(state.change(value), call())[1] for value in values]


def test_hypotheses_and_an_estimator(X, state):
    def claim(fit):
        return fit.total_effect(0, 1) > state.read()

    def estimator(X):
        return jl.Fit.from_adjacency(jnp.array([[0, 0], [1, 0]]) * (X.std() * 0 + state.read()))

    run = functools.partial(jl.bootstrap, KEY, X, replicates=8)
    shares = answers(
        state,
        (0, 5),
        lambda: run(estimator=jl.direct_lingam, hypotheses=claim).bootstrap_probability,
    )
    assert shares == [1, 0]
    strengths = answers(state, (1, 2), lambda: run(estimator=estimator).samples.adjacency[3, 1, 0])
    assert strengths == [1, 2]


def test_a_noise_law(state):
    def law(key, n):
        return jnp.full(n, state.read())

    for noise in (law, jl.simulate.one_of(law, law), [law, jl.simulate.laplace]):
        model = jl.simulate.model(np.zeros((2, 2)), noise=noise)
        draw = functools.partial(jl.simulate.sample, KEY, model, 3)
        assert [rows[0, 0] for rows in answers(state, (1, 2, 1), draw)] == [1, 2, 1]


def test_a_noise_law_that_ignores_its_key_is_refused():
    model = jl.simulate.model(np.zeros((2, 2)), noise=lambda key, n: np.random.laplace(size=n))
    with pytest.raises(ValueError, match="noise law.*Use the key"):
        jl.simulate.sample(KEY, model, 3)


def test_a_contrast_in_the_fit_and_in_its_wald_test(X):
    chosen = [jl.stats.log_cosh]

    def contrast(y):
        return chosen[0](y)

    for chosen[0] in (jl.stats.log_cosh, jl.stats.kurtosis):
        fit, named = (jl.ica_lingam(X, contrast=c) for c in (contrast, chosen[0]))
        assert fit.ica.contrast is contrast
        errors = [jl.wald_test(X, each).standard_error for each in (fit, named)]
        np.testing.assert_allclose(fit.adjacency, named.adjacency, rtol=1e-4)
        np.testing.assert_allclose(*errors, rtol=1e-4)


def test_a_measure_an_order_and_a_correction(X):
    state = types.SimpleNamespace(first=0)

    def measure(x, residual):  # of the two columns, only x0 is flat-topped
        return jnp.abs(jnp.abs(x).mean() - (0.87, 0)[state.first])

    def order(effects):
        return jnp.array([state.first, 1 - state.first])

    def correction(p_value, tested):
        return jnp.full_like(p_value, state.first)

    for state.first in (0, 1):
        fit = jl.direct_lingam(X, measure=measure)
        assert fit.order[0] == jl.ica_lingam(X, order=order).order[0] == state.first
        assert jl.wald_test(X, fit, correction=correction).p_value[0, 0] == state.first


def test_a_psi_model():
    sigma2, slope = np.array([0.5, 1, 2]), [0.0]
    model = jl.inference.PsiModel("line", lambda s2, beta: beta[0] + slope[0] * s2, [(0.0,)])
    for slope[0] in (0.0, 0.5):
        counts = 10_000 * jax.scipy.special.ndtr(-(1 + slope[0] * sigma2) / sigma2**0.5)
        result = jl.multiscale_p_value(counts, 10_000, sigma2, models=[model])
        np.testing.assert_allclose(result.p_value, jax.scipy.special.ndtr(slope[0] - 1), atol=1e-3)
        assert result.models == (model,)


def test_an_equal_function_compiles_nothing(compilations):
    for _ in range(2):
        model = jl.simulate.model(np.zeros((2, 2)), noise=lambda k, n: jax.random.cauchy(k, (n,)))
        compilations.clear()
        jl.simulate.sample(KEY, model, 3)
    assert not compilations


def test_a_recording_drops_what_nothing_reads():
    def first(unused):
        return Recording(lambda x: (jnp.sin(unused) + x[0], 2 * x)[1], jnp.ones(3))

    short, long = first(np.ones(5)), first(np.ones(9))
    assert short == long and not short.constants and short.outline.equations == 1
    np.testing.assert_array_equal(short.replay([], np.ones(3)), [[2, 2, 2]])


def test_parameters_that_print_alike_are_told_apart():
    class Offset(float):
        def __repr__(self):
            return "..."

    class Option:
        def __repr__(self):
            return "..."

    primitive = jax.extend.core.Primitive("with_option")
    primitive.def_abstract_eval(lambda x, option: x)

    def recorded(option):
        return Recording(lambda x: primitive.bind(x, option=option), np.ones(3))

    for one, other in [(Offset(1), Offset(2)), (Option(), Option())]:
        assert recorded(one) == recorded(one) and recorded(one) != recorded(other)
    assert recorded(float("nan")) == recorded(float("nan"))


def test_recordings_differ_wherever_the_functions_do():
    def variants(a):
        inner = np.arange(2000.0)
        inner[1000] = a
        return [
            lambda x: x + a * 1e-30,
            lambda x: x**a,
            lambda x: jnp.roll(x, a),
            lambda x: (x - 2 * x, 2 * x - x)[a - 1],
            lambda x: (x, -x)[:: 3 - 2 * a],
            lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: a * x),
            lambda x: jax.lax.fori_loop(0, a, lambda _, x: 2 * x, x),
            lambda x: jax.custom_batching.sequential_vmap(lambda x: a * x)(x),
            lambda x: jax.jit(lambda x: x[0] * inner)(x),
        ]

    for one, same, other in zip(variants(1), variants(1), variants(2), strict=True):
        first, second, third = (Recording(f, jnp.ones(3)) for f in (one, same, other))
        assert first == second
        assert first != third or not np.array_equal(first.constants, third.constants)
        assert repr(first) == repr(second) and (repr(first) == repr(third)) == (first == third)
