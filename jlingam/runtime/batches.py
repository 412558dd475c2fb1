"""The one batch runner: a function of a number, over many numbers, in bounded memory.

Sweeps and bootstraps both run on it. A function that JAX can trace is vectorised and compiled, and
any other runs in Python; either way its batches are spread over the cores.
"""

import contextlib
import copy
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jlingam.base.status import is_traced
from jlingam.runtime.compiling import compiled, is_staging
from jlingam.runtime.lapack import may_deadlock
from jlingam.runtime.recording import Recording
from jlingam.runtime.threads import map_in_threads, on_one_thread, worker_count

Leaves = list[np.ndarray]

_BYTES_IN_A_CHUNK = 4 << 20  # for a chunk's largest array, so that its work stays near the cache
_BYTES_IN_A_LOOP = 1 << 20  # fewer, since under vmap a loop waits for its slowest lane
_MOST_LANES = 16384
_CHUNKS_IN_A_BATCH = 3  # a batch maps its working memory once, and that is slow
_BATCHES_PER_WORKER = 4  # enough to even out the workers' loads


class CompiledJob:
    """``function(number, *shared)``, traced now. Raises whatever stops JAX from tracing it.

    Attributes:
        shared: the arguments that all numbers share.
        example: the shapes and types of one result.
        lanes: how many numbers are vectorised together, as one chunk.
        workers: how many batches may run at once.
    """

    def __init__(self, name: str, function: Callable[..., Any], *shared: Any) -> None:
        self._recording = Recording.repeatable(name, function, np.uint32(0), *shared)
        self.shared, self.example = shared, self._recording.result
        outline = self._recording.outline
        self.workers = 1 if may_deadlock(outline.primitives) else worker_count()
        room = _BYTES_IN_A_LOOP if "while" in outline.primitives else _BYTES_IN_A_CHUNK
        self.lanes = max(1, min(_MOST_LANES, room // max(1, outline.largest_array)))
        # Under vmap, the rbg generators draw for the whole batch from its first key.
        self._vectorises = outline.key_types <= {"key<fry>"}

    @property
    def is_transformed(self) -> bool:
        """Whether an enclosing transform is tracing the job, which then has to be `stacked`."""
        return is_traced(self.shared, self._recording.constants) or is_staging()

    def computes_as(self, other: "CompiledJob") -> bool:
        """Tell whether the jobs differ in their shared arguments alone."""
        return self._recording.computes_as(other._recording)

    def sharing(self, *shared: Any) -> "CompiledJob":
        """Return the same job with other shared arguments, of the same shapes."""
        job = copy.copy(self)
        job.shared = shared
        return job

    def stacked(self, numbers: np.ndarray) -> Any:
        """Return the results for ``numbers`` (k,) as one traceable expression."""
        leaves = _chunks(*self._arguments(numbers, len(numbers)))
        rows = [leaf[: len(numbers)] for leaf in leaves]
        return jax.tree.unflatten(jax.tree.structure(self.example), rows)

    def run(self, numbers: np.ndarray, size: int, turn: int, alone: bool) -> Leaves:
        """Compute a batch, padded to ``size`` numbers, on the device whose ``turn`` it is."""
        recording, arrays = self._arguments(numbers, size)
        if len(devices := jax.local_devices()) > 1:
            arrays = jax.device_put(arrays, devices[turn % len(devices)])
        leaves = (_on_all_cores if alone else _on_one_core)(recording, arrays)
        return [np.asarray(leaf)[: len(numbers)] for leaf in leaves]

    def _arguments(self, numbers: np.ndarray, size: int) -> tuple[Recording, tuple[Any, ...]]:
        chunks = -(-size // (self.lanes if self._vectorises else 1))
        grid = np.resize(numbers, (chunks, -(-size // chunks))).astype(np.uint32)
        return self._recording, (grid, self._recording.constants, jax.tree.leaves(self.shared))


class PlainJob:
    """``function(number)``, run in Python. Each result must be shaped like ``example``."""

    lanes = 1

    def __init__(
        self, name: str, function: Callable[[int], Any], example: Any, workers: int
    ) -> None:
        self._name, self._function, self.workers = name, function, workers
        self.example = jax.tree.map(np.asarray, example)
        if any(leaf.dtype.kind not in "biufc" for leaf in jax.tree.leaves(self.example)):
            raise ValueError(
                f"A {name} must return numbers and arrays, not {describe(self.example)}."
            )

    def run(self, numbers: np.ndarray, size: int, turn: int, alone: bool) -> Leaves:
        """As `CompiledJob.run`."""
        results = map(self._leaves, numbers.tolist())
        return [np.stack(leaf) for leaf in zip(*results, strict=True)]

    def _leaves(self, number: int) -> Leaves:
        result = jax.tree.map(np.asarray, self._function(number))
        if describe(result) != describe(self.example):
            raise ValueError(
                f"Every {self._name} must return arrays of the same shapes and types, but number "
                f"{number} gave {describe(result)}, not {describe(self.example)}."
            )
        return jax.tree.leaves(result)


Job = CompiledJob | PlainJob


class Batch(NamedTuple):
    """Some numbers of a job, which run together."""

    job: Job
    numbers: np.ndarray
    size: int  # what a short batch is padded to, so that all share one program


def batch_size(job: Job, count: int, *, workers: int, jobs: int = 1) -> int:
    """Divide ``count`` numbers evenly between ``workers``, which have so many such ``jobs``."""
    most = job.lanes * (_CHUNKS_IN_A_BATCH if job.lanes > 1 else 1)
    rounds = max(-(-count // (most * workers)), -(-_BATCHES_PER_WORKER // jobs))
    return -(-count // (rounds * workers))


def split(job: Job, numbers: np.ndarray, size: int) -> list[Batch]:
    """Cut ``numbers`` (k,) into batches of ``size``."""
    return [Batch(job, numbers[k : k + size], size) for k in range(0, len(numbers), size)]


def run_batches(
    batches: Sequence[Batch], finished: Callable[[np.ndarray, Leaves], object] | None = None
) -> Generator[Leaves, None, None]:
    """Yield each batch's leaves, in order. ``finished`` gets them as soon as they exist."""
    workers = min([len(batches), *(batch.job.workers for batch in batches)])

    def run(turn: int) -> Leaves:
        job, numbers, size = batches[turn]
        leaves = job.run(numbers, size, turn, workers == 1)
        if finished:
            finished(numbers, leaves)
        return leaves

    with on_one_thread() if workers > 1 else contextlib.nullcontext():
        yield from map_in_threads(run, range(len(batches)), max(1, workers))


def describe(result: Any) -> list[str]:
    """Give the path, type and shape of each leaf of one result."""
    return [
        f"result{jax.tree_util.keystr(path)}: {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(result)
    ]


def _chunks(recording: Recording, arrays: tuple[Any, ...]) -> list[Array]:
    """Replay for each number of a grid (chunks, lanes): leaves (chunks * lanes, ...)."""
    grid, constants, shared = arrays

    def one(number: Array) -> list[Array]:
        return [jnp.asarray(leaf) for leaf in recording.replay(constants, number, shared)]

    if grid.shape[1] == 1:  # unbatched, loops and branches do only the work that they need
        return lax.map(one, grid[:, 0])
    return [leaf.reshape(grid.size, *leaf.shape[2:]) for leaf in lax.map(jax.vmap(one), grid)]


@compiled("recording")
def _on_all_cores(recording: Recording, arrays: tuple[Any, ...]) -> list[Array]:
    return _chunks(recording, arrays)


@compiled("recording", one_core=True)
def _on_one_core(recording: Recording, arrays: tuple[Any, ...]) -> list[Array]:
    return _chunks(recording, arrays)
