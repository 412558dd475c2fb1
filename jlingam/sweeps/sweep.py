"""One trial, many keys."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jlingam.base.checks import as_key, check_count, check_function
from jlingam.base.compiling import is_staging
from jlingam.base.files import PathLike
from jlingam.base.status import is_traced
from jlingam.sweeps.checkpoint import Checkpoint
from jlingam.sweeps.cluster import gathered, on_leader
from jlingam.sweeps.trials import Leaves, PlainTrial, TracedTrial, Trial, describe
from jlingam.sweeps.workers import map_in_threads, progress_bar

_BATCHES_PER_WORKER = 4  # enough to even out the workers' loads


def sweep(
    key: Array,
    trial: Trial,
    count: int,
    *,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run ``trial(jax.random.fold_in(key, k))`` for k below ``count``, and stack the results.

    A trial that JAX can trace is compiled and vectorised; any other runs in Python threads.
    Batches are spread over all cores and devices, and over the processes of ``jax.distributed``.

    Args:
        key: seeds the trials.
        trial: a function from a key to a pytree of arrays.
        count: how many trials to run.
        batch_size: how many trials run, and are saved, together. The default bounds the memory.
        checkpoint: a folder for finished batches. The same call then resumes from it.
        settings: whatever else defines the run; a checkpoint with other settings is refused.
        progress: show a progress bar; by default, only on a terminal.

    Example:
        >>> def draws(scale):
        ...     return sweep(jax.random.key(0), lambda key: scale * jax.random.normal(key), 9)
        >>> jax.vmap(draws)(jax.numpy.array([1.0, 2.0])).shape
        (2, 9)
    """
    key = as_key(key)
    check_function("trial", trial, "lambda key: jax.random.normal(key)")
    check_count("count", count)
    if batch_size is not None:
        check_count("batch_size", batch_size)
    inside_transform = is_traced(key) or is_staging()
    try:
        traced = TracedTrial(trial, key)
    except Exception:  # libraries wrap tracing errors in their own; a real bug raises again below
        if inside_transform:
            raise
        traced = None
    if traced and (inside_transform or traced.is_transformed):
        if checkpoint is not None:
            raise ValueError(
                "A checkpoint cannot be kept under jit or vmap; vmap inside the trial."
            )
        return traced.stacked(count, min(count, batch_size or traced.largest_batch()))

    store = None if checkpoint is None else Checkpoint(checkpoint, key, count, settings)
    saved = np.zeros(count, bool)
    if store:
        on_leader(lambda: np.copyto(saved, store.scan()))
        saved = gathered(saved)[0]
    pending = np.flatnonzero(~saved)
    prepared = traced or PlainTrial(trial, key, int(pending[0]) if len(pending) else 0)
    examples, structure = jax.tree.flatten(prepared.example)
    results = [np.zeros((count, *leaf.shape), leaf.dtype) for leaf in examples]

    def fill(batches: Iterator[tuple[np.ndarray, Leaves]], done: Callable[[int], object]) -> None:
        for numbers, leaves in batches:
            for result, leaf in zip(results, leaves, strict=True):
                result[numbers] = leaf
            done(len(numbers))

    if store:
        store.expect(describe(prepared.example))
        on_leader(lambda: fill(store.load(), lambda _: None))
        results = [np.require(gathered(result)[0], requirements="W") for result in results]
    if len(pending):
        shown = progress if jax.process_index() == 0 else False
        with progress_bar(count, "trials", shown, count - len(pending)) as bar:
            fill(_run(prepared, pending, count, batch_size, store), bar.update)
    return jax.tree.unflatten(structure, jax.device_put(results) if traced else results)


def _run(
    trial: TracedTrial | PlainTrial,
    pending: np.ndarray,
    count: int,
    batch_size: int | None,
    store: Checkpoint | None,
) -> Iterator[tuple[np.ndarray, Leaves]]:
    """Run and save the ``pending`` trials, yielding each batch's numbers and leaves."""
    workers, processes = trial.workers, jax.process_count()
    slots = _BATCHES_PER_WORKER * int(gathered(np.array(workers)).sum())
    size = min(count, batch_size or min(trial.largest_batch(), -(-count // slots)))
    batches = [pending[first : first + size] for first in range(0, len(pending), size)]
    run_batch = trial.runner(size, one_core=workers > 1 and count > size)

    def run(index: int) -> Leaves:
        leaves = run_batch(index // processes, batches[index])
        if store and processes == 1:  # at once, so that an error in another batch loses nothing
            store.save(batches[index], leaves)
        return leaves

    mine = map_in_threads(run, range(jax.process_index(), len(batches), processes), workers)
    if processes == 1:
        yield from zip(batches, mine, strict=True)
        return
    blank = [np.zeros((0, *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(trial.example)]
    for first in range(0, len(batches), processes):
        leaves = next(mine, blank)
        everyones = [gathered(np.resize(leaf, (size, *leaf.shape[1:]))) for leaf in leaves]
        for process, numbers in enumerate(batches[first : first + processes]):
            batch = [leaf[process, : len(numbers)] for leaf in everyones]
            if store and jax.process_index() == 0:
                store.save(numbers, batch)
            yield numbers, batch
