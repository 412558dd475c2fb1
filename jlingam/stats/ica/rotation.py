"""The heart of FastICA: the rotation of white data that makes its rows least Gaussian.

The fixed points are those of symmetric FastICA: s_i E[g(y_i) y_j] is symmetric in i and j, where
the sign s_i tells a sub-Gaussian component from a super-Gaussian one. The plain iteration is a
Newton step with a diagonal Hessian and no safeguard, which cycles on small samples. As in Picard-O
(Ablin, Cardoso and Gramfort 2018), that Hessian here preconditions a quasi-Newton ascent with a
line search. The line search reads slopes only, since float32 cannot resolve the objective's changes
near the optimum. With many components the plain iteration runs first: its long steps cross the
shallow optima that sampling noise makes, where an ascent would linger.

Each problem is a job, and a few jobs run side by side in lanes; see `runtime.lanes`. Below, g is
the contrast's derivative.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.lanes import pooled, run_queue, select
from jlingam.runtime.workarounds import computed_after, matmul_per_lane, matmul_to_map, matvec
from jlingam.stats.contrasts import Contrast, derivative, gaussian_expectation, mappable

Sums = TypeVar("Sums")

_SMALLEST_CURVATURE = 0.01
_LARGEST_ANGLE = 1.1  # radians, in one step
_QUADRATIC_ANGLE = 0.2  # a longer step says little about the curvature where it ends
_SAME_COSINE = 0.99  # a start this close to a known optimum, in every component, will end there
_FREE_SIGN_ITERATIONS = 40
_FEW_COMPONENTS = 12  # with more, the plain iteration runs first
_PLAIN_STEPS = 60
_PLAIN_COSINE = 0.999  # the plain iteration ends once no component turns further
_CACHED_VALUES = 100_000  # that fit in a core's cache


class AscentOptions(NamedTuple):
    """The options of the ascent from each start."""

    contrast: Contrast
    tolerance: float
    max_iterations: int
    # The first start is near an optimum, and later ones stop once one has found the best again.
    first_start_is_warm: bool = False


class SumOverRows(Protocol):
    """Sums a statistic over the weighted rows x of some ``jobs`` (lanes,), however they are stored.

    ``sums`` takes y (lanes, i, rows), x (lanes or none, k, rows) and weights (lanes, rows), where
    y is ``matrices`` (lanes, i, k) times x.
    """

    def __call__(
        self, jobs: Array, matrices: Array, sums: Callable[[Array, Array, Array], Sums]
    ) -> Sums: ...


class JobData(NamedTuple):
    """The data of a stack of jobs, each a weighted sample of rows x with k coordinates."""

    total: SumOverRows
    whitener: Array | None  # (jobs, m, k) from x to white data; None if x is white already
    lanes: int


class Optimum(NamedTuple):
    """Where an ascent ended."""

    rotation: Array  # (m, m)
    signs: Array  # (m,)
    iterations: Array
    converged: Array


class _Ascent(NamedTuple):
    """The state of the ascents in progress. Every field ends with an axis of lanes."""

    base: Array  # (m, m) the last accepted rotation
    gradient: Array  # (m, m) at the base, skew-symmetric
    step: Array  # (m, m) from the base to the trial, skew-symmetric
    trial: Array  # (m, m) the rotation to evaluate next
    signs: Array  # (m,)
    iterations: Array


def best_rotation(
    white: Array, weights: Array | None, starts: Array, search: AscentOptions
) -> Optimum:
    """Return the best optimum of the ascents from ``starts`` (k, m, m), on ``white`` (m, n)."""

    def solve(contrast: Contrast, tables: Array, weights: Array | None, starts: Array) -> Optimum:
        count, m, n = tables.shape

        def total(
            jobs: Array, matrices: Array, sums: Callable[[Array, Array, Array], Sums]
        ) -> Sums:
            rows, row_weights = jax.tree.map(
                lambda a: a if count == 1 else a[jobs], (tables, weights)
            )
            row_weights = jnp.full((len(jobs), n), 1 / n) if row_weights is None else row_weights
            return sums(matmul_to_map(matrices, rows), rows, row_weights)

        # Each lane copies its own table, so fewer lanes fit in the cache.
        data = JobData(total, None, lanes_for(count, 2 * m * n))
        return best_rotations(data, starts, search._replace(contrast=contrast))

    return pooled(solve)(mappable(search.contrast), white, weights, starts)


def lanes_for(jobs: int, values_per_job: int) -> int:
    """Return how many jobs can run side by side and stay in the cache."""
    return max(1, min(jobs, 16, _CACHED_VALUES // values_per_job))


def non_gaussianity(means: Array, contrast: Contrast) -> Array:
    """Return the objective, sum_i |E G(y_i) - E G(v)|, from ``means`` (..., m) of G(y_i)."""
    return jnp.abs(means - gaussian_expectation(contrast)).sum(axis=-1)


def best_rotations(data: JobData, starts: Array, search: AscentOptions) -> Optimum:
    """Return the `best_rotation` of each job, from ``starts`` (jobs, k, m, m)."""
    jobs, count, m, _ = starts.shape

    def try_start(index: Array, carry: tuple[Optimum, Array]) -> tuple[Optimum, Array]:
        best, wanted = carry
        start = starts[:, index]
        if m > _FEW_COMPONENTS:
            is_random = wanted & ~(search.first_start_is_warm & (index == 0))
            start = _plain_steps(data, start, is_random, search)
        found = _ascend(data, start, best, wanted, search)
        confirmed = best.converged & _same_optimum(
            _lanes_last(found.rotation), _lanes_last(best.rotation)
        )
        better = index == 0
        if count > 1:
            rival = wanted & ~confirmed & (index > 0)
            pair = jnp.stack([found.rotation, best.rotation], axis=1)
            gain = _objective_gain(data, pair, rival, search.contrast)
            better |= rival & jnp.where(
                found.converged == best.converged, gain > 0, found.converged
            )
        if search.first_start_is_warm:
            wanted &= ~confirmed
        return select(better, found, best), wanted

    nothing = Optimum(
        starts[:, 0], jnp.zeros((jobs, m)), jnp.zeros(jobs, int), jnp.zeros(jobs, bool)
    )
    return lax.fori_loop(0, count, try_start, (nothing, jnp.ones(jobs, bool)))[0]


def _plain_steps(data: JobData, starts: Array, wanted: Array, search: AscentOptions) -> Array:
    """Return where the plain symmetric iteration from ``starts`` (jobs, m, m) slows down.

    Its step is W <- orthogonalise(E[g(y) x'] - diag(E[g'(y)]) W).
    """

    def start(jobs: Array) -> tuple[Array, Array]:
        return _lanes_last(starts[jobs]), jnp.zeros(len(jobs), int)

    def step(jobs: Array, state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array, Array]:
        rotation, count = state
        cross, slope = _moments(data, jobs, rotation, search.contrast)
        newton = cross - jnp.eye(len(slope))[:, :, None] * slope[None]
        turned = _nearest_rotation(jnp.moveaxis(matmul_per_lane(newton, rotation), -1, 0))
        cosines = jnp.abs(jnp.sum(_lanes_last(turned) * rotation, axis=1))
        moving = cosines.min(axis=0) < _PLAIN_COSINE
        finished = ~moving | (count + 1 >= min(_PLAIN_STEPS, search.max_iterations))
        return (_lanes_last(turned), count + 1), turned, finished

    ends = run_queue(wanted, start, step, starts, data.lanes)
    return _nearest_rotation(ends)  # a nearly Gaussian component leaves some rounding error


def _moments(
    data: JobData, jobs: Array, rotation: Array, contrast: Contrast
) -> tuple[Array, Array]:
    """Return E[g(y) y'] (m, m, lanes) and E[g'(y)] (m, lanes) at ``rotation`` (m, m, lanes)."""

    def sums(y: Array, values: Array, weights: Array) -> tuple[Array, Array]:
        score, slope = jax.jvp(derivative(contrast), (y,), (jnp.ones_like(y),))
        cross = jnp.einsum("...in,...jn->...ij", score * weights[:, None, :], values)
        return cross, computed_after(jax.vmap(matvec)(slope, weights), score)

    unmixing = _unmixing(data, jobs, rotation)
    cross, slope = data.total(jobs, jnp.moveaxis(unmixing, -1, 0), sums)
    return matmul_per_lane(_lanes_last(cross), _transposed(unmixing)), slope.T


def _ascend(
    data: JobData, starts: Array, best: Optimum, wanted: Array, search: AscentOptions
) -> Optimum:
    """Return the optimum that each ``wanted`` job climbs to from its start (jobs, m, m).

    An ascent ends early once it nears the ``best`` optimum so far.
    """

    def start(jobs: Array) -> _Ascent:
        rotation = _lanes_last(starts[jobs])
        zero = jnp.zeros_like(rotation)
        return _Ascent(rotation, zero, zero, rotation, zero[0], jnp.zeros(len(jobs), int))

    def step(jobs: Array, state: _Ascent) -> tuple[_Ascent, Optimum, Array]:
        state, angle = _advance(state, *_moments(data, jobs, state.trial, search.contrast))
        converged = angle < search.tolerance
        known = best.converged[jobs] & _same_optimum(state.trial, _lanes_last(best.rotation[jobs]))
        failed = jnp.isnan(angle) | (state.iterations >= search.max_iterations)
        rotation = jnp.moveaxis(state.trial, -1, 0)
        optimum = Optimum(rotation, state.signs.T, state.iterations, converged)
        return state, optimum, converged | known | failed

    return run_queue(wanted, start, step, best, data.lanes)


def _advance(state: _Ascent, cross: Array, slope: Array) -> tuple[_Ascent, Array]:
    """Return the state after one step, and the largest angle that remains, as far as it can tell.

    ``cross`` is E[g(y) y'] (m, m, lanes) and ``slope`` is E[g'(y)] (m, lanes), both at the trial.
    """
    m = len(slope)
    excess = jnp.sum(cross * jnp.eye(m)[:, :, None], axis=1) - slope
    # A nearly Gaussian component can flip its sign for ever; fixed signs fix the objective.
    signs_are_free = state.iterations[None] < _FREE_SIGN_ITERATIONS + m
    signs = jnp.where(signs_are_free, jnp.where(excess < 0, -1.0, 1.0), state.signs)
    signed = signs[:, None] * cross
    gradient = signed - _transposed(signed)
    curvature = signs * excess
    curvature = jnp.maximum(curvature[:, None] + curvature[None, :], _SMALLEST_CURVATURE)
    curvature = jnp.sqrt(curvature**2 + gradient**2)  # bounds each angle by one radian

    same_objective = (signs == state.signs).all(axis=0)[None, None]
    # The objective's slopes along the last step, at its two ends.
    slope_before = _inner(state.gradient, state.step)
    slope_now = _inner(gradient, state.step)
    slope_drop = slope_before - slope_now
    overshot = same_objective & (slope_now < -0.9 * slope_before)
    is_short = _largest(state.step) < _QUADRATIC_ANGLE
    informative = same_objective & (slope_drop > 0.01 * slope_before) & is_short
    inverse_drop = jnp.where(informative, 1 / slope_drop, 0)

    # L-BFGS with a memory of one step; more memory saves no iterations here.
    change = state.gradient - gradient
    along = slope_now * inverse_drop
    direction = (gradient - along * change) / curvature
    direction += (along - inverse_drop * _inner(change, direction)) * state.step

    shortened = state.step * jnp.maximum(slope_before / slope_drop, 0.1)
    base = jnp.where(overshot, state.base, state.trial)
    step, trial = _rotate(base, jnp.where(overshot, shortened, direction))
    gradient = jnp.where(overshot, state.gradient, gradient)
    angle = jnp.where(overshot, jnp.inf, _largest(direction))[0, 0]
    return _Ascent(base, gradient, step, trial, signs, state.iterations + 1), angle


def _rotate(rotation: Array, step: Array) -> tuple[Array, Array]:
    """Return a skew-symmetric ``step`` capped in angle, and nearly exp(step) @ ``rotation``."""
    square = matmul_per_lane(step, step)
    shrink = jnp.minimum(1, _LARGEST_ANGLE * lax.rsqrt(jnp.sqrt(_inner(square, square) / 2)))
    step, square = shrink * step, shrink**2 * square
    # This cubic is orthogonal up to step^6 / 64, and one Newton-Schulz pass removes the rest.
    turn = step + square / 2 + matmul_per_lane(square, step) / 8
    rotation = rotation + matmul_per_lane(turn, rotation)
    gram = matmul_per_lane(rotation, _transposed(rotation))
    return step, 1.5 * rotation - 0.5 * matmul_per_lane(gram, rotation)


def _same_optimum(a: Array, b: Array) -> Array:
    """Mark the lanes where two rotations (m, m, lanes) agree but for their rows' order and sign."""
    cosines = jnp.abs(matmul_per_lane(a, _transposed(b)))
    return cosines.max(axis=1).min(axis=0) > _SAME_COSINE


def _objective_gain(data: JobData, pair: Array, wanted: Array, contrast: Contrast) -> Array:
    """Return the objective of the first rotation less the second's: (jobs, 2, m, m) -> (jobs,)."""
    m = pair.shape[-1]

    def sums(y: Array, _: Array, weights: Array) -> Array:
        return jnp.einsum("lin,ln->li", contrast(y), weights)

    def step(jobs: Array, _: None) -> tuple[None, Array, Array]:
        unmixing = _unmixing(data, jobs, _lanes_last(pair[jobs].reshape(-1, 2 * m, m)))
        means = data.total(jobs, jnp.moveaxis(unmixing, -1, 0), sums)
        objective = non_gaussianity(means.reshape(-1, 2, m), contrast)
        return None, objective[:, 0] - objective[:, 1], jnp.ones(len(jobs), bool)

    return run_queue(wanted, lambda _: None, step, jnp.zeros(len(wanted)), -(-data.lanes // 4))


def _nearest_rotation(matrices: Array) -> Array:
    """Return the orthogonal polar factor of each matrix (k, m, m), by Newton-Schulz steps.

    Each step is scaled for the smallest singular value that can be left, taken to start at 1e-4 of
    the largest (Chen and Chow 2014). Smaller ones need a second call.
    """
    scales = []
    smallest = 1e-4
    while smallest < 1 - 1e-12:
        scales.append(min(1.7, (3 / (1 + smallest + smallest**2)) ** 0.5))
        smallest = scales[-1] * smallest * (3 - (scales[-1] * smallest) ** 2) / 2

    def step(x: Array, scale: Array) -> tuple[Array, None]:
        return 1.5 * scale * x - 0.5 * scale**3 * (x @ x.mT @ x), None

    unit = matrices / jnp.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    return lax.scan(step, unit, jnp.array(scales))[0]


def _unmixing(data: JobData, jobs: Array, rotation: Array) -> Array:
    """Compose rotations (i, m, lanes) with their jobs' whitening: (i, k, lanes)."""
    if data.whitener is None:
        return rotation
    return matmul_per_lane(rotation, _lanes_last(data.whitener[jobs]))


def _lanes_last(stack: Array) -> Array:
    return jnp.moveaxis(stack, 0, -1)


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(0, 1)


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=(0, 1), keepdims=True)


def _largest(matrices: Array) -> Array:
    return jnp.abs(matrices).max(axis=(0, 1), keepdims=True)
