"""Derivatives of solvers, taken at their solutions and never through their loops.

A solver runs as it is. Its derivative is that of a restatement, which is given the solution, keeps
its discrete choices, and writes the rest in closed form or as a `root`. Nothing of a restatement is
even traced unless a derivative is asked for.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from jlingam.base.status import is_traced
from jlingam.runtime.lanes import one_by_one
from jlingam.runtime.lapack import solve
from jlingam.runtime.precision import full_precision

Solution = TypeVar("Solution")
Tangents = TypeVar("Tangents")
Equations = Callable[[Array], Array]

_MAX_ITERATIONS = 1000


def solved(
    solver: Callable[..., Solution], restate: Callable[..., Solution] | None, *inputs: object
) -> Solution:
    """Return ``solver(*inputs)``, with the derivative of ``restate(solution, *inputs)``.

    Without ``restate`` it is the solver's own. If the solution has a ``status`` other than success,
    every derivative is NaN. Neither function may read a traced value that is not among the inputs.
    """
    if not is_traced(inputs):
        return solver(*inputs)
    function = jax.custom_jvp(lambda *inputs: solver(*inputs))

    @function.defjvp
    @full_precision
    def with_tangent(
        inputs: tuple[object, ...], tangents: tuple[object, ...]
    ) -> tuple[Solution, Solution]:
        if restate is None:
            solution, linear = jax.linearize(solver, *inputs)
        else:
            solution = function(*inputs)
            linear = jax.linearize(functools.partial(restate, solution), *inputs)[1]
        # On both sides, since a mask in between could turn a NaN back into a plausible zero.
        status = getattr(solution, "status", None)
        return solution, _unless_failed(linear(*_unless_failed(tangents, status)), status)

    return function(*inputs)


def looped(function: Callable[..., Solution], *inputs: object) -> Solution:
    """Return ``one_by_one(function)(*inputs)``, which unlike that has reverse derivatives."""
    if not is_traced(inputs):
        return function(*inputs)
    in_a_loop = jax.custom_jvp(lambda *inputs: one_by_one(function)(*inputs))
    in_a_loop.defjvp(full_precision(functools.partial(jax.jvp, function)))
    return in_a_loop(*inputs)


def root(
    equations: Equations, solution: Array, linear_solver: Callable[[Equations, Array], Array]
) -> Array:
    """Return a ``solution`` of ``equations`` = 0, which moves with whatever they read.

    By the implicit function theorem its change solves the linearised equations, which
    ``linear_solver(their left side, their right side)`` does.
    """
    return lax.custom_root(equations, solution, lambda _, known: known, linear_solver)


def directly(linear: Equations, right: Array) -> Array:
    """Solve for a few unknowns (k,). One that the equations leave open does not move."""
    matrix = jax.jacfwd(linear)(jnp.zeros(right.shape))
    diagonal = jnp.diag(matrix)
    ridge = jnp.where(diagonal == 0, 1, 4 * jnp.finfo(matrix.dtype).eps * diagonal)
    return solve(matrix + jnp.diag(ridge), jnp.eye(len(matrix))) @ right


def iteratively(linear: Equations, right: Array) -> Array:
    """Solve for many unknowns, whose equations are scaled to be near the identity; NaN if stuck."""

    @full_precision
    def iterate(linear: Equations, right: Array) -> Array:
        size = jnp.abs(right).max() + 1e-37
        tolerance = float(jnp.finfo(right.dtype).eps) ** 0.65
        unit = right / size
        found = bicgstab(linear, unit, tol=tolerance, maxiter=_MAX_ITERATIONS)[0]
        error = jnp.abs(linear(found) - unit).max()
        return jnp.where(error < tolerance**0.5, size * found, jnp.nan)

    return lax.custom_linear_solve(linear, right, iterate, iterate)


def _unless_failed(tangents: Tangents, status: Array | None) -> Tangents:
    if status is None:
        return tangents
    factor = jnp.where(status == 0, 1.0, jnp.nan)
    return jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else t * factor, tangents)
