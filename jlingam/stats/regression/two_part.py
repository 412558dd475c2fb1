"""The second part of a two-part model (Cragg 1971): the amount, where there is any."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jlingam.stats.dependence.measures import negentropy
from jlingam.stats.regression.generalised import FEW_TERMS, RowWeights, in_all_terms, masked_inverse
from jlingam.stats.regression.least_squares import on_subset

_TINY = 1e-6


class Amounts(NamedTuple):
    """A regression of a variable off its point mass, or of the log of its distance from that."""

    log_side: Array  # 0 if it is not of the log; or else 1 for amounts above the mass, -1 below
    coefficients: Array  # (d + 1,) the slopes, and then the constant
    residuals: Array  # (r,)
    weights: Array  # (r,) of the rows with an amount
    entropy: Array  # of the amounts given the parents, up to a constant


def fit_amounts(
    terms: Array,
    response: Array,
    chosen: Array,
    is_amount: Array,
    seen: Array | None,
    sample: RowWeights,
) -> Amounts:
    """Regress the ``response`` among the ``terms`` (d, r) on the ``chosen`` (d,), off its mass.

    Box and Cox's likelihood decides whether to take the log. The masks are (r,).
    """

    def on_terms(some: Array, used: Array) -> Amounts:
        predictors = terms if len(some) == len(terms) else terms[some]
        found = _fit(terms[response], predictors, used, is_amount, seen, sample)
        coefficients = in_all_terms(found.coefficients[None], some, used, len(terms))[0]
        return found._replace(coefficients=coefficients)

    return on_subset(on_terms, chosen, len(chosen), FEW_TERMS)


def _fit(
    values: Array,
    terms: Array,
    chosen: Array,
    is_amount: Array,
    seen: Array | None,
    sample: RowWeights,
) -> Amounts:
    weights = jnp.where(is_amount, sample.weights, 0)
    fraction = weights.sum() + _TINY
    weights, n = weights / fraction, jnp.maximum(sample.n * fraction, 1)
    is_mass = ~is_amount if seen is None else ~is_amount & seen
    mass = jnp.where(is_mass.any(), values[is_mass.argmax()], values.min() - 1)
    logs = jnp.log(jnp.where(is_amount, jnp.abs(values - mass), 1) + _TINY)
    is_above, is_below = (weights @ (values > mass) > _TINY), (weights @ (values < mass) > _TINY)

    rows = jnp.vstack([terms, values, logs])
    means = rows @ weights
    rows -= means[:, None]
    gram = (rows * weights[None]) @ rows[:-2].T
    slopes = gram[-2:] @ masked_inverse(gram[:-2] + jnp.eye(len(terms)) / n, chosen)
    residuals = jnp.where(is_amount[None], rows[-2:] - slopes @ rows[:-2], 0)
    deviations = jnp.sqrt(residuals**2 @ weights + _TINY**2)
    gaussian = jnp.log(deviations) + jnp.array([0, 1]) * means[-1]  # with the log's Jacobian
    scale = jnp.where(is_above & is_below, 0, gaussian.argmin())  # the log would lose the sign
    return Amounts(
        log_side=scale * jnp.where(is_above, 1.0, -1.0),
        coefficients=jnp.append(slopes[scale], means[-2:][scale] - slopes[scale] @ means[:-2]),
        residuals=residuals[scale],
        weights=weights,
        # Unlike a kernel, this does not take the ties of a few values for a sharp density.
        entropy=gaussian[scale] - negentropy(residuals[scale] / deviations[scale], weights),
    )
