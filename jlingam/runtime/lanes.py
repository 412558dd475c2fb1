"""Many iterative problems at once, without the batch waiting for its slowest member.

Under ``vmap`` a ``while_loop`` steps every member until the last has finished. Here a few lanes
take jobs from a queue instead, so the work is the sum of the jobs' iterations, and stays in cache.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jlingam.runtime.precision import full_precision
from jlingam.runtime.watching import tick

State = TypeVar("State")
Output = TypeVar("Output")


def select(mask: Array, chosen: State, other: State) -> State:
    """Pick between two pytrees, along the leading axes that ``mask`` has."""

    def pick(a: Array, b: Array) -> Array:
        if a is b:
            return a
        return jnp.where(mask.reshape(mask.shape + (1,) * (jnp.ndim(a) - mask.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)


class _Queue(NamedTuple, Generic[State, Output]):
    """Where `run_queue` stands."""

    jobs: Array  # (lanes,), the job in each lane
    taken: Array  # how many jobs have left the queue
    states: State
    outputs: Output


def run_queue(
    wanted: Array,
    start: Callable[[Array], State],
    step: Callable[[Array, State], tuple[State, Output, Array]],
    outputs: Output,
    lanes: int,
) -> Output:
    """Run each wanted job until it finishes, and write its output into its row of ``outputs``.

    Args:
        wanted: (jobs,) which jobs to run.
        start: job indices (lanes,) -> their first states, with the lanes on the last axis.
        step: (job indices, states) -> (next states, outputs, finished). Every job must finish.
            An idle lane has the index ``jobs``, one past the last.
        outputs: a pytree whose leaves have a leading axis of length ``jobs``.
        lanes: how many jobs run side by side.
    """
    idle = len(wanted)
    waiting = jnp.nonzero(wanted, size=idle + lanes, fill_value=idle)[0]

    def advance(queue: _Queue[State, Output]) -> _Queue[State, Output]:
        tick("iteration {}")
        states, output, finished = step(queue.jobs, queue.states)
        finished &= queue.jobs < idle
        rows = jnp.where(finished, queue.jobs, idle)
        outputs = jax.tree.map(
            lambda every, new: every.at[rows].set(new, mode="drop"), queue.outputs, output
        )
        # The k-th lane that has finished takes the k-th waiting job.
        rank = jnp.sum(jnp.tri(lanes, k=-1, dtype=bool) & finished[None, :], axis=1)
        jobs = jnp.where(finished, waiting[queue.taken + rank], queue.jobs)
        states = jax.tree.map(
            lambda new, old: jnp.where(lax.broadcast_to_rank(finished, old.ndim), new, old),
            start(jobs),
            states,
        )
        return _Queue(jobs, queue.taken + finished.sum(), states, outputs)

    first = waiting[:lanes]
    queue = _Queue(first, jnp.asarray(lanes), start(first), outputs)
    return lax.while_loop(lambda queue: (queue.jobs < idle).any(), advance, queue).outputs


def one_by_one(function: Callable[..., Output]) -> Callable[..., Output]:
    """Make the ``vmap`` of ``function`` a loop."""
    # A vmap rule may trace the function later, outside the caller's settings.
    return jax.custom_batching.sequential_vmap(full_precision(function))


def pooled(solve: Callable[..., Output]) -> Callable[..., Output]:
    """Turn ``solve(shared, *stacks)`` into a solver of one problem, whose ``vmap`` is that solver.

    Nested ``vmap`` axes are flattened into the one stack, unless ``shared`` varies along them.
    """
    solve = full_precision(solve)

    @jax.custom_batching.custom_vmap
    def stacked(shared: object, *problems: object) -> Output:
        return solve(shared, *problems)

    @stacked.def_vmap
    def flatten_into_stack(
        size: int, is_batched: Sequence[object], shared: object, *problems: object
    ) -> tuple[Output, object]:
        def flatten(batched: bool, leaf: Array) -> Array:
            leaf = leaf if batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(-1, *leaf.shape[2:])

        if any(jax.tree.leaves(is_batched[0])):
            axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
            output = jax.vmap(solve, axes)(shared, *problems)
        else:
            output = stacked(shared, *jax.tree.map(flatten, tuple(is_batched[1:]), problems))
            output = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), output)
        return output, jax.tree.map(lambda _: True, output)

    def single(shared: object, *problem: object) -> Output:
        output = stacked(shared, *jax.tree.map(lambda leaf: leaf[None], problem))
        return jax.tree.map(lambda leaf: leaf[0], output)

    return single
