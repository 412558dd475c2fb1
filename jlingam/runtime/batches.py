"""The one batch runner: a function of a number, over many numbers, in bounded memory.

Sweeps and bootstraps both run on it. A function that JAX can trace is vectorised and compiled, and
any other runs in Python; either way its batches are spread over the cores.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Generator, Iterator, Sequence
from types import ModuleType
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jlingam.runtime.lapack import may_deadlock
from jlingam.runtime.pieces import Layout, Value, in_pieces, whole
from jlingam.runtime.recording import Recording
from jlingam.runtime.threads import map_in_threads, on_one_thread, worker_count

Output = TypeVar("Output")
Leaves = list[np.ndarray]

_BYTES_IN_A_CHUNK = 4 << 20  # for a chunk's largest array, so that its work stays near the cache
_BYTES_IN_A_LOOP = 1 << 20  # fewer, since under vmap a loop waits for its slowest lane
_MOST_LANES = 16384
_CHUNKS_IN_A_BATCH = 3  # a batch maps its working memory once, and that is slow
_BATCHES_PER_WORKER = 4  # enough to even out the workers' loads


class CompiledJob(Generic[Output]):
    """``function(number, *shared)``, traced now. Raises whatever stops JAX from tracing it.

    Attributes:
        shared: the arguments that all numbers share.
        example: the shapes and types of one result.
        lanes: how many numbers are vectorised together, as one chunk.
        workers: how many batches may run at once.
        can_run: false if an enclosing transform is tracing the job, which must then be `stacked`.
    """

    def __init__(self, name: str, function: Callable[..., Output], *shared: object) -> None:
        self._recording = Recording.repeatable(name, function, np.uint32(0), *shared)
        self.shared = shared
        self.example = self._recording.result
        self.can_run = self._recording.is_concrete
        outline = self._recording.outline
        self.workers = 1 if may_deadlock(outline.primitives) else worker_count()
        room = _BYTES_IN_A_LOOP if "while" in outline.primitives else _BYTES_IN_A_CHUNK
        self.lanes = max(1, min(_MOST_LANES, room // max(1, outline.largest_array)))
        # Under vmap, the rbg generators draw for the whole batch from its first key.
        self._vectorises = outline.key_types <= {"key<fry>"}
        self._program = whole(self._recording)

    def computes_as(self, other: "CompiledJob") -> bool:
        """Tell whether the jobs differ in their shared arguments alone."""
        return self._recording.computes_as(other._recording)

    def sharing(self, *shared: object) -> "CompiledJob[Output]":
        """Return the same job with other shared arguments, of the same shapes."""
        job = copy.copy(self)
        job.shared = shared
        return job

    def cut_in_pieces(self) -> None:
        """From now on run in pieces, which compile less, and spend more time in Python."""
        if self._vectorises:
            self._program = in_pieces(self._recording)

    def stacked(self, numbers: np.ndarray) -> Output:
        """Return the results for ``numbers`` (k,) as one traceable expression."""
        layout = self._layout(len(numbers), len(numbers), True, None)
        leaves = self._results(numbers, layout, jnp)
        return jax.tree.unflatten(jax.tree.structure(self.example), leaves)

    def run(self, numbers: np.ndarray, size: int, turn: int, alone: bool) -> Leaves:
        """Compute a batch, padded to ``size`` numbers, on the device whose ``turn`` it is.

        One that runs ``alone`` may use every core.
        """
        with _on_device(turn) as device:
            return self._results(numbers, self._layout(len(numbers), size, alone, device), np)

    def _layout(self, members: int, size: int, is_alone: bool, device: jax.Device | None) -> Layout:
        chunks = math.ceil(size / self.lanes) if self._vectorises else size
        lanes = math.ceil(size / chunks)
        return Layout(members, chunks * lanes, lanes, is_alone, device)

    def _results(self, numbers: np.ndarray, layout: Layout, xp: ModuleType) -> Leaves:
        """Return the leaves (k, ...) for ``numbers`` (k,), as arrays of the namespace ``xp``."""
        padded = Value(np.resize(numbers, layout.size).astype(np.uint32), True)
        shared = [Value(leaf, False) for leaf in jax.tree.leaves(self.shared)]
        return [
            xp.asarray(array)[: len(numbers)]
            if is_stacked
            else xp.broadcast_to(xp.asarray(array), (len(numbers), *np.shape(array)))
            for array, is_stacked in self._program([padded, *shared], layout)
        ]


class PlainJob:
    """``function(number)``, run in Python. Each result must be shaped like ``example``."""

    lanes = 1

    def __init__(
        self, name: str, function: Callable[[int], object], example: object, workers: int
    ) -> None:
        self._name = name
        self._function = function
        self.workers = workers
        self.example = jax.tree.map(np.asarray, example)
        if any(leaf.dtype.kind not in "biufc" for leaf in jax.tree.leaves(self.example)):
            raise ValueError(
                f"A {name} must return numbers and arrays, not {describe(self.example)}."
            )

    def run(self, numbers: np.ndarray, size: int, turn: int, alone: bool) -> Leaves:
        """As `CompiledJob.run`."""
        with _on_device(turn):
            results = list(map(self._leaves, numbers.tolist()))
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
    """Return a size of batch that divides ``count`` numbers evenly between ``workers``.

    They share so many such ``jobs``.
    """
    largest = job.lanes * _CHUNKS_IN_A_BATCH if job.lanes > 1 else 1
    rounds = max(math.ceil(count / (largest * workers)), math.ceil(_BATCHES_PER_WORKER / jobs))
    return math.ceil(count / (rounds * workers))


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


def describe(result: object) -> list[str]:
    """Give the path, type and shape of each leaf of one result."""
    return [
        f"result{jax.tree_util.keystr(path)}: {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(result)
    ]


@contextlib.contextmanager
def _on_device(turn: int) -> Iterator[jax.Device | None]:
    """If there are several devices, yield the one whose ``turn`` it is, and make it the default."""
    devices = jax.local_devices()
    if len(devices) == 1:
        yield None
        return
    with jax.default_device(device := devices[turn % len(devices)]):
        yield device
