import jax
import numpy as np
import pytest

from jlingam import simulate

KEY = jax.random.key(0)
PAIR = simulate.model(np.array([[0, 2.0], [0, 0]]), offset=np.array([1, 0.0]))  # x1 -> x0


def draw(*flaws):
    return np.asarray(simulate.sample(KEY, PAIR, 20_000, flaws=flaws)).T


def test_flaws_of_the_equations_follow_their_formulas_and_compose():
    effect, cause = draw()
    z, noise = (cause - cause.mean()) / cause.std(), effect - 1 - 2 * cause
    bend = 0.25 * np.sqrt(1 + 4 * z**2) * 2 * cause.std()
    np.testing.assert_allclose(np.abs(draw(simulate.bent())[0] - effect), bend, atol=1e-3)
    spread = draw(simulate.changing_spread(), simulate.bent(0.0))[0] - 1 - 2 * cause
    assert any(np.allclose(spread, noise * np.exp(r * z), 1e-3, 1e-3) for r in (0.4, -0.4))
    answers, same = draw(simulate.yes_no([0]))
    assert set(answers) == {-1, 1} and np.allclose(same, cause, atol=1e-5)
    assert np.mean((answers - np.tanh(0.75 * z)) * z) == pytest.approx(0, abs=0.02)
    with pytest.raises(ValueError, match="flaws must be a list"):
        simulate.sample(KEY, PAIR, 9, flaws=simulate.bent())


def test_flaws_of_measurement_are_in_deviations():
    X = draw().T
    deviation = X.std(axis=0)
    errors = (np.asarray(simulate.stray_cells(KEY, X, 0.05)) - X) / deviation
    assert np.mean(errors != 0) == pytest.approx(0.05, abs=0.005)
    assert errors[errors != 0].std() == pytest.approx(10, rel=0.06)
    noisy = jax.vmap(lambda size: simulate.measurement_noise(KEY, X, size))(np.array([0.1, 0.3]))
    np.testing.assert_allclose((np.asarray(noisy[1]) - X).std(axis=0), 0.3 * deviation, rtol=0.03)
    steps = np.asarray(simulate.rounded(X)) / deviation * 2
    np.testing.assert_allclose(steps, steps.round(), atol=0.01)
    np.testing.assert_allclose(np.log(simulate.log_normal(X)).std(axis=0), 0.6, rtol=1e-3)


def test_a_serial_law_has_variance_1_and_its_correlation():
    draws = np.asarray(simulate.serial(simulate.uniform, -0.7)(KEY, 50_000))
    assert draws.var() == pytest.approx(1, abs=0.04)
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] == pytest.approx(-0.7, abs=0.02)
