"""Stepwise selection: the add-and-drop loop, and its use for one regression on a Gram matrix."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.workarounds import diagonal
from jlingam.stats import tuning
from jlingam.stats.regression.least_squares import sweep_operator

Model = TypeVar("Model")

_STEPS_PER_PREDICTOR = 6
# A predictor stays at this fraction of the penalty that it enters at, so rounding cannot cycle.
STAYING = 0.999


class Candidates(NamedTuple):
    """Masks (p,) of the predictors of one selection."""

    allowed: Array
    start: Array  # those that it starts from
    required: Array

    @property
    def initial(self) -> Array:
        """(p,), the predictors of the first model."""
        return (self.start | self.required) & self.allowed


class _Selection(NamedTuple, Generic[Model]):
    model: Model
    chosen: Array  # (p,)
    addable: Array  # (p,)
    passes: Array  # how many have ended
    steps: Array


def add_and_drop(
    evidence: Callable[[Model, Array, Array], Array],
    update: Callable[[Model, Array, Array], Model],
    model: Model,
    chosen: Array,
    candidates: Candidates,
    *,
    may_return: bool = True,
) -> tuple[Model, Array, Array]:
    """Drop the weakest predictor that does not pay, or else add the strongest that does; repeat.

    There are two passes. The first should be lenient, to let in predictors that only pay together.

    Args:
        evidence: ``(model, chosen, is_lenient)`` -> (p,), how far each predictor pays for itself
            beside the other chosen ones. It is negative if it does not.
        update: ``(model, k, is_dropped)`` -> the model with predictor k added or dropped.
        model: the fit of the first predictors.
        chosen: (p,), those.
        candidates: which may be added, and which must stay.
        may_return: whether a dropped predictor may be added again in the same pass. If the
            evidence is not the change in one criterion, that could go on for ever.

    Returns:
        The last model, its predictors (p,), and whether it converged before its cap.
    """
    p = len(chosen)

    def step(last: _Selection[Model]) -> _Selection[Model]:
        margins = evidence(last.model, last.chosen, last.passes == 0)
        inside = jnp.where(last.chosen & ~candidates.required, margins, jnp.inf)
        outside = jnp.where(last.addable & ~last.chosen, margins, -jnp.inf)
        drops = inside.min() < 0
        merits = jnp.where(drops, -inside, outside)
        k, changes = merits.argmax(), merits.max() > 0
        changed = (jnp.arange(p) == k) & changes
        addable = last.addable
        if not may_return:
            addable = jnp.where(changes, addable & ~changed, candidates.allowed)
        return _Selection(
            model=lax.cond(changes, lambda: update(last.model, k, drops), lambda: last.model),
            chosen=last.chosen ^ changed,
            addable=addable,
            passes=jnp.where(changes, last.passes, last.passes + 1),
            steps=last.steps + 1,
        )

    def goes_on(last: _Selection[Model]) -> Array:
        return (last.passes < 2) & (last.steps < _STEPS_PER_PREDICTOR * p + 2)

    start = _Selection(model, chosen, candidates.allowed, jnp.asarray(0), jnp.asarray(0))
    last = lax.while_loop(goes_on, step, start)
    return last.model, last.chosen, last.passes == 2


def small_sample_factor(n: Array, size: Array) -> Array:
    """Return n / (n - 2 - size / 2), by which the penalty of ``size`` predictors is multiplied.

    Chance fits grow as the rows run out.
    """
    return n / jnp.maximum(n - 2 - size / 2, 1)


def stepwise(
    gram: Array, cross: Array, square: Array, n: Array, candidates: Candidates, penalties: Array
) -> tuple[Array, Array]:
    """Minimise n log(mean squared residual) + `small_sample_factor` * the predictors' penalties.

    Args:
        gram: (p, p), the mean products of the predictors.
        cross: (p,), their mean products with the response.
        square: the response's mean square.
        n: the size of the sample. At most half as many predictors are chosen.
        candidates: the predictors that may be used, that start, and that must stay.
        penalties: (p,).

    Returns:
        The coefficients (p,), zero unless chosen, and whether it converged before its cap.
    """
    p = len(cross)
    gram = jnp.vstack([jnp.column_stack([gram, cross]), jnp.append(cross, square)])
    resolution = 4 * jnp.finfo(gram.dtype).eps * diagonal(gram)
    per_penalty = n / penalties

    # The model is the swept Gram matrix, and the initial predictors that are not in it yet. It
    # starts empty, and infinite margins force those in before anything else is added or dropped.
    def evidence(model: tuple[Array, Array], chosen: Array, is_lenient: Array) -> Array:
        """Return each one's fall in n log(variance) less the penalty's rise, over its penalty."""
        tableau, forced_in = model
        pivots, size = diagonal(tableau)[:p], chosen.sum()
        # The variance that each explains, and the residual variance with it; both times its pivot.
        explained = tableau[p, :p] ** 2
        total = jnp.maximum(tableau[p, p], resolution[p]) * jnp.abs(pivots)
        residual_variance = jnp.where(chosen, total, jnp.maximum(total - explained, 0))
        sizes = size + jnp.arange(-1, 2)
        last_rise, next_rise = jnp.diff(sizes * small_sample_factor(n, sizes))
        penalty_rises = jnp.where(chosen, STAYING * last_rise, next_rise)
        penalty_rises *= jnp.where(is_lenient, tuning.LENIENCE, 1)
        margins = _log_ratio(explained, residual_variance) * per_penalty - penalty_rises
        can_enter = (pivots > resolution[:p]) & (2 * size + 2 <= n)
        is_forcing = (forced_in & can_enter).any()
        margins = jnp.where(forced_in | chosen & is_forcing, jnp.inf, margins)
        return jnp.where(chosen | can_enter, margins, -1)

    def sweep(model: tuple[Array, Array], k: Array, is_dropped: Array) -> tuple[Array, Array]:
        tableau, forced_in = model
        return sweep_operator(tableau, k, is_dropped), forced_in & (
            jnp.arange(p) != k
        ) & ~is_dropped

    null_model = gram, candidates.initial
    (tableau, _), chosen, converged = add_and_drop(
        evidence, sweep, null_model, jnp.zeros(p, bool), candidates
    )
    return jnp.where(chosen, tableau[p, :p], 0), converged


def _log_ratio(explained: Array, residual_variance: Array) -> Array:
    """Return log(1 + explained / residual_variance), approximately.

    It is right to 6 digits up to a ratio of 3, and within 0.1% up to 12. It is 2 artanh(u), by a
    Padé approximant that goes on rising to 5.2. On short rows XLA takes logarithms one at a time,
    which would make `stepwise` a third slower.
    """
    u = explained / (explained + 2 * residual_variance)
    v = u**2
    above = 15015 + v * (-19250 + v * (5943 - 256 * v))
    below = 15015 + v * (-24255 + v * (11025 - 1225 * v))
    return 2 * u * above / below
