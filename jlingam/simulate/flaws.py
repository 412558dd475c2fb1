"""Ways in which real tables break the model. Sizes are in standard deviations.

A flaw of the equations goes to ``sample(..., flaws=[...])``, and passes on to a variable's
descendants. A flaw of measurement is a function of the finished table. `serial` makes a noise law.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jlingam.base.checks import as_key, check_function, check_positive, check_probability
from jlingam.base.labels import index_of
from jlingam.runtime.precision import as_float
from jlingam.simulate.noise import Law, LawOfFamily
from jlingam.stats.scaling import standardized

# (key, a variable's index, what its parents contribute (n,), its noise (n,)) -> those two, changed
Flaw = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def bent(strength: float | Array = 0.25) -> Flaw:
    """Nonlinearity: add ±strength sqrt(1 + 4 z^2) to each mean, for its standardised value z."""

    def flaw(key: Array, variable: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
        curve = jnp.sqrt(1 + 4 * standardized(mean) ** 2) * mean.std()
        return mean + jax.random.rademacher(key, (), float) * strength * curve, noise

    return _named(flaw, f"bent({strength})")


def changing_spread(strength: float | Array = 0.4) -> Flaw:
    """Heteroscedasticity: multiply each noise by exp(±strength z), for its standardised mean z."""

    def flaw(key: Array, variable: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
        rate = jax.random.rademacher(key, (), float) * strength
        return mean, noise * jnp.exp(rate * standardized(mean))

    return _named(flaw, f"changing_spread({strength})")


def yes_no(variables: Iterable[int] | Array, strength: float | Array = 1.5) -> Flaw:
    """Make ``variables`` -1 or 1, with log odds of ``strength`` times their standardised mean."""
    chosen = variables if isinstance(variables, Array) else jnp.array(list(variables), int)

    def flaw(key: Array, variable: Array, mean: Array, noise: Array) -> tuple[Array, Array]:
        yes = jax.random.bernoulli(key, jax.nn.sigmoid(strength * standardized(mean)))
        is_chosen = (chosen == variable).any()
        return jnp.where(is_chosen, jnp.where(yes, 1, -1), mean), jnp.where(is_chosen, 0, noise)

    return _named(flaw, f"yes_no({chosen}, {strength})")


def serial(law: Law, correlation: float = 0.8) -> Law:
    """Return a law of variance 1 whose draws have this ``correlation`` with the one before."""
    check_function("law", law, "jlingam.simulate.laplace")
    check_probability("The size of correlation", abs(correlation))
    return LawOfFamily(_serial, (law, correlation))


def stray_cells(
    key: Array, X: ArrayLike, share: float | Array = 0.005, size: float | Array = 10
) -> Array:
    """Outliers: add Gaussian errors of deviation ``size`` to a ``share`` of the cells of ``X``."""
    check_probability("share", share)
    choice_key, error_key = jax.random.split(as_key(key))
    table = _table(X)
    chosen = jax.random.bernoulli(choice_key, share, table.shape)
    return jnp.where(chosen, measurement_noise(error_key, table, size), table)


def missing_cells(
    key: Array, X: ArrayLike, share: float | Array = 0.2, by: int | None = None
) -> Array:
    """Make about a ``share`` of the cells of ``X`` (n, m) NaN, completely at random.

    If ``by`` is a column, that one stays whole, and a row's odds of a gap grow e-fold with each
    deviation of it.
    """
    check_probability("share", share)
    table = _table(X)
    log_odds = jnp.full(table.shape, jnp.log(share / (1 - share)))
    if by is not None:
        column = index_of(by, None, table.shape[1])
        log_odds = (log_odds + standardized(table)[:, column, None]).at[:, column].set(-jnp.inf)
    return jnp.where(jax.random.bernoulli(as_key(key), jax.nn.sigmoid(log_odds)), jnp.nan, table)


def measurement_noise(key: Array, X: ArrayLike, size: float | Array = 0.15) -> Array:
    """Add Gaussian errors of deviation ``size`` to every cell of ``X`` (n, m)."""
    check_positive("size", size)
    table = _table(X)
    errors = jax.random.normal(as_key(key), table.shape)
    return table + size * table.std(axis=0, keepdims=True) * errors


def rounded(X: ArrayLike, step: float | Array = 0.5) -> Array:
    """Round each column of ``X`` (n, m) to multiples of ``step``."""
    check_positive("step", step)
    table = _table(X)
    unit = step * table.std(axis=0, keepdims=True)
    return jnp.where(unit > 0, jnp.round(table / unit) * unit, table)


def log_normal(X: ArrayLike, strength: float | Array = 0.6) -> Array:
    """Replace each column x of ``X`` (n, m), standardised, by exp(strength x)."""
    return jnp.exp(strength * standardized(_table(X)))


def _named(flaw: Flaw, call: str) -> Flaw:
    """Name a flaw after the ``call`` that made it, which labels it in a grid."""
    flaw.__name__ = call
    return flaw


def _table(X: ArrayLike) -> Array:
    table = as_float(X)
    if table.ndim != 2:
        raise ValueError(f"X must be a table of shape (samples, variables), not {table.shape}.")
    return table


def _serial(key: Array, n: int, settings: tuple[Law, float]) -> Array:
    law, correlation = settings

    def advance(last: Array, draw: Array) -> tuple[Array, Array]:
        value = correlation * last + (1 - correlation**2) ** 0.5 * draw
        return value, value

    draws = law(key, n + 1)
    return lax.scan(advance, draws[0], draws[1:])[1]
