"""Maximum likelihood for the psi models, from binomial counts."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm

from jlingam.inference.resampling.psi import PsiModel
from jlingam.runtime.implicit import directly, root, solved
from jlingam.runtime.lanes import select

_MAX_ITERATIONS = 1000
_POLISHING_ITERATIONS = 50
_TOLERANCE = 1e-3  # a fit has converged if its next step would lower the deviance by less
_HELD_ITERATIONS = 10  # for so long, a parameter with two bounds waits at its start
_RIDGE = 1e-6


class PsiFits(NamedTuple):
    """One hypothesis's fits. Each field has a first axis of models; beta is padded with zeros."""

    beta: Array  # (models, k)
    covariance: Array  # (models, k, k)
    deviance: Array  # (models,)
    converged: Array  # (models,)


class _Point(NamedTuple):
    beta: Array  # (starts, k)
    deviance: Array  # (starts,)
    gradient: Array  # (starts, k)
    step: Array  # (starts, k) the Newton step from here
    gain: Array  # (starts,) how far that step is predicted to lower the deviance
    covariance: Array  # (starts, k, k)


def fit_models(
    models: Sequence[PsiModel], counts: Array, replicates: Array, sigma2: Array
) -> PsiFits:
    """Fit every model to one hypothesis's ``counts`` (scales,)."""
    solver, restate = (functools.partial(f, models=models) for f in (_maximise, _at_maxima))
    return solved(solver, restate, counts, replicates, sigma2)


def _z_values(model: PsiModel, sigma2: Array, beta: Array) -> Array:
    """Return z = psi / sigma (scales,)."""
    return jax.vmap(model.psi, (0, None))(sigma2, beta[: model.parameters]) / jnp.sqrt(sigma2)


def _at_maxima(
    fits: PsiFits, counts: Array, replicates: Array, sigma2: Array, models: Sequence[PsiModel]
) -> PsiFits:
    """Restate `_maximise`: the likelihood is flat in each parameter that no bound holds."""
    free = jnp.diagonal(fits.covariance, axis1=1, axis2=2) > 0

    def linearised(betas: Array) -> tuple[Array, Array]:
        """Return z (models, scales) and its Jacobian (models, scales, k)."""
        curves = [functools.partial(_z_values, model, sigma2) for model in models]
        pairs = [(z(beta), jax.jacfwd(z)(beta)) for z, beta in zip(curves, betas, strict=True)]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *pairs)

    def slopes(flat: Array) -> Array:
        betas = flat.reshape(free.shape)
        z, jacobian = linearised(jnp.where(free, betas, fits.beta))
        slope = jax.vmap(_binomial, (0, None, None))(z, counts, replicates)[1]
        return jnp.where(free, jnp.einsum("ms,msk->mk", slope, jacobian), betas).ravel()

    betas = root(slopes, fits.beta.ravel(), directly).reshape(free.shape)
    lower, upper = (jnp.where(free, side * jnp.inf, betas) for side in (-1, 1))
    point = _newton_for_each(betas, *linearised(betas), lower, upper, counts, replicates)
    return PsiFits(betas, point.covariance, point.deviance, fits.converged)


def _maximise(
    counts: Array, replicates: Array, sigma2: Array, models: Sequence[PsiModel]
) -> PsiFits:
    """Fit by projected Newton steps.

    All the models' starts advance in one loop, so that there is one loop to compile. A parameter
    with two bounds waits at its start while the others settle, so its starts act as a grid.
    """
    width = max(model.parameters for model in models)
    owners = np.repeat(np.arange(len(models)), [len(model.starts) for model in models])
    start = np.array([_padded(s, 0.0, width) for model in models for s in model.starts])
    bounds = np.array([_padded(models[k].bounds, (0.0, 0.0), width) for k in owners.tolist()])
    lower, upper = jnp.asarray(bounds[..., 0]), jnp.asarray(bounds[..., 1])

    def z_values(model: PsiModel, beta: Array) -> tuple[Array, Array]:
        z = _z_values(model, sigma2, beta)
        return z, z

    def evaluate(beta: Array, hold: Array) -> _Point:
        parts = [
            jax.vmap(jax.jacfwd(lambda b, model=model: z_values(model, b), has_aux=True))(
                beta[owners == k]
            )
            for k, model in enumerate(models)
        ]
        jacobian, z = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        held = hold & (jnp.isfinite(lower) & jnp.isfinite(upper))
        limits = jnp.where(held, beta, lower), jnp.where(held, beta, upper)
        return _newton_for_each(beta, z, jacobian, *limits, counts, replicates)

    # Rounding moves the deviance by about this much, so a smaller rise is no rise.
    rounding = 4 * jnp.finfo(sigma2.dtype).eps * replicates.sum()
    enough = jnp.maximum(1e-9, 1e-4 * rounding)

    def unfinished(point: _Point, length: Array) -> Array:
        return point.gain * length > enough

    def improve(carry: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        point, length, iterations = carry
        releasing = iterations == _HELD_ITERATIONS
        length = jnp.where(releasing, 1, length)
        step = jnp.where(releasing, 0, length[:, None] * point.step)
        trial = evaluate(jnp.clip(point.beta + step, lower, upper), iterations < _HELD_ITERATIONS)
        before, after = (jnp.sum(p.gradient * point.step, axis=1) for p in (point, trial))
        allowance = jnp.where(after < -0.5 * before, rounding, -rounding)  # none for an overshoot
        active = unfinished(point, length)
        accepted = releasing | active & (trial.deviance < point.deviance + allowance)
        rescaled = jnp.where(accepted, jnp.minimum(1, 2 * length), length / 4)
        return select(accepted, trial, point), jnp.where(active, rescaled, length), iterations + 1

    # A first pass with no step evaluates the starts.
    ones = jnp.ones(len(owners))
    beta = jnp.asarray(start)
    zeros = jnp.zeros_like(beta)
    infinite = jnp.inf * ones
    unknown = _Point(beta, infinite, zeros, zeros, infinite, jnp.zeros((*beta.shape, width)))
    is_start_of = owners[None, :] == np.arange(len(models))[:, None]

    def best_starts(point: _Point, length: Array) -> tuple[Array, Array]:
        """Return each model's best start, and whether its deviance has settled."""
        deviances = jnp.minimum(point.deviance, 1e30)  # infinite where psi cannot be evaluated
        best = jnp.argmin(jnp.where(is_start_of, deviances[None, :], jnp.inf), axis=1)
        return best, (point.gain * length)[best] < _TOLERANCE

    def keep_going(carry: tuple[_Point, Array, Array]) -> Array:
        point, length, iterations = carry
        # Beaten starts can creep along a ridge for long, so only the best get the full allowance.
        polishing = unfinished(point, length).any() & (iterations < _POLISHING_ITERATIONS)
        unsettled = ~best_starts(point, length)[1].all() & (iterations < _MAX_ITERATIONS)
        return polishing | unsettled | (iterations <= _HELD_ITERATIONS)

    point, length, _ = lax.while_loop(keep_going, improve, (unknown, ones, jnp.asarray(0)))
    best, settled = best_starts(point, length)
    deviance = jnp.maximum(point.deviance[best], 0)
    return PsiFits(
        point.beta[best], point.covariance[best], deviance, settled & jnp.isfinite(deviance)
    )


def _newton(
    beta: Array,
    z: Array,
    jacobian: Array,
    lower: Array,
    upper: Array,
    counts: Array,
    replicates: Array,
) -> _Point:
    """Linearise psi at ``beta`` (k,), given z (scales,) and its Jacobian (scales, k)."""
    deviance, slope, curvature = _binomial(z, counts, replicates)
    gradient = slope @ jacobian
    information = jacobian.T @ (curvature[:, None] * jacobian)

    def inverse_over(free: Array) -> Array:
        pairs = free[:, None] & free[None, :]
        ridge = jnp.where(free, _RIDGE * (jnp.diag(information) + _RIDGE), 1)
        return jnp.where(pairs, _inverse(jnp.where(pairs, information, 0) + jnp.diag(ridge)), 0)

    def blocked(direction: Array) -> Array:
        return ((beta <= lower) & (direction <= 0)) | ((beta >= upper) & (direction >= 0))

    def hold_at_bounds(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        covariance = inverse_over(carry[0])
        return carry[0] & ~blocked(-covariance @ gradient), covariance

    # A parameter at a bound stays there if the gradient, or else the step, points outwards.
    _, covariance = lax.fori_loop(0, 2, hold_at_bounds, (~blocked(-gradient), information))
    step = -covariance @ gradient
    # Stop at the first bound, since clipping one parameter alone need not go downhill.
    room = jnp.where(step > 0, upper - beta, lower - beta) / step
    reach = jnp.minimum(1, 1.0001 * jnp.where(step != 0, room, jnp.inf).min())
    return _Point(beta, deviance, gradient, reach * step, -gradient @ step, covariance)


_newton_for_each = jax.vmap(_newton, (0, 0, 0, 0, 0, None, None))


def _binomial(z: Array, counts: Array, replicates: Array) -> tuple[Array, Array, Array]:
    """Return the deviance when a hypothesis holds with chance Phi(-z), for z (scales,).

    Also returns the first two derivatives (scales,) of half of it. Log space keeps all three
    finite however far into a tail the model goes.
    """
    outcomes = jnp.stack([counts, replicates - counts])
    direction = jnp.array([[-1.0], [1.0]])
    margin = direction * z[None]
    log_chance = log_ndtr(margin)
    saturated = outcomes * jnp.log(
        jnp.where(outcomes > 0, outcomes / jnp.maximum(replicates, 1)[None], 1)
    )
    hazard = jnp.exp(norm.logpdf(margin) - log_chance)
    curvature = jnp.clip(hazard * (hazard + margin), 0, 1)  # rounding can leave this range
    return (
        2 * jnp.sum(saturated - outcomes * log_chance),
        -jnp.sum(outcomes * direction * hazard, axis=0),
        jnp.sum(outcomes * curvature, axis=0),
    )


def _inverse(matrix: Array) -> Array:
    """Invert a tiny positive definite matrix by Gauss-Jordan steps, which vectorise."""
    size = len(matrix)

    def eliminate(k: Array, work: Array) -> Array:
        row = (work[k] / work[k, k])[None, :]
        return jnp.where(jnp.arange(size)[:, None] == k, row, work - work[:, k, None] * row)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def _padded(values: Sequence[object], filler: object, width: int) -> list[object]:
    return [*values, *[filler] * (width - len(values))]
