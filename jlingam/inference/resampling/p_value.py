"""Approximately unbiased p-values from bootstrap counts at several scales."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike

from jlingam.base.checks import check_count
from jlingam.base.result import Result, static
from jlingam.base.status import Status, blank_if_invalid, concrete_only, status_if, warn, worst
from jlingam.inference.resampling.psi import DEFAULT_MODELS, PsiModel, extrapolate, snapshot_model
from jlingam.inference.resampling.psi_likelihood import fit_models
from jlingam.runtime.compiling import compiled
from jlingam.runtime.distinct import map_distinct
from jlingam.runtime.implicit import solved
from jlingam.runtime.precision import as_float
from jlingam.stats.distributions.tails import chi_square_tail
from jlingam.stats.scaling import safe_sqrt

_MISFIT_LEVEL = 0.01
_MOST_LANES = 1024  # hypotheses that are fitted together


class MultiscalePValue(Result):
    """Multiscale p-values. Every array starts with the hypotheses' axes, written ``...``.

    A small p-value rejects its hypothesis, and one near 1 supports it.

    Attributes:
        p_value: (...), equation 6.
        standard_error: (...), its Monte Carlo error, given the chosen model or weights.
        bootstrap_probability: (...), the frequency at sigma^2 = 1; fitted if that scale is absent.
        model: (...), the index in ``models`` of the least AIC; -1 where ``degenerate``.
        beta: (..., k), that model's parameters, padded with zeros.
        aic: (..., models), the deviance plus twice the number of parameters.
        deviance: (..., models).
        fit_p_value: (...), the chi-square test of the chosen model against the counts.
        degenerate: (...), where the hypothesis held never or always. The likelihood then has no
            maximum, and ``p_value`` is that raw 0 or 1.
        status: (...), 0 on success.
        models: the candidates.
        h: the number of Taylor terms.
        selective_p_value: (...), for a hypothesis that is tested because the same data chose it
            (Terada and Shimodaira 2017). ``None`` in a result from a release that had none.
    """

    p_value: Array
    standard_error: Array
    bootstrap_probability: Array
    model: Array
    beta: Array
    aic: Array
    deviance: Array
    fit_p_value: Array
    degenerate: Array
    status: Array
    models: tuple[PsiModel, ...] = static()
    h: int = static()
    selective_p_value: Array | None = None

    @property
    def fits(self) -> Array:
        """(...), whether the chosen model fits the counts, at the 1% level."""
        return self.fit_p_value > _MISFIT_LEVEL


def multiscale_p_value(
    counts: ArrayLike,
    replicates: ArrayLike,
    sigma2: ArrayLike,
    *,
    h: int = 3,
    models: Sequence[PsiModel] = DEFAULT_MODELS,
    average: bool = False,
) -> MultiscalePValue:
    """Extrapolate bootstrap probabilities to sigma^2 = -1 (Komatsu et al. 2010, eqs. 3 to 6).

    Each model of psi = -sigma Phi^-1(probability) is fitted by maximum likelihood, AIC picks
    one, and p = Phi(-sum_{j<h} (-2)^j / j! psi^(j)(1)).

    Args:
        counts: (..., scales), how often each hypothesis held.
        replicates: out of how many; a number, or (scales,).
        sigma2: (scales,), the table's rows divided by each resample's.
        h: the number of Taylor terms; 1 gives the fitted bootstrap probability.
        models: the candidates. Those with more parameters than there are scales are left out.
        average: weight the models' z-values by their Akaike weights, instead of picking one.

    Example:
        >>> sigma2 = jnp.array([0.25, 0.5, 1.0, 2.0, 4.0])
        >>> counts = jnp.round(10_000 * ndtr(-(1.0 + 0.5 * sigma2) / jnp.sqrt(sigma2)))
        >>> round(float(multiscale_p_value(counts, 10_000, sigma2).p_value), 2)  # Phi(-1 + 0.5)
        0.31
    """
    counts, replicates, sigma2 = map(as_float, (counts, replicates, sigma2))
    _check_shapes(counts, replicates, sigma2)
    _check_values(counts, replicates, sigma2)
    models = usable_models(models, h, len(sigma2))
    snapshots = tuple(map(snapshot_model, models))
    # Most hypotheses of a large graph have the same counts as another.
    result = map_distinct(
        lambda pairs: _p_values(pairs, sigma2, snapshots, h, average), counts, replicates
    )
    _warn_of_failures(result.status)
    return dataclasses.replace(result, models=models)


def usable_models(models: Sequence[PsiModel], h: int, scales: int) -> tuple[PsiModel, ...]:
    """Check the options, and keep the models that so many scales can determine."""
    check_count("h", h, most=10)
    if not isinstance(models, Sequence) or not all(isinstance(m, PsiModel) for m in models):
        raise ValueError("models must be a list of jlingam.inference.PsiModel.")
    usable = tuple(model for model in models if model.parameters <= scales)
    if not usable:
        raise ValueError(f"models must include one with at most {scales} parameters.")
    return usable


def _check_shapes(counts: Array, replicates: Array, sigma2: Array) -> None:
    if sigma2.ndim != 1 or len(sigma2) < 2 or counts.shape[-1:] != sigma2.shape:
        raise ValueError(
            "sigma2 must list at least 2 scales, one for each entry on the last axis of counts; "
            f"their shapes are {sigma2.shape} and {counts.shape}."
        )
    if replicates.shape not in ((), sigma2.shape, counts.shape):
        raise ValueError(f"replicates must be a number or one per scale, not {replicates.shape}.")


@concrete_only
def _check_values(counts: Array, replicates: Array, sigma2: Array) -> None:
    held, total, scales = map(np.asarray, (counts, replicates, sigma2))
    if not (np.isfinite(scales) & (scales > 0)).all() or len(set(scales.tolist())) < 2:
        raise ValueError("sigma2 must be positive and finite, with at least 2 different values.")
    if not ((held >= 0) & (held <= total) & np.isfinite(total)).all() or not total.any():
        raise ValueError("counts must lie between 0 and replicates, which must be positive.")


@concrete_only
def _warn_of_failures(status: Array) -> None:
    if failed := np.count_nonzero(status):
        warn(f"The psi fit did not converge for {failed} hypotheses; see the result's status.")


@compiled("models", "h", "average")
def _p_values(
    pairs: Array, sigma2: Array, models: tuple[PsiModel, ...], h: int, average: bool
) -> MultiscalePValue:
    """Fit each of ``pairs`` (k, 2, scales) of counts and replicates."""
    single = functools.partial(_p_value, models=models, h=h, average=average)
    chunk = jax.vmap(lambda pair: solved(single, None, pair[0], pair[1], sigma2))
    chunks = max(1, -(-len(pairs) // _MOST_LANES))
    places = np.resize(np.arange(len(pairs)), (chunks, -(-len(pairs) // chunks)))
    found = lax.map(chunk, pairs[places])
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[: len(pairs)], found)


def _p_value(
    counts: Array,
    replicates: Array,
    sigma2: Array,
    models: tuple[PsiModel, ...],
    h: int,
    average: bool,
) -> MultiscalePValue:
    """`multiscale_p_value` for one hypothesis."""
    valid = ((counts >= 0) & (counts <= replicates) & (sigma2 > 0)).all() & replicates.any()
    raw = counts.sum() / replicates.sum()
    degenerate = (counts == 0).all() | (counts == replicates).all()
    fits = fit_models(models, jnp.where(degenerate, replicates / 2, counts), replicates, sigma2)

    parameters = jnp.array([model.parameters for model in models])
    scales = jnp.sum(replicates > 0)
    aic = jnp.where(parameters <= scales, fits.deviance + 2 * parameters, jnp.inf)
    chosen = jnp.argmin(aic)
    weights = jax.nn.softmax(-aic / 2) if average else jax.nn.one_hot(chosen, len(models))

    def mean_z_value(terms: int, to: float = -1.0) -> tuple[Array, Array]:
        """Return the weighted z-value and its standard error, by the delta method."""
        total = jnp.zeros(2)
        for k, model in enumerate(models):

            def z_value(beta: Array, model: PsiModel = model) -> Array:
                return extrapolate(lambda s2: model.psi(s2, beta[: model.parameters]), terms, to)

            z, gradient = jax.value_and_grad(z_value)(fits.beta[k])
            error = safe_sqrt(jnp.abs(gradient @ fits.covariance[k] @ gradient))
            total += jnp.where(weights[k] > 0, weights[k] * jnp.stack([z, error]), 0)
        return total[0], total[1]

    z, z_error = mean_z_value(h)
    at_one = jnp.where(jnp.isclose(sigma2, 1), 1.0, 0.0)
    drawn = at_one @ replicates
    frequency = (at_one @ counts) / jnp.where(drawn > 0, drawn, 1)
    probability = jnp.where(drawn > 0, frequency, ndtr(-mean_z_value(1)[0]))
    fit_p_value = chi_square_tail(fits.deviance[chosen], scales - parameters[chosen])
    status = worst(
        status_if(~valid, Status.NOT_FINITE),
        status_if(~fits.converged[chosen] & ~degenerate, Status.NOT_CONVERGED),
    )

    def or_degenerate(value: Array, if_degenerate: Array | float) -> Array:
        return blank_if_invalid(jnp.where(degenerate, if_degenerate, value), status)

    return MultiscalePValue(
        p_value=or_degenerate(ndtr(-z), raw),
        standard_error=or_degenerate(jax.scipy.stats.norm.pdf(z) * z_error, 0),
        bootstrap_probability=or_degenerate(probability, raw),
        model=jnp.where(degenerate, -1, chosen),
        beta=or_degenerate(fits.beta[chosen], 0),
        aic=or_degenerate(aic, 2 * parameters),
        deviance=or_degenerate(fits.deviance, 0),
        fit_p_value=or_degenerate(fit_p_value, 1),
        degenerate=degenerate,
        status=status,
        models=models,
        h=h,
        selective_p_value=or_degenerate(_selective_p_value(mean_z_value(h, 0.0)[0], z), raw),
    )


def _selective_p_value(distance: Array, z: Array) -> Array:
    """Return the selective p-value, from psi at sigma^2 = 0 (``distance``, d) and at -1 (``z``).

    It is 1 - Phi(z) / Phi(z - d) where d <= 0, and Phi(-z) / Phi(d - z) otherwise.
    """
    side = jnp.where(distance <= 0, 1, -1)
    ratio = jnp.exp(log_ndtr(side * z) - log_ndtr(side * (z - distance)))
    return jnp.where(distance <= 0, 1 - ratio, ratio)
